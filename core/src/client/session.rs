//! A client session: its slots, its credits and its backlog (paper §4.3).

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::mem;
use core::time::Duration;

use super::base_rtt::BaseRtt;
use super::calls::{Backlog, Call, Calls, Phase};
use super::pacer::Pacer;
use super::records::Record;
use super::rtt::Rtt;
use super::silence::Silence;
use super::transfer::{Spares, Transfer};
use crate::identity::SessionId;

use crate::session::{Link, with_slot_count};
use crate::shared::Shared;
use crate::stats::SessionStats;
use crate::time::Instant;
use crate::timers::{Owner, Timer};
use crate::wire::header::RequestNum;
use crate::wire::terms::Extensions;

/// The place of one outstanding request.
pub(super) struct Slot {
    /// The number of the current request, or in a free slot, of the next.
    pub(super) request: RequestNum,
    pub(super) call: Option<Record>,
}

/// One block, in which the fields that every call needs come first and the slots last.
#[repr(C, align(64))]
pub(super) struct Session<S: ?Sized = [Slot]> {
    pub(super) id: SessionId,
    /// One bit per free slot. None is set until the session is open.
    pub(super) free: u64,
    /// One bit per slot that has something to send.
    pub(super) wants: u64,
    /// One bit per slot whose last response the server should be told to free.
    pub(super) releases: u64,
    pub(super) calls: u64,
    /// When a valid packet last arrived.
    pub(super) heard: Instant,
    pub(super) in_flight: u32,
    /// Whether it is in the ready queue, or waits for its pace or for room on its route.
    pub(super) is_scheduled: bool,
    /// The slot whose turn it is for a credit.
    pub(super) turn: u8,
    /// The packets that it sent in a turn that ran out of room, and that goes on.
    pub(super) turn_used: u8,
    pub(super) backlog: Backlog,
    pub(super) link: Link,
    pub(super) pacer: Pacer,
    pub(super) pace_timer: Timer,
    /// How long calls have lately held their slots, in nanoseconds. Kept while there is a backlog.
    latency: u64,
    pub(super) retransmits: u64,
    pub(super) silence: Silence,
    pub(super) slots: S,
}

fn boxed<const N: usize>(
    id: SessionId,
    link: Link,
    base_rtt: Rc<BaseRtt>,
    shared: &mut Shared,
) -> Box<Session> {
    let rtt = Rtt::new(&shared.timeouts, link.has(Extensions::SELECTIVE), base_rtt);
    Box::new(Session::<[Slot; N]> {
        id,
        free: 0,
        wants: 0,
        releases: 0,
        calls: 0,
        heard: shared.now,
        in_flight: 0,
        backlog: Backlog::EMPTY,
        link,
        is_scheduled: false,
        turn: 0,
        turn_used: 0,
        pacer: Pacer::new(link.terms.credits, rtt),
        pace_timer: shared.timers.create(Owner::Pace(id.number())),
        latency: 0,
        retransmits: 0,
        silence: Silence::default(),
        slots: core::array::from_fn(|index| Slot {
            request: link.first_request(index),
            call: None,
        }),
    })
}

impl Session {
    /// A session with no free slot.
    pub(super) fn new(
        id: SessionId,
        link: Link,
        base_rtt: Rc<BaseRtt>,
        shared: &mut Shared,
    ) -> Box<Self> {
        with_slot_count!(link.terms.slots, boxed(id, link, base_rtt, shared))
    }

    /// The same session, on the terms that were agreed.
    pub(super) fn open(
        mut self: Box<Self>,
        link: Link,
        base_rtt: Rc<BaseRtt>,
        shared: &mut Shared,
    ) -> Box<Self> {
        shared.timers.destroy(&self.pace_timer);
        let mut open = Self::new(self.id, link, base_rtt, shared);
        // A classic session numbers 8 slots even if the settings allow fewer.
        open.free = u64::MAX >> (64 - open.slots.len().min(shared.config.slots));
        open.calls = self.calls;
        mem::swap(&mut open.backlog, &mut self.backlog);
        open
    }

    /// Whether a slot has something to send, and there is a credit for it.
    #[inline]
    pub(super) fn can_send(&self) -> bool {
        self.wants != 0 && self.in_flight < self.pacer.window
    }

    /// Whether a slot holds a call that the application still waits for.
    pub(super) fn has_live_call<C>(&self, calls: &Calls<C>) -> bool {
        let mut held = self.slots.iter().filter_map(|slot| slot.call);
        held.any(|record| !calls[record].recovery.is_abandoned)
    }

    /// The first free slot, if there is one.
    #[inline(always)]
    pub(super) fn free_slot(&self) -> Option<usize> {
        let index = (self.free != 0).then(|| self.free.trailing_zeros() as usize);
        index.filter(|&index| index < self.slots.len())
    }

    /// Gives a call the [`free_slot`](Self::free_slot).
    #[inline(always)]
    pub(super) fn take_slot(&mut self, index: usize, record: Record) {
        self.slots[index].call = Some(record);
        self.free &= self.free.wrapping_sub(1);
    }

    /// A [`take_slot`](Self::take_slot) for a call that waits its turn to send.
    #[inline(always)]
    pub(super) fn occupy<C>(&mut self, index: usize, record: Record, call: &mut Call<C>) {
        self.take_slot(index, record);
        self.wants |= 1 << index;
        call.phase = Phase::Unsent;
        call.slot = index as u8;
    }

    /// Moves calls from the backlog into free slots, oldest first.
    ///
    /// Under overload the oldest call is always about to expire, so if that order were kept, every
    /// call would be sent too late. The newest goes instead while the oldest has too little of its
    /// stated time left. This is adaptive LIFO.
    pub(super) fn promote<C>(&mut self, calls: &mut Calls<C>, now: Instant) {
        while let (Some(oldest), Some(newest), Some(slot)) =
            (self.backlog.first, self.backlog.last, self.free_slot())
        {
            let is_too_late = calls[oldest].has_stated_deadline
                && calls[oldest].deadline.since(now) < 2 * self.latency;
            let record = if is_too_late { newest } else { oldest };
            calls.dequeue(&mut self.backlog, record);
            self.occupy(slot, record, &mut calls[record]);
        }
    }

    /// Stops a call's sending, takes back its credits, and returns how many those were.
    pub(super) fn reclaim<C>(&mut self, call: &mut Call<C>, spares: &mut Spares) -> u32 {
        let recovery = &mut call.recovery;
        let mut credits = u32::from(mem::take(&mut recovery.holds_credit));
        if let Some(transfer) = recovery.transfer.take() {
            credits += Transfer::recycle(transfer, spares);
        }
        recovery.backoff = 0;
        recovery.resent = false;
        recovery.is_untimed = false;
        call.resend_at = Instant::NEVER;
        self.in_flight -= credits;
        self.wants &= !(1 << call.slot);
        credits
    }

    /// Frees a slot whose call holds no credit, and moves it on to its next request number if the
    /// server may have seen this one.
    #[inline(always)]
    pub(super) fn vacate(&mut self, index: usize, was_sent: bool) {
        let count = self.slots.len();
        let slot = &mut self.slots[index];
        slot.call = None;
        if was_sent {
            slot.request = slot.request.next(count);
        }
        self.free |= 1 << index;
    }

    /// Offers a slot that call `ended` held to the backlog. With `took_its_time`, the call was
    /// answered by its handler or given up, and so shows how long calls take.
    #[inline]
    pub(super) fn refill<C>(
        &mut self,
        calls: &mut Calls<C>,
        ended: Record,
        took_its_time: bool,
        now: Instant,
    ) {
        if self.backlog.len() == 0 {
            return;
        }
        if took_its_time {
            let ended = &calls[ended];
            let latency = now.since(ended.recovery.first_sent.unwrap_or(ended.sent));
            self.latency = (3 * self.latency + latency.min(u64::MAX >> 4)) / 4;
        }
        self.promote(calls, now);
    }

    pub(super) fn stats(&self) -> SessionStats {
        SessionStats {
            retransmits: self.retransmits,
            in_flight: self.in_flight as usize,
            backlog: self.backlog.len(),
            rtt: self.pacer.rtt.smoothed().map(Duration::from_nanos),
            rate: self.pacer.rate(),
            ..self.link.stats(self.calls)
        }
    }
}
