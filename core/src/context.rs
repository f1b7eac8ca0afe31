//! The face that an endpoint shows to handlers and continuations. It only delegates.

use alloc::boxed::Box;
use alloc::string::ToString;
use alloc::sync::Arc;
use core::fmt::Display;
use core::time::Duration;

use crate::client::{Action, CallId, Client, Continuation, NewCall, Outcome, Record};
use crate::config::Config;
use crate::error::{CallError, CloseReason, Error, Rejected};
use crate::identity::{Peer, SessionId, SessionState};
use crate::manager::CommandKind;
use crate::memory::{Message, MsgBuf, Payload, Pool, copy};
use crate::platform::Platform;
use crate::random::Random;
use crate::server::{Mailbox, Responder, Server};
use crate::session::Sessions;
use crate::shared::Shared;
use crate::stats::{SessionStats, Stats};
use crate::time::{Instant, nanos};
use crate::transport::Properties;
use crate::wire::header::Marks;

/// A step of the clock, in nanoseconds, that is too small to matter to a deadline.
const NEGLIGIBLE_STEP: u64 = 20_000;
/// A step that is too small to matter to a round trip.
const UNSEEN_STEP: u64 = 2_000;
/// After a step of this length, requests may have piled up.
const LONG_STEP: u64 = 1_000_000;

/// What an application can do with an endpoint: everything but poll it.
///
/// An [`Endpoint`](crate::Endpoint) derefs to its context, and lends it to handlers and
/// continuations, which therefore cannot re-enter the event loop. Nothing here sends at once or
/// runs a callback: the next poll, or the rest of this one, does.
pub struct Context {
    pub(crate) shared: Shared,
    pub(crate) client: Client<Self>,
    pub(crate) server: Server,
    pub(crate) sessions: Sessions,
}

impl Context {
    pub(crate) fn new(config: Config, platform: Platform, transport: Properties) -> Box<Self> {
        let mut random = Random::new(platform.seed);
        let mailbox = Mailbox::new(config.message_memory, platform.waker, platform.panicking);
        let pool = Pool::new(platform.memory, config.message_memory, config.clear_buffers);
        let shared = Shared::new(config, pool);
        Box::new(Self {
            client: Client::new(Random::new(random.next())),
            server: Server::new(Arc::new(mailbox), &shared),
            sessions: Sessions::new(&shared.config, transport, random),
            shared,
        })
    }

    /// The endpoint's last reading of its clock. It stands still during a batch of packets.
    #[inline]
    pub fn now(&self) -> Instant {
        self.shared.now
    }

    /// The endpoint's settings.
    pub fn config(&self) -> &Config {
        &self.shared.config
    }

    /// A message buffer of `len` bytes. They may hold an earlier message: write them all, or set
    /// [`Config::clear_buffers`].
    #[inline]
    pub fn alloc(&mut self, len: usize) -> Result<MsgBuf, Error> {
        self.shared.pool.alloc(len)
    }

    /// A message buffer that holds a copy of `bytes`.
    #[inline]
    pub fn alloc_copy(&mut self, bytes: &[u8]) -> Result<MsgBuf, Error> {
        let mut buffer = self.shared.pool.alloc(bytes.len())?;
        copy(&mut buffer, bytes);
        Ok(buffer)
    }

    /// Frees a buffer. Dropping it does the same, for the price of one atomic operation.
    #[inline]
    pub fn free(&mut self, buffer: MsgBuf) {
        self.shared.pool.free(buffer);
    }

    /// Starts a session to `endpoint` of the process whose management address is `address`:
    /// a `SocketAddr` or `"host:port"`. Names are resolved off this thread.
    ///
    /// Calls may be made at once. If the connect fails, they fail with its reason, and so does
    /// [`state`](Self::state).
    pub fn connect(&mut self, address: impl Display, endpoint: u8) -> Result<SessionId, Error> {
        let shared = &mut self.shared;
        let (id, link) =
            self.sessions
                .connect(address.to_string(), endpoint, &shared.config, shared.now)?;
        self.client.add(id, link, shared);
        Ok(id)
    }

    /// Whether the session is connecting or open. The error says why it is neither.
    pub fn state(&self, session: SessionId) -> Result<SessionState, Error> {
        Ok(match self.sessions.get(session)?.open {
            Some(_) => SessionState::Open,
            None => SessionState::Connecting,
        })
    }

    /// The other end of an open session.
    pub fn peer(&self, session: SessionId) -> Option<Peer> {
        self.sessions.get(session).ok()?.open.map(|(peer, _)| peer)
    }

    /// Every session that is connecting or open.
    pub fn sessions(&self) -> impl Iterator<Item = SessionId> + '_ {
        self.sessions.ids()
    }

    /// Closes a session of either kind, in any state, and tells the peer.
    ///
    /// Its calls fail. Handlers still running go on, and their answers are discarded.
    pub fn close(&mut self, session: SessionId) -> Result<(), Error> {
        self.sessions.get(session)?;
        self.end_session(session, CloseReason::Local);
        Ok(())
    }

    /// Starts a call, with the endpoint's [`call_timeout`](crate::Config::call_timeout).
    ///
    /// Unless the call is rejected here, a later poll runs `continuation` exactly once, with the
    /// request and either the response or an error. The session may still be connecting. Calls on
    /// one session complete in any order.
    ///
    /// With a [`MsgBuf`] and a closure of up to 48 bytes, a call allocates nothing.
    #[inline]
    pub fn call<P: Payload>(
        &mut self,
        session: SessionId,
        request_type: u8,
        request: P,
        continuation: impl FnOnce(&mut Self, P, Result<Message<'_>, CallError>) + 'static,
    ) -> Result<CallId, Rejected<P>> {
        self.start(session, request_type, request, None, continuation)
    }

    /// Starts a [`call`](Self::call) with its own timeout, which runs from the next poll.
    ///
    /// The handler can read the deadline from [`Reply::deadline`](crate::Reply::deadline). An
    /// overloaded server refuses the call if it could not answer in that time.
    #[inline]
    pub fn call_within<P: Payload>(
        &mut self,
        timeout: Duration,
        session: SessionId,
        request_type: u8,
        request: P,
        continuation: impl FnOnce(&mut Self, P, Result<Message<'_>, CallError>) + 'static,
    ) -> Result<CallId, Rejected<P>> {
        self.start(
            session,
            request_type,
            request,
            Some(nanos(timeout)),
            continuation,
        )
    }

    /// Stores the request and the continuation of a call that the client has started.
    #[inline(always)]
    fn start<P: Payload>(
        &mut self,
        session: SessionId,
        request_type: u8,
        request: P,
        timeout: Option<u64>,
        continuation: impl FnOnce(&mut Self, P, Result<Message<'_>, CallError>) + 'static,
    ) -> Result<CallId, Rejected<P>> {
        let new = NewCall {
            session,
            request_type,
            request: request.view(),
            timeout,
        };
        match self.client.start_quickly(new, &mut self.shared) {
            Some((id, place)) => {
                place.set(continuation_with(request, continuation));
                Ok(id)
            }
            None => self.start_slowly(session, request_type, request, timeout, continuation),
        }
    }

    /// Apart, so that the short path keeps nothing in registers across a call.
    #[inline(never)]
    fn start_slowly<P: Payload>(
        &mut self,
        session: SessionId,
        request_type: u8,
        request: P,
        timeout: Option<u64>,
        continuation: impl FnOnce(&mut Self, P, Result<Message<'_>, CallError>) + 'static,
    ) -> Result<CallId, Rejected<P>> {
        let new = NewCall {
            session,
            request_type,
            request: request.view(),
            timeout,
        };
        let Some((id, place)) = self.client.start(new, &mut self.shared) else {
            let error = self.rejection(session, request_type, new.request.len);
            return Err(Rejected { error, request });
        };
        place.set(continuation_with(request, continuation));
        Ok(id)
    }

    #[cold]
    fn rejection(&self, session: SessionId, request_type: u8, len: u32) -> Error {
        let error = self
            .client
            .rejection(session, request_type, len, &self.shared);
        error
            .or(self.sessions.get(session).err())
            .unwrap_or(Error::NotClient)
    }

    /// Ends a call with [`Error::Cancelled`], unless it has ended. Says whether it did.
    ///
    /// A handler that has not started is skipped, unless the session is classic. One that has is not
    /// interrupted, but its answer is discarded.
    pub fn cancel(&mut self, call: CallId) -> bool {
        let Some(record) = self.client.find(call) else {
            return false;
        };
        let action = self
            .client
            .abandon(record, Error::Cancelled, &mut self.shared);
        self.act(action);
        true
    }

    /// Answers a deferred request with a copy of `response`.
    #[inline]
    pub fn respond(&mut self, responder: Responder, response: &[u8]) {
        self.respond_with(responder, response.len(), |to| copy(to, response));
    }

    /// Answers a deferred request with `len` bytes, all of which `fill` must write: they may hold
    /// an earlier message.
    #[inline]
    pub fn respond_with(&mut self, responder: Responder, len: usize, fill: impl FnOnce(&mut [u8])) {
        if !self.server.owns(&responder) {
            return responder.send_with(len, fill);
        }
        // It counts as answered only afterwards, so that a panic in `fill` fails the call.
        self.server
            .answer_with(responder.ticket(), Marks::LATE, len, fill, &mut self.shared);
        self.server.retire(responder, &mut self.shared);
    }

    /// Answers a deferred request with `response` itself.
    pub fn respond_buf(&mut self, responder: Responder, response: MsgBuf) {
        if !self.server.owns(&responder) {
            return responder.send_buf(response);
        }
        self.server
            .answer_buffer(responder.ticket(), Marks::LATE, response, &mut self.shared);
        self.server.retire(responder, &mut self.shared);
    }

    /// Whether the caller still waits for this answer, as far as this endpoint has heard.
    pub fn is_awaited(&mut self, responder: &Responder) -> bool {
        self.server.is_awaited(responder.ticket())
    }

    /// A snapshot of the endpoint's counters.
    pub fn stats(&mut self) -> Stats {
        let mut stats = self.shared.stats;
        stats.tx_packets = self.shared.tx.sent();
        stats.sessions = self.sessions.len();
        stats.pending_calls = (stats.calls - self.client.completed_calls()) as usize;
        (stats.buffers, stats.message_memory) = self.shared.pool.usage();
        stats.reassembly_memory = self.server.reassembly_memory();
        stats
    }

    /// A snapshot of an open session.
    pub fn session_stats(&self, session: SessionId) -> Option<SessionStats> {
        self.peer(session)?;
        self.client
            .stats(session)
            .or_else(|| self.server.stats(session))
    }

    /// Takes in a reading of the clock.
    #[inline(always)]
    pub(crate) fn advance(&mut self, now: Instant) {
        self.step_to(now, NEGLIGIBLE_STEP);
    }

    /// An [`advance`](Self::advance) that makes this the time at which the newest calls leave.
    pub(crate) fn advance_before_sending(&mut self, now: Instant) {
        self.step_to(now, UNSEEN_STEP);
    }

    #[inline(always)]
    fn step_to(&mut self, now: Instant, ignored: u64) {
        let step = now.0.wrapping_sub(self.shared.now.0);
        self.shared.before = core::mem::replace(&mut self.shared.now, now);
        if step > ignored {
            self.clock_jumped();
        }
        self.client.clock_was_read();
    }

    #[cold]
    #[inline(never)]
    fn clock_jumped(&mut self) {
        let shared = &mut self.shared;
        shared.now = shared.now.max(shared.before);
        let step = shared.now.since(shared.before);
        if step > LONG_STEP {
            shared.long_step = (shared.now, step);
        }
        shared.was_slow |= step > NEGLIGIBLE_STEP;
        self.client
            .postpone_new_calls(step, step <= NEGLIGIBLE_STEP);
    }

    /// Runs the continuation of a call that has ended. Its outcome is the `response`, unless there
    /// is an `other`.
    #[inline(always)]
    pub(crate) fn complete<'a>(
        &mut self,
        call: Record,
        response: &'a [u8],
        other: Option<&mut Outcome<'a>>,
    ) {
        Continuation::run(self, |cx| cx.client.complete(call), response, other);
    }

    /// Does what the client has asked for.
    pub(crate) fn act(&mut self, action: Option<Action>) {
        match action {
            Some(Action::End(id, reason)) => self.end_session(id, reason),
            Some(Action::Probe(id)) => {
                if let Ok(entry) = self.sessions.get(id) {
                    self.sessions.command(CommandKind::Probe(entry.key.token));
                }
            }
            None => {}
        }
    }

    /// Takes a session apart (paper appendix B). What it held returns after the next flush.
    #[cold]
    pub(crate) fn end_session(&mut self, id: SessionId, reason: CloseReason) {
        let Some(entry) = self.sessions.remove(id, reason, self.shared.now) else {
            return;
        };
        self.shared.needs_upkeep();
        if let Some((_, route)) = entry.open {
            self.shared.quarantine.hold_route(route);
        }
        match entry.key.server {
            true => self.server.remove(id, &mut self.shared),
            false => self
                .client
                .remove(id, Error::Closed(reason), &mut self.shared),
        }
    }
}

/// A continuation that holds its request.
#[inline(always)]
fn continuation_with<P: Payload>(
    request: P,
    continuation: impl FnOnce(&mut Context, P, Result<Message<'_>, CallError>) + 'static,
) -> impl FnOnce(&mut Context, Outcome<'_>) + 'static {
    move |cx, outcome| continuation(cx, request, outcome)
}

impl Message<'_> {
    /// The message in a buffer of its own: the one that it was reassembled in, or else a copy.
    #[inline]
    pub fn keep(self, cx: &mut Context) -> Result<MsgBuf, Error> {
        self.into_buffer()
            .or_else(|borrowed| cx.alloc_copy(&borrowed))
    }
}
