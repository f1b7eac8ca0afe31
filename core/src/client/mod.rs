//! The client's half of the protocol, which drives all of it (paper §5).
//!
//! It is told of packets and timers, and asked for packets when there is room for them. It runs no
//! user code but in [`Client::run_controllers`]: its caller runs the continuations, which are lent
//! a context of type `C`.

mod abandon;
mod base_rtt;
mod calls;
mod continuation;
mod pacer;
mod receive;
mod records;
mod rtt;
mod send;
mod session;
mod silence;
mod timeouts;
mod transfer;

use alloc::collections::VecDeque;
use alloc::rc::Rc;

use self::base_rtt::BaseRtts;
pub use self::calls::CallId;
use self::calls::{Call, Calls, Phase};
pub(crate) use self::continuation::{Continuation, Outcome};
use self::pacer::Ack;
pub(crate) use self::receive::Response;
pub(crate) use self::records::Record;
use self::send::first_header;
use self::session::Session;
use self::silence::HeardOnRoutes;
use self::transfer::Spares;
use crate::congestion::{Feedback, Flow};
use crate::error::{CallError, CloseReason, Error};
use crate::hint::expect;
use crate::identity::SessionId;
use crate::memory::{MsgBuf, View, copy};
use crate::random::Random;
use crate::session::{ByNumber, Link};
use crate::shared::Shared;
use crate::stats::SessionStats;
use crate::time::Instant;
use crate::wire::header::RESERVED_TYPE;

/// What the client needs done to one of its sessions.
pub(crate) enum Action {
    /// Ask, on the management path, whether the server's endpoint is being polled.
    Probe(SessionId),
    End(SessionId, CloseReason),
}

/// What the client needs to know about a call.
#[derive(Clone, Copy)]
pub(crate) struct NewCall {
    pub(crate) session: SessionId,
    pub(crate) request_type: u8,
    pub(crate) request: View,
    /// In nanoseconds, if the caller states one.
    pub(crate) timeout: Option<u64>,
}

impl NewCall {
    #[inline(always)]
    fn suits(&self, session: &Session) -> bool {
        session.id == self.session
            && self.request.len <= session.link.terms.max_message
            && self.request_type != RESERVED_TYPE
    }

    #[inline(always)]
    fn timeout(&self, shared: &Shared) -> u64 {
        self.timeout.unwrap_or(shared.timeouts.call)
    }

    #[inline(always)]
    fn fill<C>(self, call: &mut Call<C>, deadline: Instant) {
        call.session = self.session;
        call.request = self.request;
        call.request_type = self.request_type;
        call.has_stated_deadline = self.timeout.is_some();
        call.deadline = deadline;
    }
}

/// What a session's controller has yet to hear.
enum Report {
    Opened(Flow),
    Feedback(Feedback),
}

/// Work that is waiting. An idle session is in neither queue.
struct Queues {
    /// The numbers of the sessions that can send now, in the order of their turns.
    ready: VecDeque<u16>,

    reports: VecDeque<(SessionId, Report)>,
}

impl Queues {
    /// Call after anything that may let `session` send.
    #[inline(always)]
    fn wake(&mut self, session: &mut Session) {
        if !session.is_scheduled && session.can_send() {
            self.schedule(session);
        }
    }

    #[inline(always)]
    fn schedule(&mut self, session: &mut Session) {
        session.is_scheduled = true;
        self.ready.push_back(session.id.number());
    }

    #[inline(always)]
    fn acked(&mut self, session: &mut Session, ack: Ack, shared: &Shared) {
        session
            .pacer
            .acked(shared.now, ack, &shared.timeouts, |feedback| {
                self.reports
                    .push_back((session.id, Report::Feedback(feedback)));
            });
    }
}

pub(crate) struct Client<C> {
    sessions: ByNumber<Session>,
    calls: Calls<C>,
    queues: Queues,
    spares: Spares,
    heard_on_routes: HeardOnRoutes,
    base_rtts: BaseRtts,
    random: Random,
}

impl<C> Client<C> {
    pub(crate) fn new(mut random: Random) -> Self {
        Self {
            sessions: ByNumber::new(),
            calls: Calls::new(random.next() as u32),
            queues: Queues {
                ready: VecDeque::new(),

                reports: VecDeque::with_capacity(64),
            },
            spares: Spares::new(),
            heard_on_routes: HeardOnRoutes::default(),
            base_rtts: BaseRtts::default(),
            random,
        }
    }

    /// Adds a session that is connecting. Its calls wait in its backlog.
    pub(crate) fn add(&mut self, id: SessionId, link: Link, shared: &mut Shared) {
        self.sessions
            .insert(id.number(), Session::new(id, link, Rc::default(), shared));
    }

    /// Opens a connecting session, and starts the calls that have waited for it.
    pub(crate) fn open(&mut self, id: SessionId, link: Link, shared: &mut Shared) {
        let Some(connecting) = self.sessions.remove(id.number()) else {
            return;
        };
        let mut session = connecting.open(link, self.base_rtts.join(link.route), shared);
        let limit = link.terms.max_message as usize;
        for record in self.calls.waiting(&session.backlog) {
            if self.calls[record].request.len as usize > limit {
                self.calls.dequeue(&mut session.backlog, record);
                self.calls.fail(
                    record,
                    CallError::new(Error::TooLarge { limit }, false),
                    shared,
                );
            }
        }
        session.promote(&mut self.calls, shared.now);
        self.queues.wake(&mut session);
        let flow = Flow {
            now: shared.now,
            credits: link.terms.credits as usize,
            mtu: link.terms.packet as usize,
            ecn: link.ecn,
            seed: self.random.next(),
        };
        self.queues.reports.push_back((id, Report::Opened(flow)));
        self.sessions.insert(id.number(), session);
    }

    /// Takes a session apart, and fails its calls.
    pub(crate) fn remove(&mut self, id: SessionId, error: Error, shared: &mut Shared) {
        let Some(mut session) = self.sessions.remove(id.number()) else {
            return;
        };
        shared.timers.destroy(&session.pace_timer);
        self.base_rtts
            .leave(session.link.route, &session.pacer.rtt.route);
        for index in 0..session.slots.len() {
            let Some(record) = session.slots[index].call else {
                continue;
            };
            session.unsend(&mut self.calls[record], shared);
            let may_have_run = self.calls[record].request_is_out();
            self.calls
                .fail(record, CallError::new(error, may_have_run), shared);
        }
        for record in self.calls.waiting(&session.backlog) {
            self.calls
                .fail(record, CallError::new(error, false), shared);
        }
        // The controller is dropped last, since its drop is user code.
    }

    /// The early return of [`start`](Self::start), for a short request that has nothing to wait for,
    /// and so goes straight into the batch. `None` if it is any other, and nothing has changed.
    #[inline(always)]
    pub(crate) fn start_quickly(
        &mut self,
        new: NewCall,
        shared: &mut Shared,
    ) -> Option<(CallId, &mut Continuation<C>)> {
        expect(self.queues.ready.is_empty())?;
        let record = self.calls.next_free()?;
        let session = self.sessions.get_mut(new.session.number())?;
        session.pacer.prefetch();
        expect(session.id == new.session && new.request_type != RESERVED_TYPE)?;
        expect(session.link.is_short(new.request.len as usize))?;
        expect(session.in_flight < session.pacer.unpaced_window)?;

        // The record is still free, so what it holds means nothing yet.
        let (call, now) = (&mut self.calls[record], shared.now);
        let resend_at = now.checked_plus(session.pacer.rtt.timeout)?;
        expect(call.timer.fires_by(resend_at))?;
        (call.sent, call.resend_at) = (now, resend_at);
        let deadline = now.checked_plus(new.timeout(shared))?;
        expect(call.timer.fires_by(deadline))?;
        new.fill(call, deadline);

        let index = session.free.trailing_zeros() as usize;
        let slot = session.slots.get_mut(index)?;
        call.slot = index as u8;
        let (header, room) = shared
            .tx
            .add_quickly(&session.link, new.request.len as usize)?;
        first_header(
            &session.link,
            new.request_type,
            slot.request,
            new.request.len,
            new.timeout,
        )
        .write(header);
        session.take_slot(index, record);
        session.in_flight += 1;
        session.calls += 1;
        shared.stats.calls += 1;
        let call = self.calls.create(record);
        call.phase = Phase::Sent;
        // SAFETY: the caller holds the request.
        copy(room, unsafe { new.request.bytes() });
        Some((call.id, &mut call.continuation))
    }

    /// Starts a call, which has no continuation until the caller gives it one. `None` if the call
    /// is rejected: [`rejection`](Self::rejection) then says why.
    #[inline(never)]
    pub(crate) fn start(
        &mut self,
        new: NewCall,
        shared: &mut Shared,
    ) -> Option<(CallId, &mut Continuation<C>)> {
        let session = self
            .sessions
            .get_mut(new.session.number())
            .filter(|session| new.suits(session))?;
        let (slot, deadline) = (session.free_slot(), shared.now.plus(new.timeout(shared)));
        if slot.is_none() && session.backlog.len() >= shared.config.max_backlog {
            return None;
        }
        let record = self.calls.reserve(new.session, shared);
        let call = self.calls.create(record);
        new.fill(call, deadline);
        session.calls += 1;
        shared.stats.calls += 1;
        shared.timers.fire_by(&mut call.timer, deadline);
        match slot {
            Some(slot) => {
                session.occupy(slot, record, call);
                self.queues.wake(session);
            }
            None => self.calls.enqueue(&mut session.backlog, record),
        }
        let call = &mut self.calls[record];
        Some((call.id, &mut call.continuation))
    }

    /// Why [`start`](Self::start) rejected a call. `None` if there is no such client session.
    pub(crate) fn rejection(
        &self,
        id: SessionId,
        request_type: u8,
        len: u32,
        shared: &Shared,
    ) -> Option<Error> {
        let limit = self.session(id)?.link.terms.max_message;
        Some(if request_type == RESERVED_TYPE {
            Error::Reserved
        } else if len > limit {
            Error::TooLarge {
                limit: limit as usize,
            }
        } else {
            Error::BacklogFull {
                limit: shared.config.max_backlog,
            }
        })
    }

    /// Frees the record of a call that has ended, and returns the continuation for the caller to
    /// run before it does anything else.
    #[inline(always)]
    pub(crate) fn complete(&mut self, record: Record) -> &mut Continuation<C> {
        self.calls.complete(record)
    }

    /// The buffer of a call for which [`Response::Assembled`] was returned.
    pub(crate) fn take_response(&mut self, record: Record) -> Option<MsgBuf> {
        self.calls[record].buffer.take()
    }

    /// The record of a failed call that has left the quarantine.
    pub(crate) fn failed_record(&self, index: u32) -> Option<Record> {
        self.calls.by_index(index)
    }

    pub(crate) fn completed_calls(&self) -> u64 {
        self.calls.completed()
    }

    /// A call made since the clock was last read has its times from that reading, however old. This
    /// moves them on by the clock's `step`, unless that is too small to matter.
    pub(crate) fn postpone_new_calls(&mut self, step: u64, is_negligible: bool) {
        self.calls.postpone_fresh(step, is_negligible);
    }

    /// Notes that the batch is being transmitted without a reading of the clock.
    #[inline(always)]
    pub(crate) fn sending_untimed(&mut self) {
        self.calls.note_departure();
    }

    #[inline(always)]
    pub(crate) fn clock_was_read(&mut self) {
        self.calls.forget_fresh();
    }

    /// Whether some call's deadline waits for a reading of the clock.
    #[inline]
    pub(crate) fn needs_clock(&self) -> bool {
        self.calls.has_fresh()
    }

    #[inline]
    pub(crate) fn reports(&self) -> usize {
        self.queues.reports.len()
    }

    /// Tells congestion controllers what has happened. One that panics loses only its own report.
    #[inline(never)]
    pub(crate) fn run_controllers(&mut self, shared: &mut Shared) {
        while let Some((id, report)) = self.queues.reports.pop_front() {
            let Some(session) = self
                .sessions
                .get_mut(id.number())
                .filter(|session| session.id == id)
            else {
                continue;
            };
            match (report, &mut session.pacer.controller) {
                (Report::Opened(flow), controller) => {
                    *controller = shared.config.congestion.as_ref().map(|cc| cc.start(&flow));
                }
                (Report::Feedback(feedback), Some(controller)) => controller.update(&feedback),
                (Report::Feedback(_), None) => {}
            }
            let controller = session.pacer.controller.as_deref();
            let pace = controller.map(|controller| controller.pace());
            session
                .pacer
                .adopt(pace.unwrap_or_default(), shared.config.optimizations);
            if !session.pacer.is_paced() && session.pace_timer.is_running() {
                shared.timers.fire_by(&mut session.pace_timer, shared.now);
            }
            self.queues.wake(session);
        }
    }

    pub(crate) fn has_session_number(&self, number: u16) -> bool {
        self.sessions.get(number).is_some()
    }

    /// Whether a packet from the server could complete one of the session's calls.
    pub(crate) fn awaits_responses(&self, id: SessionId) -> bool {
        self.session(id)
            .is_some_and(|session| session.has_live_call(&self.calls))
    }

    pub(crate) fn stats(&self, id: SessionId) -> Option<SessionStats> {
        self.session(id).map(Session::stats)
    }

    fn session(&self, id: SessionId) -> Option<&Session> {
        self.sessions
            .get(id.number())
            .filter(|session| session.id == id)
    }
}
