//! The memory of multi-packet requests: who has it, who waits for it, and who must give it up.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::mem;

use super::Server;
use super::session::{Session, Slot, Stage, Ticket};
use crate::bitmap::Bitmap;
use crate::identity::SessionId;
use crate::memory::MsgBuf;
use crate::shared::Shared;
use crate::time::Instant;
use crate::wire::fault::{Failure, Fault};

/// How many finished reassemblies are kept for their allocations.
const SPARES: usize = 64;
/// Requests leave one part in this many of the memory budget to responses.
const LEFT_FOR_RESPONSES: usize = 64;
/// A request may go before one that is waiting if it is smaller by this factor.
const OVERTAKES: u32 = 16;
/// The most waiting requests that are tried in vain at one time.
const PASSED_OVER: usize = 16;
/// Memory is first kept for a client for this many `rto`, which leaves time for two more reminders.
const PATIENCE: u64 = 4;

/// A request that is still arriving. Its buffer is its slot's.
#[derive(Default)]
pub(super) struct Inbound {
    pub(super) size: u32,
    pub(super) received: Bitmap,
    pub(super) deadline: Option<Instant>,
    /// When the last new packet arrived; or before any, when the request came or got its memory.
    pub(super) progress: Instant,
    /// For how many nanoseconds memory is kept for the first packet. It doubles with each missed turn.
    patience: u64,
}

impl Inbound {
    /// When the request counts as stalled, if no packet comes and no handler holds it up again.
    fn stalls_at(&self, resumed: Instant, shared: &Shared) -> Instant {
        let wait = match self.received.is_empty() {
            true => self.patience.min(shared.timeouts.path),
            false => shared.timeouts.path,
        };
        self.progress.max(resumed).plus(wait)
    }
}

#[derive(Default)]
pub(super) struct Reassembly {
    /// The capacity of all unfinished requests' buffers.
    bytes: usize,
    /// The sessions with requests that wait for memory. Each gets it for one request in its turn.
    line: VecDeque<SessionId>,
    /// The size of the request at the head of the line, when it last found no room.
    head_size: u32,
    /// Whether a request has found no room since the stalled ones were last looked at.
    was_short: bool,
    /// Requests that had stopped arriving when they were last looked at.
    stalled: Vec<Ticket>,
    /// When a handler last returned that had held up every request for long. That is no stall.
    pub(super) resumed: Instant,
    #[expect(
        clippy::vec_box,
        reason = "slots hold these boxed, and they are for reuse"
    )]
    spares: Vec<Box<Inbound>>,
}

impl Reassembly {
    /// Whether a request of `size` bytes would fit if no other held memory.
    pub(super) fn could_hold(size: u32, shared: &Shared) -> bool {
        (size as usize).next_power_of_two() <= shared.config.reassembly_memory
            && shared.pool.spare_beside(size as usize).is_some()
    }

    /// A buffer for a new request, unless it must wait.
    pub(super) fn alloc_new(&self, size: u32, shared: &mut Shared) -> Option<MsgBuf> {
        (self.line.is_empty() || self.bytes == 0 || size <= self.head_size / OVERTAKES)
            .then(|| self.alloc(size, shared))?
    }

    fn alloc(&self, size: u32, shared: &mut Shared) -> Option<MsgBuf> {
        if self.bytes + (size as usize).next_power_of_two() > shared.config.reassembly_memory {
            return None;
        }
        let spare = (shared.pool.budget() / LEFT_FOR_RESPONSES)
            .min(shared.pool.spare_beside(size as usize).unwrap_or(0));
        shared.pool.alloc_leaving(size as usize, spare).ok()
    }

    /// Starts on the request of slot `index`: in `buffer`, or without one, in the line for memory.
    pub(super) fn start(
        &mut self,
        session: &mut Session,
        index: usize,
        size: u32,
        buffer: Option<MsgBuf>,
        shared: &mut Shared,
    ) {
        let (slot, packets) = (&mut session.slots[index], session.link.packets(size));
        let inbound = slot.inbound.insert(self.spares.pop().unwrap_or_default());
        inbound.size = size;
        inbound.deadline = None;
        inbound.progress = shared.now;
        inbound.patience = match session.link.has_reminders() {
            true => PATIENCE * shared.timeouts.rto,
            false => 2 * shared.timeouts.max_rto,
        };
        inbound.received.reset(packets);
        match buffer {
            Some(buffer) => self.give(session, index, buffer, shared),
            None if session.link.has_reminders() => self.join_line(session, size),
            None => self.was_short = true,
        }
    }

    fn join_line(&mut self, session: &mut Session, size: u32) {
        if self.line.is_empty() {
            self.head_size = size;
        }
        if !mem::replace(&mut session.is_in_line, true) {
            self.line.push_back(session.id);
        }
    }

    /// Looks for memory again, for a waiting request that is not in the line and has just sent a
    /// packet. If its client cannot be reminded, memory that was kept for it would lie idle until its
    /// next resend, so it joins the line only after long ill luck.
    pub(super) fn retry(&mut self, session: &mut Session, index: usize, shared: &mut Shared) {
        let Some(inbound) = &session.slots[index].inbound else {
            return;
        };
        let (size, waited) = (inbound.size, shared.now.since(inbound.progress));
        let may_join = session.link.has_reminders() || waited > shared.timeouts.path;
        // The memory source is user code, so it runs before anything changes.
        let buffer = self.alloc_new(size, shared);
        session.slots[index].stage = Stage::WaitingForMemory;
        match buffer {
            Some(buffer) => self.give(session, index, buffer, shared),
            None if may_join => self.join_line(session, size),
            None => self.was_short = true,
        }
    }

    fn give(&mut self, session: &mut Session, index: usize, buffer: MsgBuf, shared: &mut Shared) {
        let slot = &mut session.slots[index];
        self.bytes += buffer.capacity();
        slot.buffer = Some(buffer);
        slot.stage = Stage::Receiving;
        slot.inbound
            .iter_mut()
            .for_each(|inbound| inbound.progress = shared.now);
        self.watch(session, index, shared);
    }

    /// Ends a slot's reassembly, whole or not. The slot keeps the buffer.
    pub(super) fn finish(&mut self, slot: &mut Slot) {
        if let Some(inbound) = slot.inbound.take() {
            self.bytes -= slot.buffer.as_ref().map_or(0, MsgBuf::capacity);
            if self.spares.len() < SPARES {
                self.spares.push(inbound);
            }
        }
    }

    /// Notes that a request has stalled, or else has the timer look at it again when it could have.
    pub(super) fn watch(&mut self, session: &mut Session, index: usize, shared: &mut Shared) {
        let slot = &session.slots[index];
        let Some(inbound) = &slot.inbound else {
            return;
        };
        let stalls = inbound.stalls_at(self.resumed, shared);
        if stalls > shared.now {
            session.set_due(index, stalls.min(slot.due), shared);
        } else {
            self.stalled.push(session.ticket(index));
        }
    }
}

impl Server {
    pub(crate) fn reassembly_memory(&self) -> usize {
        self.reassembly.bytes
    }

    /// Whether some request waits for memory.
    #[inline]
    pub(crate) fn needs_memory(&self) -> bool {
        !self.reassembly.line.is_empty()
    }

    /// Gives memory to the requests that wait for it, in turn, while there is some. If any is
    /// short, requests that have stalled give theirs up.
    #[inline(never)]
    pub(crate) fn share_memory(&mut self, shared: &mut Shared) {
        let was_short = mem::take(&mut self.reassembly.was_short) | shared.pool.take_ran_out();
        let is_short = was_short || self.needs_memory();
        self.check_stalled(is_short, shared);
        let mut passed_over = 0;
        while let Some(&id) = self.reassembly.line.front() {
            let Some(session) = self.sessions.by_id(id) else {
                self.reassembly.line.pop_front();
                continue;
            };
            let waiting = session
                .slots
                .iter()
                .enumerate()
                .filter(|(_, slot)| slot.stage == Stage::WaitingForMemory);
            let waiting = waiting.filter_map(|(index, slot)| Some((index, slot.inbound.as_ref()?)));
            let Some((index, inbound)) = waiting.min_by_key(|(_, inbound)| inbound.progress) else {
                session.is_in_line = false;
                self.reassembly.line.pop_front();
                continue;
            };
            self.reassembly.head_size = inbound.size;
            let buffer = self.reassembly.alloc(inbound.size, shared);
            // The head waits for the requests that are arriving. With none, it may wait for ever.
            if buffer.is_none()
                && (self.reassembly.bytes != 0
                    || passed_over >= self.reassembly.line.len().min(PASSED_OVER))
            {
                return;
            }
            self.reassembly.line.rotate_left(1);
            let Some(buffer) = buffer else {
                passed_over += 1;
                continue;
            };
            session.slots[index].reminder_interval = shared.timeouts.rto / 2 + 1;
            session.remind(index, &mut self.ready, shared);
            self.reassembly.give(session, index, buffer, shared);
        }
    }

    /// Takes the memory of requests that are still stalled, if it `is_short`. Otherwise forgets those
    /// that have ended, once the list is long enough to pay for that.
    fn check_stalled(&mut self, is_short: bool, shared: &mut Shared) {
        if !is_short && self.reassembly.stalled.len() < self.reassembly.stalled.capacity() {
            return;
        }
        let stalled = mem::take(&mut self.reassembly.stalled);
        for &ticket in &stalled {
            let Some((session, index)) = self
                .sessions
                .at_stage(ticket, |stage| stage == Stage::Receiving)
            else {
                continue;
            };
            let slot = &mut session.slots[index];
            let resumed = self.reassembly.resumed;
            let is_evicted = |inbound: &&mut Box<Inbound>| {
                is_short && inbound.stalls_at(resumed, shared) <= shared.now
            };
            match slot.inbound.as_mut().filter(is_evicted) {
                None => self.reassembly.watch(session, index, shared),
                // None of it has come, so it loses only its turn.
                Some(inbound) if inbound.received.is_empty() => {
                    inbound.patience = inbound.patience.saturating_mul(2);
                    slot.stage = Stage::MissedItsTurn;
                    if let Some(buffer) = slot.buffer.take() {
                        self.reassembly.bytes -= buffer.capacity();
                        shared.pool.free(buffer);
                    }
                    session.remind(index, &mut self.ready, shared);
                }
                Some(_) => {
                    self.reassembly.finish(slot);
                    // A classic client would take a refusal for an empty response, so its call times out.
                    let failure = Failure::refused(Fault::NoRequestMemory);
                    match session.link.control {
                        true => session.fail(index, failure, &mut self.ready, shared),
                        false => slot.release(shared),
                    }
                }
            }
        }
        let kept = self.reassembly.stalled.len();
        self.reassembly.stalled.reserve(kept);
    }
}
