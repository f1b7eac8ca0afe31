//! The records of an endpoint's pending calls.
//!
//! A record holds all that changes during a call, and its slot only points at it. Records are reused
//! newest first, so they stay in the cache however many sessions there are.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;
use core::ops::{Index, IndexMut};

use super::continuation::Continuation;
use super::records::{Record, Records};
use super::transfer::Transfer;
use crate::error::CallError;
use crate::identity::SessionId;
use crate::memory::{MsgBuf, View};
use crate::shared::Shared;
use crate::time::Instant;
use crate::timers::{Owner, Timer};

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
    /// Its one packet has been put in the batch once, and holds a credit. This is the common case of `Awaiting`,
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
    /// When the request first left, if `sent` no longer says.
    pub(super) first_sent: Option<Instant>,
    /// The number of the request's last packet, and so of the response's first.
    pub(super) last: u16,
    /// Timeouts since the last progress.
    pub(super) backoff: u8,
    /// Whether a single packet is in flight, outside a transfer.
    pub(super) holds_credit: bool,
    /// Whether that packet has been sent before.
    pub(super) resent: bool,
    /// Whether `sent` may be much too early.
    pub(super) is_untimed: bool,
    /// The caller has been told that the call failed, and the exchange goes on to free the slot.
    pub(super) is_abandoned: bool,
}

/// The fields that every call needs come first.
#[repr(C, align(64))]
pub(super) struct Call<C> {
    /// Owns the request, and so keeps `request` valid.
    pub(super) continuation: Continuation<C>,
    pub(super) request: View,
    pub(super) session: SessionId,
    pub(super) deadline: Instant,
    /// When the single packet in flight left, outside a transfer.
    pub(super) sent: Instant,
    /// When to send again, once anything has been sent.
    pub(super) resend_at: Instant,
    pub(super) phase: Phase,
    /// Whether the caller chose the deadline, in which case the server is told of it.
    pub(super) has_stated_deadline: bool,
    pub(super) request_type: u8,
    pub(super) slot: u8,
    pub(super) id: CallId,
    /// Fires by the earlier of `deadline` and `resend_at`. It outlasts the call, so the next call
    /// in this record usually finds it running.
    pub(super) timer: Timer,
    /// Links in a backlog. `next` also links the free records.
    next: Option<Record>,
    next_fresh: Option<Record>,
    previous: Option<Record>,
    pub(super) recovery: Recovery,
    /// The response that is being put together, or the copy of an abandoned request.
    pub(super) buffer: Option<MsgBuf>,
}

impl<C> Call<C> {
    /// Turns [`Phase::Sent`] into the general form.
    #[inline]
    pub(super) fn leave_short_path(&mut self) {
        if self.phase == Phase::Sent {
            self.phase = Phase::Awaiting;
            self.recovery.first_sent = Some(self.sent);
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
    len: usize,
    pub(super) first: Option<Record>,
    pub(super) last: Option<Record>,
}

impl Backlog {
    pub(super) const EMPTY: Self = Self {
        len: 0,
        first: None,
        last: None,
    };

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }
}

pub(super) struct Calls<C> {
    records: Records<Call<C>>,
    free: Option<Record>,
    /// The list of calls made since the clock was last read, newest first. A peer that answers what it
    /// has not been sent can have a record listed twice, so the list may end in a cycle.
    fresh: Option<Record>,
    /// The first in that list to have been made before the batch was last transmitted.
    departed: Option<Record>,
    completed: u64,
    first_generation: u32,
}

impl<C> Calls<C> {
    pub(super) fn new(first_generation: u32) -> Self {
        Self {
            records: Records::new(),
            free: None,
            fresh: None,
            departed: None,
            completed: 0,
            first_generation,
        }
    }

    pub(super) fn completed(&self) -> u64 {
        self.completed
    }

    #[inline]
    pub(super) fn has_fresh(&self) -> bool {
        self.fresh.is_some()
    }

    /// The record that the next call will have, if there is a free one.
    #[inline(always)]
    pub(super) fn next_free(&self) -> Option<Record> {
        self.free
    }

    /// Makes sure that there is a [`next_free`](Self::next_free), and returns it.
    #[inline]
    pub(super) fn reserve(&mut self, session: SessionId, shared: &mut Shared) -> Record {
        *self.free.get_or_insert_with(|| {
            self.records.push(|index| Call {
                continuation: Continuation::EMPTY,
                request: View::of_slice(&[]),
                session,
                deadline: Instant::NEVER,
                sent: Instant::NEVER,
                resend_at: Instant::NEVER,
                phase: Phase::Over,
                has_stated_deadline: false,
                request_type: 0,
                slot: 0,
                id: CallId {
                    index,
                    generation: self.first_generation,
                },
                timer: shared.timers.create(Owner::Call(index)),
                next: None,
                next_fresh: None,
                previous: None,
                recovery: Recovery::default(),
                buffer: None,
            })
        })
    }

    /// Takes `record`, which is the [`next_free`](Self::next_free), for the caller to fill.
    #[inline(always)]
    pub(super) fn create(&mut self, record: Record) -> &mut Call<C> {
        let call = &mut self.records[record];
        call.next_fresh = self.fresh.replace(record);
        self.free = call.next;
        call
    }

    /// Frees a record whose `recovery` and `buffer` have been cleared.
    #[inline(always)]
    fn release(&mut self, record: Record) -> &mut Call<C> {
        let call = &mut self.records[record];
        call.phase = Phase::Over;
        call.id.generation = call.id.generation.wrapping_add(1);
        call.next = self.free.replace(record);
        call
    }

    #[inline(always)]
    pub(super) fn complete(&mut self, record: Record) -> &mut Continuation<C> {
        self.completed += 1;
        &mut self.release(record).continuation
    }

    /// Ends a call that no session refers to any more. It completes after the next flush, unless its
    /// caller has been told already.
    #[cold]
    pub(super) fn fail(&mut self, record: Record, error: CallError, shared: &mut Shared) {
        let call = &mut self[record];
        call.phase = Phase::Over;
        if mem::take(&mut call.recovery).is_abandoned {
            return self.discard(record, shared);
        }
        call.buffer
            .take()
            .into_iter()
            .for_each(|buffer| shared.pool.free(buffer));
        shared.quarantine.hold_call(call.id.index, error);
        shared.needs_upkeep();
    }

    /// Frees the record of an abandoned call whose exchange has ended.
    pub(super) fn discard(&mut self, record: Record, shared: &mut Shared) {
        self.unlist_fresh(record);
        let call = self.release(record);
        call.recovery = Recovery::default();
        if let Some(copy) = call.buffer.take() {
            shared.tx.detach();
            shared.free_sent(copy);
        }
    }

    /// Fails a call whose exchange must go on: its continuation moves to a record of its own.
    pub(super) fn abandon(&mut self, record: Record, error: CallError, shared: &mut Shared) {
        let failed = self.reserve(self[record].session, shared);
        self.free = self[failed].next;
        let call = &mut self[record];
        call.recovery.is_abandoned = true;
        call.id.generation = call.id.generation.wrapping_add(1);
        self[failed].continuation = mem::replace(&mut call.continuation, Continuation::EMPTY);
        self.fail(failed, error, shared);
    }

    pub(super) fn by_index(&self, index: u32) -> Option<Record> {
        self.records.get(index)
    }

    /// The record of a call that has not ended.
    pub(super) fn find(&self, id: CallId) -> Option<Record> {
        let is_pending = |call: &Call<C>| {
            call.id == id && call.phase != Phase::Over && !call.recovery.is_abandoned
        };
        self.by_index(id.index)
            .filter(|&record| is_pending(&self[record]))
    }

    #[inline(always)]
    pub(super) fn forget_fresh(&mut self) {
        (self.fresh, self.departed) = (None, None);
    }

    /// Takes a record that is about to be freed off the list of fresh calls, if it is there.
    fn unlist_fresh(&mut self, record: Record) {
        let after = self[record].next_fresh;
        let mut listed = core::iter::successors(self.fresh, |&newer| self[newer].next_fresh)
            .take(self.records.len());
        match listed.find(|&newer| newer == record || self[newer].next_fresh == Some(record)) {
            None => return,
            Some(first) if first == record => self.fresh = after,
            Some(newer) => self[newer].next_fresh = after,
        }
        if self.departed == Some(record) {
            self.departed = after;
        }
    }

    #[inline(always)]
    pub(super) fn note_departure(&mut self) {
        self.departed = self.fresh;
    }

    pub(super) fn postpone_fresh(&mut self, step: u64, is_negligible: bool) {
        let mut has_left = false;
        while let Some(record) = self.fresh {
            has_left |= self.departed == Some(record);
            if has_left && is_negligible {
                break;
            }
            let call = &mut self.records[record];
            call.deadline = call.deadline.plus(step);
            self.fresh = call.next_fresh.take();
            if call.phase != Phase::Sent {
                continue;
            }
            call.resend_at = call.resend_at.plus(step);
            if has_left {
                // Nobody knows when it left, so it gives no sample.
                call.leave_short_path();
                call.recovery.is_untimed = true;
            } else {
                call.sent = call.sent.plus(step);
            }
        }
    }

    #[inline]
    pub(super) fn enqueue(&mut self, backlog: &mut Backlog, record: Record) {
        let call = &mut self[record];
        call.phase = Phase::Backlog;
        call.previous = backlog.last;
        call.next = None;
        match backlog.last.replace(record) {
            None => backlog.first = Some(record),
            Some(last) => self[last].next = Some(record),
        }
        backlog.len += 1;
    }

    #[inline]
    pub(super) fn dequeue(&mut self, backlog: &mut Backlog, record: Record) {
        let (previous, next) = (self[record].previous, self[record].next);
        match previous {
            None => backlog.first = next,
            Some(previous) => self[previous].next = next,
        }
        match next {
            None => backlog.last = previous,
            Some(next) => self[next].previous = previous,
        }
        backlog.len -= 1;
    }

    /// The calls in a backlog.
    pub(super) fn waiting(&self, backlog: &Backlog) -> Vec<Record> {
        core::iter::successors(backlog.first, |&record| self[record].next).collect()
    }
}

impl<C> Index<Record> for Calls<C> {
    type Output = Call<C>;

    #[inline(always)]
    fn index(&self, record: Record) -> &Call<C> {
        &self.records[record]
    }
}

impl<C> IndexMut<Record> for Calls<C> {
    #[inline(always)]
    fn index_mut(&mut self, record: Record) -> &mut Call<C> {
        &mut self.records[record]
    }
}
