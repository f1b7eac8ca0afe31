//! The records of an endpoint's pending calls.
//!
//! A record holds all that changes during a call, and its slot only points at it. Records are reused
//! newest first, so they stay in the cache however many sessions there are.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;
use core::ops::{Index, IndexMut};

use super::continuation::Continuation;
use super::transfer::Transfer;
use crate::error::CallError;
use crate::identity::SessionId;
use crate::memory::{MsgBuf, View};
use crate::shared::Shared;
use crate::time::Instant;
use crate::timers::{Owner, Timer};

/// The index of no call.
pub(super) const NO_CALL: u32 = u32::MAX;

/// Names a pending call, so that it can be cancelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CallId {
    index: u32,
    generation: u32,
}

/// How far a call has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// The record is free, or its call has failed and waits for a flush.
    Over,
    /// It waits for a slot.
    Backlog,
    /// It has a slot, and none of it has been sent.
    Unsent,
    /// Its one packet has been sent once and holds a credit. This is the common case of `Awaiting`,
    /// in which `recovery` is not kept up.
    Sent,
    /// Its `transfer` is sending the request.
    Sending,
    /// The request's last packet is all that may need sending again.
    Awaiting,
    /// Its `transfer` is fetching the response.
    Fetching,
    /// The caller has given up, and the server has yet to confirm that.
    Cancelling,
}

/// What a call needs only if it has several packets, or loses one, or is abandoned. In a free
/// record it is the default.
#[derive(Default)]
pub(super) struct Recovery {
    pub(super) transfer: Option<Box<Transfer>>,
    /// The number of the request's last packet, and so of the response's first.
    pub(super) last: u16,
    /// Timeouts since the last progress.
    pub(super) backoff: u8,
    /// Whether a single packet is in flight, outside a transfer.
    pub(super) holds_credit: bool,
    /// Whether that packet has been sent before.
    pub(super) resent: bool,
    /// The caller has been told that the call failed, and the exchange goes on to free the slot.
    pub(super) is_abandoned: bool,
}

pub(super) struct Call<C> {
    /// Owns the request, and so keeps `request` valid.
    pub(super) continuation: Continuation<C>,
    pub(super) request: View,
    pub(super) session: SessionId,
    pub(super) deadline: Instant,
    /// When it got its slot.
    pub(super) entered: Instant,
    /// When the single packet in flight left, outside a transfer.
    pub(super) sent: Instant,
    /// When to send again, once anything has been sent.
    pub(super) resend_at: Instant,
    /// Fires by the earlier of `deadline` and `resend_at`. It outlasts the call, so the next call
    /// in this record usually finds it running.
    pub(super) timer: Timer,
    pub(super) recovery: Recovery,
    /// The response that is being put together, or the copy of an abandoned request.
    pub(super) buffer: Option<MsgBuf>,
    generation: u32,
    /// Links in a backlog. `next` also links the free records.
    previous: u32,
    next: u32,
    next_fresh: u32,
    pub(super) phase: Phase,
    pub(super) slot: u8,
    pub(super) request_type: u8,
    /// Whether the caller chose the deadline, in which case the server is told of it.
    pub(super) has_stated_deadline: bool,
}

impl<C> Call<C> {
    #[inline]
    pub(super) fn id(&self, index: u32) -> CallId {
        CallId {
            index,
            generation: self.generation,
        }
    }

    /// Turns [`Phase::Sent`] into the general form.
    #[inline]
    pub(super) fn leave_short_path(&mut self) {
        if self.phase == Phase::Sent {
            self.phase = Phase::Awaiting;
            self.recovery.holds_credit = true;
        }
    }

    /// Whether the server can have had the whole request.
    pub(super) fn request_is_out(&self) -> bool {
        match (self.phase, &self.recovery.transfer) {
            (Phase::Over | Phase::Backlog | Phase::Unsent, _) => false,
            (Phase::Sending, Some(transfer)) => transfer.all_sent(),
            _ => true,
        }
    }
}

/// The calls of one session that wait for a slot, oldest first.
#[derive(Debug)]
pub(super) struct Backlog {
    len: u32,
    pub(super) first: u32,
    pub(super) last: u32,
}

impl Backlog {
    pub(super) const EMPTY: Self = Self {
        len: 0,
        first: NO_CALL,
        last: NO_CALL,
    };

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }
}

pub(super) struct Calls<C> {
    records: Vec<Call<C>>,
    free: u32,
    /// The list of calls made since the clock was last read. None of them can be freed before the
    /// next reading, since one comes before every send and before failed calls complete.
    fresh: u32,
    completed: u64,
    first_generation: u32,
}

impl<C> Calls<C> {
    pub(super) fn new(first_generation: u32) -> Self {
        Self {
            records: Vec::new(),
            free: NO_CALL,
            fresh: NO_CALL,
            completed: 0,
            first_generation,
        }
    }

    pub(super) fn completed(&self) -> u64 {
        self.completed
    }

    pub(super) fn has_fresh(&self) -> bool {
        self.fresh != NO_CALL
    }

    /// Makes sure that there is a free record. Done first, it keeps a call to the allocator out of
    /// the middle of the short path, where it would cost that path its registers.
    #[inline(always)]
    pub(super) fn reserve(&mut self, session: SessionId, shared: &mut Shared) {
        if self.free == NO_CALL {
            self.grow(session, shared);
        }
    }

    #[cold]
    fn grow(&mut self, session: SessionId, shared: &mut Shared) {
        self.free = self.records.len() as u32;
        self.records.push(Call {
            continuation: Continuation::EMPTY,
            request: View::of_slice(&[]),
            session,
            deadline: Instant::NEVER,
            entered: Instant::NEVER,
            sent: Instant::NEVER,
            resend_at: Instant::NEVER,
            timer: shared.timers.create(Owner::Call(self.free)),
            recovery: Recovery::default(),
            buffer: None,
            generation: self.first_generation,
            previous: NO_CALL,
            next: NO_CALL,
            next_fresh: NO_CALL,
            phase: Phase::Over,
            slot: 0,
            request_type: 0,
            has_stated_deadline: false,
        });
    }

    /// The index of the reserved record.
    #[inline(always)]
    pub(super) fn next_index(&self) -> u32 {
        self.free
    }

    /// The reserved record, for the caller to fill.
    #[inline(always)]
    pub(super) fn create(&mut self) -> &mut Call<C> {
        let call = &mut self.records[self.free as usize];
        call.next_fresh = mem::replace(&mut self.fresh, self.free);
        self.free = call.next;
        call
    }

    /// Frees a record whose `recovery` and `buffer` have been cleared.
    #[inline(always)]
    fn release(&mut self, index: u32) -> &mut Call<C> {
        let call = &mut self.records[index as usize];
        call.phase = Phase::Over;
        call.generation = call.generation.wrapping_add(1);
        call.next = mem::replace(&mut self.free, index);
        call
    }

    #[inline(always)]
    pub(super) fn complete(&mut self, index: u32) -> &mut Continuation<C> {
        self.completed += 1;
        &mut self.release(index).continuation
    }

    /// Ends a call that no session refers to any more. It completes after the next flush, unless its
    /// caller has been told already.
    #[cold]
    pub(super) fn fail(&mut self, index: u32, error: CallError, shared: &mut Shared) {
        let call = &mut self[index];
        call.phase = Phase::Over;
        if mem::take(&mut call.recovery).is_abandoned {
            return self.discard(index, shared);
        }
        call.buffer
            .take()
            .into_iter()
            .for_each(|buffer| shared.pool.free(buffer));
        shared.quarantine.hold_call(index, error);
    }

    /// Frees the record of an abandoned call whose exchange has ended.
    pub(super) fn discard(&mut self, index: u32, shared: &mut Shared) {
        let call = self.release(index);
        call.recovery = Recovery::default();
        if let Some(copy) = call.buffer.take() {
            shared.tx.detach();
            shared.quarantine.hold_buffer(&mut shared.pool, copy);
        }
    }

    /// Fails a call whose exchange must go on: its continuation moves to a record of its own.
    pub(super) fn abandon(&mut self, index: u32, error: CallError, shared: &mut Shared) {
        self.reserve(self[index].session, shared);
        let failed = self.free;
        self.free = self[failed].next;
        let call = &mut self[index];
        call.recovery.is_abandoned = true;
        call.generation = call.generation.wrapping_add(1);
        self[failed].continuation = mem::replace(&mut call.continuation, Continuation::EMPTY);
        self.fail(failed, error, shared);
    }

    /// The index of a call that has not ended.
    pub(super) fn find(&self, id: CallId) -> Option<u32> {
        let call = self.records.get(id.index as usize)?;
        let is_pending = call.phase != Phase::Over && !call.recovery.is_abandoned;
        (call.generation == id.generation && is_pending).then_some(id.index)
    }

    /// `None` for [`NO_CALL`].
    #[inline(always)]
    pub(super) fn get_mut(&mut self, index: u32) -> Option<&mut Call<C>> {
        self.records.get_mut(index as usize)
    }

    #[inline(always)]
    pub(super) fn forget_fresh(&mut self) {
        self.fresh = NO_CALL;
    }

    pub(super) fn postpone_fresh(&mut self, step: u64) {
        let mut index = self.fresh;
        while let Some(call) = self.get_mut(index) {
            call.deadline = call.deadline.plus(step);
            call.entered = call.entered.plus(step);
            index = mem::replace(&mut call.next_fresh, NO_CALL);
        }
    }

    #[inline(never)]
    pub(super) fn enqueue(&mut self, backlog: &mut Backlog, index: u32) {
        let call = &mut self[index];
        call.phase = Phase::Backlog;
        call.previous = backlog.last;
        call.next = NO_CALL;
        match backlog.last {
            NO_CALL => backlog.first = index,
            last => self[last].next = index,
        }
        backlog.last = index;
        backlog.len += 1;
    }

    #[inline]
    pub(super) fn dequeue(&mut self, backlog: &mut Backlog, index: u32) {
        let (previous, next) = (self[index].previous, self[index].next);
        match previous {
            NO_CALL => backlog.first = next,
            _ => self[previous].next = next,
        }
        match next {
            NO_CALL => backlog.last = previous,
            _ => self[next].previous = previous,
        }
        backlog.len -= 1;
    }

    /// The calls in a backlog.
    pub(super) fn waiting(&self, backlog: &Backlog) -> Vec<u32> {
        let some = |index: u32| (index != NO_CALL).then_some(index);
        core::iter::successors(some(backlog.first), |&index| some(self[index].next)).collect()
    }
}

impl<C> Index<u32> for Calls<C> {
    type Output = Call<C>;

    #[inline]
    fn index(&self, index: u32) -> &Call<C> {
        &self.records[index as usize]
    }
}

impl<C> IndexMut<u32> for Calls<C> {
    #[inline]
    fn index_mut(&mut self, index: u32) -> &mut Call<C> {
        &mut self.records[index as usize]
    }
}
