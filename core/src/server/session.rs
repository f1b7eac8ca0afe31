//! A server session and its slots.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;

use super::reassembly::Inbound;
use super::responder::Claims;
use super::send::Owed;
use crate::identity::SessionId;
use crate::memory::MsgBuf;
use crate::session::{Link, with_slot_count};
use crate::shared::Shared;
use crate::time::Instant;
use crate::timers::{Owner, Timer};
use crate::wire::header::{Header, Kind, Marks, RequestNum};

/// How far a slot's current request has come. It never returns to a stage before `Handling`, which
/// is what keeps a handler from running twice, except that a runtime may postpone a request that it
/// has no memory to pass on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    /// It has several packets, and none is kept until there is memory for all.
    WaitingForMemory,
    /// The same, after memory was kept for it in vain. It waits again once its client sends.
    MissedItsTurn,
    /// It has one packet, which was not kept. The client will send it again.
    Postponed,
    Receiving,
    /// It is whole, and waits for its handler.
    Queued,
    /// It waits in a runtime's queue, for another thread to claim it.
    HandedOff,
    Handling,
    /// The slot holds the response, for the client to fetch or to ask for again.
    Responded,
    /// The slot holds the code of an error packet.
    Failed,
    /// There is nothing more to say.
    Done,
    /// The common case of `Responded`: the request had one packet, and the response is the
    /// preallocated one and was sent as a copy. So the slot has nothing to give up for its next request.
    RespondedShort,
}

impl Stage {
    /// Whether the client may go on to its next request.
    #[inline]
    pub(super) fn is_settled(self) -> bool {
        self >= Self::Responded
    }

    /// Whether the request is whole, and has no answer yet.
    #[inline]
    pub(super) fn is_unanswered(self) -> bool {
        (Self::Queued..=Self::Handling).contains(&self)
    }
}

/// Names one request, for its answer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    pub(crate) session: SessionId,
    pub(super) request: RequestNum,
}

#[repr(C)]
pub(super) struct Slot {
    pub(super) request: RequestNum,
    /// Kept for short responses, so that they need no allocation (paper §4.3). A short request that
    /// has to queue waits here too.
    pub(super) preallocated: Option<MsgBuf>,
    pub(super) stage: Stage,
    /// Whether the client has been told to wait, and so needs a reminder if the answer is lost.
    pub(super) is_client_waiting: bool,
    pub(super) request_type: u8,
    /// What this host saw of the request's last packet.
    pub(super) marks: Marks,
    /// The number of the request's last packet, and so of the response's first.
    pub(super) last: u16,
    /// No packet of the response from this one on has been sent from its buffer.
    pub(super) unsent: u16,
    /// The last round of the batch that pointed into the response.
    pub(super) sent_in_round: u32,
    pub(super) error_code: u32,
    /// The request until its handler starts, and then the response, if they have their own buffer.
    pub(super) buffer: Option<MsgBuf>,
    pub(super) inbound: Option<Box<Inbound>>,
    /// When the session's timer should look at this slot.
    pub(super) due: Instant,
    /// Nanoseconds from the last reminder to the next.
    pub(super) reminder_interval: u64,
}

impl Slot {
    #[inline]
    pub(super) fn response(&self) -> Option<&MsgBuf> {
        let has_responded = matches!(self.stage, Stage::Responded | Stage::RespondedShort);
        self.buffer
            .as_ref()
            .or(self.preallocated.as_ref())
            .filter(|_| has_responded)
    }

    /// The header of a packet about the current request.
    #[inline]
    pub(super) fn header(&self, kind: Kind, link: &Link) -> Header {
        Header::new(kind, link.remote, self.request_type, self.request)
    }

    /// Gives up all that the slot holds for its request. The client may not really have the
    /// response, so a NIC that is still reading it must not find another session's message there.
    #[inline]
    pub(super) fn release(&mut self, shared: &mut Shared) {
        if self.unsent != 0 && self.sent_in_round == shared.tx.round() {
            shared.tx.detach();
        }
        if let Some(buffer) = self.buffer.take() {
            shared.free_sent(buffer);
        }
        self.stage = Stage::Done;
        self.is_client_waiting = false;
        self.last = 0;
        self.unsent = 0;
        self.due = Instant::NEVER;
    }

    /// Moves a slot that holds nothing on to `request`.
    #[inline(always)]
    pub(super) fn begin(
        &mut self,
        request: RequestNum,
        request_type: u8,
        stage: Stage,
        marks: Marks,
    ) {
        self.request = request;
        self.request_type = request_type;
        self.stage = stage;
        self.marks = marks;
    }
}

/// One block, in which the fields that every request needs come first and the slots last.
#[repr(C, align(64))]
pub(super) struct Session<S: ?Sized = [Slot]> {
    pub(super) id: SessionId,
    pub(super) requests: u64,
    pub(super) link: Link,
    /// Answers for which the batch had no room, oldest first.
    pub(super) owed: VecDeque<Owed>,
    /// Fires by the earliest `due` of the slots.
    pub(super) timer: Timer,
    /// When a limiter last admitted one of its calls.
    pub(super) last_admitted: Instant,
    /// Made when a request is first handed off.
    pub(super) claims: Option<Arc<Claims>>,
    /// Whether it is in the line of sessions that wait for memory.
    pub(super) is_in_line: bool,
    /// The answers that it sent in a turn that ran out of room, and that goes on.
    pub(super) turn_used: u8,
    pub(super) slots: S,
}

fn boxed<const N: usize>(
    id: SessionId,
    link: Link,
    mut responses: Vec<MsgBuf>,
    shared: &mut Shared,
) -> Box<Session> {
    responses.reverse();
    Box::new(Session::<[Slot; N]> {
        id,
        requests: 0,
        link,
        owed: VecDeque::new(),
        timer: shared.timers.create(Owner::Server(id.number())),
        last_admitted: Instant::default(),
        claims: None,
        is_in_line: false,
        turn_used: 0,
        slots: core::array::from_fn(|index| Slot {
            request: link.first_request(index).previous(N),
            preallocated: responses.pop(),
            stage: Stage::Done,
            is_client_waiting: false,
            request_type: 0,
            marks: Marks::empty(),
            last: 0,
            unsent: 0,
            sent_in_round: 0,
            error_code: 0,
            buffer: None,
            inbound: None,
            due: Instant::NEVER,
            reminder_interval: 0,
        }),
    })
}

impl Session {
    pub(super) fn new(
        id: SessionId,
        link: Link,
        responses: Vec<MsgBuf>,
        shared: &mut Shared,
    ) -> Box<Self> {
        with_slot_count!(link.terms.slots, boxed(id, link, responses, shared))
    }

    pub(super) fn ticket(&self, index: usize) -> Ticket {
        Ticket {
            session: self.id,
            request: self.slots[index].request,
        }
    }

    /// Has the timer look at slot `index` at this time.
    #[inline]
    pub(super) fn set_due(&mut self, index: usize, at: Instant, shared: &mut Shared) {
        self.slots[index].due = at;
        shared.timers.fire_by(&mut self.timer, at);
    }

    /// Takes back the request of a slot that has been handed off, unless a thread has claimed it.
    pub(super) fn withdraw(&self, index: usize) -> bool {
        self.claims
            .as_ref()
            .is_some_and(|claims| claims.claim(self.slots[index].request))
    }
}

impl<S: ?Sized> Drop for Session<S> {
    fn drop(&mut self) {
        self.claims.iter().for_each(|claims| claims.withdraw_all());
    }
}
