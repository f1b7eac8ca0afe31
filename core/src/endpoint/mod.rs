//! The endpoint and its event loop.

mod notices;
mod upkeep;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::{Deref, DerefMut};

use self::notices::Deferred;
use crate::config::Config;
use crate::context::Context;
use crate::error::{CloseReason, Error};
use crate::identity::Peer;
use crate::manager::{Command, Notice};
use crate::memory::{HeapMemory, Message, Pool};
use crate::packet::Datapath;
use crate::platform::Platform;
use crate::reply::Reply;
use crate::session::Event;
use crate::setting::ConfigError;
use crate::time::{Clock, Instant};
use crate::transport::Transport;
use crate::wire::header::RESERVED_TYPE;

type Listener = Box<dyn FnMut(&mut Context, Event)>;
/// Decides whether a peer may open a session.
type Gate = Box<dyn FnMut(&Peer) -> bool>;

/// One thread's sessions, handlers and transport: the paper's `Rpc`.
///
/// It does no I/O but through its transport. The caller [`poll`](Self::poll)s it, and carries
/// [`Command`]s from it to a [`Manager`](crate::Manager) and [`Notice`]s back. It derefs to the
/// [`Context`] that makes calls. It is not `Send`.
pub struct Endpoint<T: Transport> {
    /// First, so that the transport is dropped before the memory that it has registered.
    datapath: Datapath<T>,
    cx: Box<Context>,
    listener: Option<Listener>,
    gate: Option<Gate>,
    /// Notices that must not overtake the packets in the receive queue.
    deferred: Vec<Deferred>,
    next_tick: Instant,
}

impl<T: Transport> Endpoint<T> {
    /// An endpoint with no sessions or handlers.
    pub fn new(transport: T, config: Config, platform: Platform) -> Result<Self, ConfigError> {
        config.validate()?;
        let cx = Context::new(config, platform, transport.properties());
        Ok(Self {
            datapath: Datapath::new(transport, &cx),
            cx,
            listener: None,
            gate: None,
            deferred: Vec::new(),
            next_tick: Instant::default(),
        })
    }

    /// Sets the handler of a request type from 0 to 254. It runs inside `poll`, at most once per
    /// call, so it should be short.
    pub fn register(
        &mut self,
        request_type: u8,
        handler: impl FnMut(Message<'_>, Reply<'_>) + 'static,
    ) -> Result<(), Error> {
        if request_type == RESERVED_TYPE {
            return Err(Error::Reserved);
        }
        self.cx.server.note_handler(request_type);
        self.datapath.handlers.set(request_type, Box::new(handler));
        Ok(())
    }

    /// Sets the function that is told of sessions opening and closing.
    pub fn on_event(&mut self, listener: impl FnMut(&mut Context, Event) + 'static) {
        self.listener = Some(Box::new(listener));
    }

    /// Sets the function that decides whether a peer may open a session. By default all may.
    pub fn accept_if(&mut self, gate: impl FnMut(&Peer) -> bool + 'static) {
        self.gate = Some(Box::new(gate));
    }

    /// The transport, to read its properties and counters.
    pub fn transport(&self) -> &T {
        &self.datapath.transport
    }

    /// The next thing that the manager must be told. Drain these after every poll.
    #[inline]
    pub fn next_command(&mut self) -> Option<Command> {
        self.cx.sessions.next_command()
    }

    /// Takes in a message from the manager. Poll afterwards.
    pub fn handle_notice(&mut self, now: Instant, notice: Notice) {
        self.datapath.check(&self.cx);
        self.cx.advance(now);
        self.cx.shared.needs_upkeep();
        self.take_notice(notice.0);
        self.advance_handshakes();
        self.finish_endings();
    }

    /// Runs the event loop once: sends, receives one batch, runs handlers and continuations, and
    /// fires timers. Says whether any packet came or went. It never waits.
    ///
    /// If user code panics, the rest of the batch is lost like any other packets, and the endpoint
    /// can be polled again.
    pub fn poll(&mut self, clock: &impl Clock) -> bool {
        let cx = &mut *self.cx;
        self.datapath.check(cx);
        let sent = cx.shared.tx.sent();
        if cx.has_packets() {
            self.datapath.send_queued(cx, clock);
        }
        let count = self.datapath.receive(cx, clock);
        if self.needs_upkeep() {
            self.upkeep(count, clock);
        }
        count != 0 || self.cx.shared.tx.sent() != sent
    }

    /// When to poll again if no packet, notice or wake-up comes first. The time may have passed.
    /// `None` if nothing is pending.
    pub fn next_poll(&self) -> Option<Instant> {
        let (cx, shared) = (&*self.cx, &self.cx.shared);
        let has_work = cx.has_packets() || cx.client.needs_clock();
        if has_work || self.has_urgent_upkeep() || cx.sessions.has_commands() {
            return Some(cx.now());
        }
        let needs_tick = cx.sessions.has_handshakes()
            || cx.server.needs_memory()
            || !shared.quarantine.is_empty()
            || shared.pool.needs_sync();
        let tick = if needs_tick {
            self.next_tick
        } else {
            Instant::NEVER
        };
        let next = tick
            .min(shared.timers.next_due())
            .min(shared.tx.next_retry());
        (next != Instant::NEVER).then_some(next)
    }

    /// The file descriptor to sleep on, if the transport has one: see
    /// [`Transport::prepare_sleep`].
    pub fn prepare_sleep(&mut self) -> Option<i32> {
        self.datapath.prepare_sleep()
    }

    /// For runtimes: ends this endpoint's own calls and starts no more handlers. Says whether some
    /// answer has yet to be sent whole, in which case it is worth polling before the shutdown.
    #[doc(hidden)]
    pub fn wind_down(&mut self) -> bool {
        self.datapath.check(&self.cx);
        let cx = &mut *self.cx;
        cx.sessions.shut_down();
        cx.server.close();
        cx.server.read_mail(&mut cx.shared);
        self.end_sessions(false);
        let (cx, tx) = (&self.cx, &self.cx.shared.tx);
        cx.server.has_unsent_answers() || !tx.is_empty() || tx.next_retry() != Instant::NEVER
    }

    /// Sends what is queued, closes every session and refuses new ones. All calls have completed
    /// when it returns; drain the commands afterwards, so that peers are told.
    ///
    /// Dropping an endpoint without this drops its continuations unrun.
    pub fn shut_down(&mut self) {
        self.wind_down();
        let now = self.cx.now();
        self.datapath.send_queued(&mut self.cx, &now);
        self.end_sessions(true);
        self.cx.sessions.retry_handshakes();
        self.advance_handshakes();
        // With no sessions, continuations can start nothing that would add more.
        while !self.cx.shared.quarantine.is_empty() || self.cx.sessions.event_count() != 0 {
            self.finish_endings();
        }
    }

    /// Ends the server sessions, or else the client sessions.
    fn end_sessions(&mut self, servers: bool) {
        let sessions = &self.cx.sessions;
        let is_meant = |&id: &_| {
            sessions
                .get(id)
                .is_ok_and(|entry| entry.key.server == servers)
        };
        for id in sessions.ids().filter(is_meant).collect::<Vec<_>>() {
            self.cx.end_session(id, CloseReason::Local);
        }
    }
}

impl<T: Transport> Drop for Endpoint<T> {
    fn drop(&mut self) {
        // Another endpoint's memory stays registered with a transport that may outlive this one.
        if !self.datapath.serves(&self.cx) {
            let empty = Pool::new(Box::new(HeapMemory), 0, false);
            core::mem::forget(core::mem::replace(&mut self.cx.shared.pool, empty));
        }
    }
}

impl<T: Transport> Deref for Endpoint<T> {
    type Target = Context;

    #[inline]
    fn deref(&self) -> &Context {
        &self.cx
    }
}

impl<T: Transport> DerefMut for Endpoint<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Context {
        &mut self.cx
    }
}
