//! Whether a whole request runs now, queues, or is shed.
//!
//! While handlers are quick, a request runs as soon as it is read, and nothing here costs anything.
//! Once the endpoint falls behind, requests are timed. They are then read ahead into a queue, where
//! it is known how long they have waited, and where cancels and other sessions can overtake them.

use alloc::vec::Vec;

use super::responder::{Claims, Responder, Tracking};
use super::session::{Session, Stage, Ticket};
use super::{Request, Server};
use crate::config::{Config, Optimizations};
use crate::memory::{MsgBuf, copy};
use crate::overload::{Arrival, Limiter, Next, RequestQueue, Trial, Turn};
use crate::session::ByNumber;
use crate::shared::Shared;
use crate::stats::DropReason;
use crate::time::Instant;
use crate::wire::fault::{Failure, Fault};
use crate::wire::header::{Header, Marks, Status};

/// An endpoint that has not looked at its receive queue for this many nanoseconds is behind.
pub(crate) const BEHIND: u64 = 100_000;
/// Requests are timed until this many in a row have not had to queue.
const CALM_AFTER: u8 = 64;
/// Of the requests that state deadlines and have quick handlers, one in this many is timed.
const TIME_ONE_IN: u8 = 64;
/// Copies of queued requests leave one part in this many of the memory budget to responses.
const LEFT_BY_QUEUE: usize = 2;
/// A queued request of up to this size needs no buffer of its own.
pub(crate) const SHORT_REQUEST: usize = 128;

pub(super) struct Admission {
    /// How many more requests are to be timed.
    to_time: u8,
    /// What `to_time` falls to: not zero if a setting rules out the short path.
    always_timed: u8,
    /// What `to_time` rises to: zero while there is no handler to time.
    calm_after: u8,
    /// How many more requests [`Server::untimed_deadline`] may pass before one is timed.
    untimed: u8,
    is_closing: bool,
    /// When the packets in hand were read.
    pub(super) received: Instant,
    /// None of them arrived before this.
    arrived_after: Instant,
    /// When a slow handler last returned.
    busy_until: Instant,
    /// The `unseen_wait` of the request whose handler is running.
    unseen_wait: u64,
    queue: RequestQueue<(Request, u64)>,
    /// By request type.
    limiters: [Limiter; 256],
    /// Deferred calls that have been answered since the clock was read.
    finished: Vec<(u8, Trial)>,
}

impl Admission {
    pub(super) fn new(config: &Config) -> Self {
        let copies = !config
            .optimizations
            .contains(Optimizations::ZERO_COPY_REQUESTS);
        Self {
            to_time: 0,
            calm_after: 0,
            always_timed: u8::from(copies || config.clear_buffers),
            untimed: 0,
            is_closing: false,
            received: Instant::default(),
            arrived_after: Instant::default(),
            busy_until: Instant::default(),
            unseen_wait: 0,
            queue: RequestQueue::new(1, 256),
            limiters: [Limiter::NEW; _],
            finished: Vec::new(),
        }
    }

    pub(super) fn finish_trial(&mut self, request_type: u8, trial: Trial) {
        self.finished.push((request_type, trial));
    }

    fn arrival(&self, request: &Request, may_shed: bool) -> Arrival {
        Arrival {
            session: request.ticket.session.to_bits(),
            handler: request.request_type.into(),
            deadline: (request.deadline != Instant::NEVER).then_some(request.deadline),
            unseen_wait: self.received.since(self.arrived_after),
            may_shed,
        }
    }
}

fn is_queued(sessions: &ByNumber<Session>, ticket: Ticket) -> bool {
    let session = sessions
        .get(ticket.session.number())
        .filter(|session| session.id == ticket.session);
    let slot = session.map(|session| &session.slots[ticket.request.slot(session.slots.len())]);
    slot.is_some_and(|slot| slot.request == ticket.request && slot.stage == Stage::Queued)
}

impl Server {
    /// Notes that packets were read at `now`, none of which arrived before `after`.
    #[inline]
    pub(crate) fn packets_received(&mut self, now: Instant, after: Instant) {
        self.admission.received = now;
        self.admission.arrived_after = after;
    }

    /// Has the next requests timed, since the endpoint has been slow.
    pub(crate) fn fell_behind(&mut self) {
        self.admission.to_time = self.admission.calm_after;
    }

    /// Notes a new handler, whose first requests are timed.
    pub(crate) fn note_handler(&mut self, request_type: u8) {
        self.has_handler[usize::from(request_type)] = true;
        self.admission.calm_after = CALM_AFTER;
        self.fell_behind();
    }

    /// Starts no more handlers.
    pub(crate) fn close(&mut self) {
        self.admission.is_closing = true;
        self.admission.always_timed = 1;
        self.fell_behind();
    }

    /// Whether a request with no deadline may run without [`admit`](Self::admit).
    #[inline]
    pub(crate) fn is_calm(&self) -> bool {
        self.admission.to_time == 0
    }

    /// The deadline of a request that states one, if its handler is so quick that it too may run
    /// without [`admit`](Self::admit). A few go that way all the same, in case the handler changes.
    #[inline(always)]
    pub(crate) fn untimed_deadline(&mut self, header: Header, shared: &Shared) -> Option<Instant> {
        let (admission, handler) = (&mut self.admission, usize::from(header.request_type()));
        let deadline = admission.received.plus(header.time_left()?);
        admission.untimed = admission.untimed.checked_sub(1)?;
        admission.unseen_wait = admission.received.since(admission.arrived_after);
        let may_run = deadline > shared.now
            && admission.queue.is_futile_for(handler)
            && !admission.limiters[handler].is_limiting(shared.now)
            && self.sessions.get(header.session())?.link.control;
        may_run.then_some(deadline)
    }

    /// Whether requests are queued, or [`time_deferred_calls`](Self::time_deferred_calls) has work.
    #[inline]
    pub(crate) fn has_work(&self) -> bool {
        self.has_queued() || !self.admission.finished.is_empty()
    }

    pub(crate) fn has_queued(&self) -> bool {
        !self.admission.queue.is_empty()
    }

    /// Decides what becomes of a request whose bytes are `data`, or else in its slot's buffer.
    /// Returns its turn if it is to run now.
    #[inline]
    pub(crate) fn admit(
        &mut self,
        request: Request,
        data: Option<&[u8]>,
        shared: &mut Shared,
    ) -> Option<Turn> {
        let (admission, now) = (&mut self.admission, shared.now);
        if admission.untimed == 0 {
            admission.untimed = TIME_ONE_IN - 1;
        }
        let tolerated = if admission.to_time > admission.always_timed {
            BEHIND
        } else {
            request.deadline.since(now) / 8
        };
        let is_behind = now.since(admission.arrived_after) > tolerated.max(BEHIND);
        let has_to_wait = (is_behind || !admission.queue.is_empty())
            && !admission.queue.is_futile_for(request.request_type.into());
        if has_to_wait && self.enqueue(request, data, shared) {
            return None;
        }
        let admission = &mut self.admission;
        admission.to_time = admission
            .to_time
            .saturating_sub(1)
            .max(admission.always_timed);
        let arrival = admission.arrival(&request, false);
        let turn = admission.queue.bypass(now, arrival);
        self.start(request, arrival.unseen_wait, shared)
            .then_some(turn)
    }

    /// Queues or sheds a request. False if there is no memory to keep it, so that it must run now.
    #[inline(never)]
    fn enqueue(&mut self, request: Request, data: Option<&[u8]>, shared: &mut Shared) -> bool {
        let (admission, now) = (&mut self.admission, shared.now);
        let has_to_wait =
            !admission.queue.is_empty() || admission.busy_until > admission.arrived_after;
        let arrival = admission.arrival(&request, has_to_wait && shared.config.load_shedding);
        let shed_at = admission.queue.judge(now, &arrival, |queued| {
            is_queued(&self.sessions, queued.0.ticket)
        });
        let Some((session, index)) = self.sessions.at_stage(request.ticket, Stage::is_unanswered)
        else {
            return true;
        };
        let Some(shed_at) = shed_at else {
            session.fail(
                index,
                Failure::refused(Fault::Busy),
                &mut self.ready,
                shared,
            );
            return true;
        };
        let slot = &mut session.slots[index];
        if let Some(data) = data {
            // If the memory source panics, the client sends the request again.
            slot.stage = Stage::Postponed;
            let is_short = |kept: &&mut MsgBuf| data.len() <= kept.capacity().min(SHORT_REQUEST);
            let buffer = match slot.preallocated.as_mut().filter(is_short) {
                Some(kept) => kept.resize(data.len()).map(|()| kept),
                None => shared
                    .pool
                    .alloc_leaving(data.len(), shared.pool.budget() / LEFT_BY_QUEUE)
                    .map(|buffer| slot.buffer.insert(buffer)),
            };
            slot.stage = Stage::Handling;
            let Ok(buffer) = buffer else {
                return false;
            };
            copy(buffer, data);
        }
        slot.stage = Stage::Queued;
        slot.marks |= Marks::LATE;
        session.set_due(index, shed_at, shared);
        admission
            .queue
            .push(now, arrival, (request, arrival.unseen_wait));
        shared.needs_upkeep();
        admission.to_time = CALM_AFTER;
        true
    }

    /// The next queued request that is worth running.
    pub(crate) fn next_queued(&mut self, shared: &mut Shared) -> Option<(Request, Turn)> {
        loop {
            match self.admission.queue.pop(shared.now, |queued| {
                is_queued(&self.sessions, queued.0.ticket)
            })? {
                Next::Run((request, unseen_wait), turn)
                    if self.start(request, unseen_wait, shared) =>
                {
                    return Some((request, turn));
                }
                Next::Run(..) => {}
                Next::Shed((request, _)) if is_queued(&self.sessions, request.ticket) => {
                    self.answer_failure(request.ticket, Failure::refused(Fault::Busy), shared);
                }
                Next::Shed(_) => {}
            }
        }
    }

    /// The last check before a handler. Says whether it is to run.
    #[inline]
    fn start(&mut self, request: Request, unseen_wait: u64, shared: &mut Shared) -> bool {
        let Some((session, index)) = self.sessions.at_stage(request.ticket, Stage::is_unanswered)
        else {
            return false;
        };
        let (admission, now) = (&mut self.admission, shared.now);
        let left = request.deadline.since(now);
        let limiter = &mut admission.limiters[usize::from(request.request_type)];
        let is_in_time = request.deadline == Instant::NEVER
            || (left != 0
                && limiter.admits(
                    now,
                    left.saturating_sub(unseen_wait),
                    now.since(session.last_admitted),
                ));
        if is_in_time && !admission.is_closing {
            session.last_admitted = now;
            session.slots[index].stage = Stage::Handling;
            admission.unseen_wait = unseen_wait;
            return true;
        }
        // A classic client would take a refusal for an empty response, so it hears nothing.
        if session.link.control {
            session.fail(
                index,
                Failure::refused(Fault::Busy),
                &mut self.ready,
                shared,
            );
        } else {
            session.slots[index].stage = Stage::Handling;
        }
        false
    }

    /// Takes the bytes of a request from its slot: in their own buffer, or else copied to `short`.
    pub(crate) fn take_request<'a>(
        &mut self,
        ticket: Ticket,
        short: &'a mut [u8; SHORT_REQUEST],
    ) -> Result<MsgBuf, &'a [u8]> {
        let (session, index) = self
            .sessions
            .at_stage(ticket, Stage::is_unanswered)
            .ok_or(&[][..])?;
        let slot = &mut session.slots[index];
        slot.buffer.take().ok_or_else(|| {
            let kept = slot.preallocated.as_deref().unwrap_or_default();
            copy(&mut short[..kept.len()], kept);
            &short[..kept.len()]
        })
    }

    /// Zeroes the buffer that a short response to this request would be written in.
    pub(crate) fn clear_response(&mut self, ticket: Ticket) {
        if let Some((session, index)) = self.sessions.at_stage(ticket, Stage::is_unanswered) {
            session.slots[index]
                .preallocated
                .iter_mut()
                .for_each(MsgBuf::clear_all);
        }
    }

    /// Tells the queue how long the response to a queued request will take to fetch. Each window of
    /// requests-for-response waits for the handlers that follow, which take about as long as this one.
    pub(crate) fn expect_fetch(&mut self, ticket: Ticket, turn: &Turn, took: u64) {
        let responded = self
            .sessions
            .at_stage(ticket, |stage| stage == Stage::Responded);
        let windows = responded.map_or(0, |(session, index)| {
            let len = session.slots[index]
                .response()
                .map_or(0, |response| response.len());
            (session.link.packets(len as u32) - 1).div_ceil(session.link.terms.credits)
        });
        let time = took.max(BEHIND).saturating_mul(windows.into());
        self.admission
            .queue
            .expect_fetch(turn, time.min(u64::MAX >> 24));
    }

    /// Notes that the handler of this turn, which began at `started`, has returned.
    #[inline]
    pub(crate) fn handler_returned(&mut self, turn: Turn, started: Instant, shared: &Shared) {
        let now = shared.now;
        self.admission.queue.finish(now, turn);
        if now.since(started) > BEHIND {
            self.admission.busy_until = now;
            if now.since(started) > shared.timeouts.path / 10 {
                self.reassembly.resumed = now;
            }
            self.fell_behind();
        }
    }

    /// Tells the client of a multi-packet request that has no answer yet that it is whole, so that
    /// the client need not probe for the loss of its tail.
    pub(crate) fn acknowledge(&mut self, ticket: Ticket, shared: &mut Shared) {
        let unanswered = self.sessions.at_stage(ticket, Stage::is_unanswered);
        if let Some((session, index)) = unanswered.filter(|(session, _)| session.link.control) {
            session.send_status(index, Status::Handling, &mut self.ready, shared);
        }
    }

    /// Tells the limiters of the deferred calls that have been answered. The clock has just been read.
    pub(crate) fn time_deferred_calls(&mut self, now: Instant) {
        let admission = &mut self.admission;
        for (request_type, trial) in admission.finished.drain(..) {
            admission.limiters[usize::from(request_type)].finish(now, trial);
        }
    }

    /// The right to answer after the running handler has returned.
    #[inline]
    pub(crate) fn defer(
        &mut self,
        ticket: Ticket,
        deadline: Instant,
        shared: &Shared,
    ) -> Responder {
        let mut tracking = Tracking::None;
        if deadline != Instant::NEVER
            && shared.config.load_shedding
            && let Some((session, index)) = self.sessions.at_stage(ticket, Stage::is_unanswered)
        {
            let request_type = session.slots[index].request_type;
            let budget = deadline
                .since(shared.now)
                .saturating_sub(self.admission.unseen_wait);
            let trial =
                self.admission.limiters[usize::from(request_type)].start(shared.now, budget);
            tracking = Tracking::Timed(request_type, trial);
        }
        Responder::new(self.mailbox.clone(), ticket, deadline, tracking)
    }

    /// What a runtime's queue needs to know about the request whose handler is running.
    pub(crate) fn describe(
        &self,
        ticket: Ticket,
        deadline: Option<Instant>,
        handler: usize,
        shared: &Shared,
    ) -> Arrival {
        Arrival {
            session: ticket.session.to_bits(),
            handler,
            deadline,
            unseen_wait: self.admission.unseen_wait,
            may_shed: shared.config.load_shedding,
        }
    }

    /// Whether the request's client can be told of a refusal.
    pub(crate) fn can_refuse(&self, ticket: Ticket) -> bool {
        self.session(ticket.session)
            .is_none_or(|session| session.link.control)
    }

    /// A [`defer`](Self::defer) for a request that goes into a runtime's queue. It is shed at
    /// `shed_at` if no thread has claimed it by then.
    pub(crate) fn hand_off(
        &mut self,
        ticket: Ticket,
        deadline: Instant,
        shed_at: Instant,
        shared: &mut Shared,
    ) -> Responder {
        let claims =
            self.sessions
                .at_stage(ticket, Stage::is_unanswered)
                .map(|(session, index)| {
                    session.slots[index].stage = Stage::HandedOff;
                    session.set_due(index, shed_at, shared);
                    let claims = session
                        .claims
                        .get_or_insert_with(|| Claims::new(session.slots.len()));
                    claims.offer(ticket.request);
                    claims.clone()
                });
        let tracking = Tracking::HandedOff(claims.unwrap_or_else(|| Claims::new(1)));
        Responder::new(self.mailbox.clone(), ticket, deadline, tracking)
    }

    /// Forgets a single-packet request that no user code has seen, for the client to send again.
    pub(crate) fn postpone(&mut self, ticket: Ticket, shared: &mut Shared) {
        if let Some((session, index)) = self.sessions.at_stage(ticket, Stage::is_unanswered) {
            session.slots[index].stage = Stage::Postponed;
            session.start_reminders(index, shared);
            session.requests -= 1;
            shared.stats.requests -= 1;
            shared.stats.drops.add(DropReason::NoMemory, 1);
        }
    }
}
