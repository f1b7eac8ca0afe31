//! One cache line that carries small packets both ways, for two peers that take turns.
//!
//! A packet in a ring crosses between the cores twice: the producer takes the cell from the core that
//! polls it, and that core takes it back. An answer that is written where its question came finds the
//! line already at hand.
//!
//! The shuttle stands in for the next cell of the sender's ring, and holds the stamp that the cell
//! would, so packets keep their order. Whoever last took a packet from it has the *turn* to write it.
//! It lies in the ring of the peer with the lower name, the *owner*, who starts by giving the turn to
//! the other, the *guest*. Release 0.1.0 neither gives nor takes a turn, so it is only ever sent
//! packets in cells.

use std::fs::File;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{hint, io, mem};

use super::memory::Shared;
use super::ring::{self, SHUTTLE_AT};
use super::socket::Name;

/// Two bits that a small packet leaves free in its stamp's length, which here say who wrote it.
const FROM_OWNER: u64 = 1 << 30;
const FROM_GUEST: u64 = 1 << 29;
/// The bits of a stamp that hold the packet's number.
const NUMBER: u64 = u16::MAX as u64;

/// The wait for an answer, in the CPU's pause instructions. It is fixed, since two sides that each
/// waited as long as the other took would keep lengthening their waits.
const PAUSES: u8 = 3;
/// How many answers are waited for, before one is looked for at once to see if there is still a need.
const WAITS: u8 = 64;

/// Whether the shuttle between these two lies in the ring of `side`.
pub(super) fn is_owner(side: Name, other: Name) -> bool {
    side.0 < other.0
}

pub(super) struct Shuttle {
    memory: Shared,
    /// What this side adds to a stamp, and what the peer does.
    ours: u64,
    theirs: u64,
    has_turn: bool,
    is_retired: bool,
    /// Whether a packet has gone since [`Shuttle::let_peer_answer`] last ran.
    has_just_sent: bool,
    waits_left: u8,
}

impl Shuttle {
    /// The shuttle in our own ring, which the peer has yet to be given.
    pub fn own(ring: &File) -> io::Result<Self> {
        let shuttle = Self::map(ring, FROM_OWNER, FROM_GUEST)?;
        shuttle.stamp().store(FROM_OWNER, Ordering::Relaxed);
        Ok(shuttle)
    }

    /// The shuttle in a peer's ring.
    pub fn join(ring: &File) -> io::Result<Self> {
        let mut shuttle = Self::map(ring, FROM_GUEST, FROM_OWNER)?;
        shuttle.has_turn = shuttle.stamp().load(Ordering::Relaxed) == FROM_OWNER;
        Ok(shuttle)
    }

    fn map(ring: &File, ours: u64, theirs: u64) -> io::Result<Self> {
        Ok(Self {
            memory: Shared::map(ring, ring::is_ring_length)?,
            ours,
            theirs,
            has_turn: false,
            is_retired: false,
            has_just_sent: false,
            waits_left: 0,
        })
    }

    #[inline]
    fn stamp(&self) -> &AtomicU64 {
        // SAFETY: `map` saw that the line is there.
        unsafe { self.memory.word(SHUTTLE_AT) }
    }

    /// Where the packet lies: in the rest of the line, as in a cell.
    #[inline]
    pub fn packet(&self) -> *mut u8 {
        self.memory.at(SHUTTLE_AT + size_of::<u64>())
    }

    #[inline]
    pub fn may_send(&self) -> bool {
        self.has_turn && !self.is_retired
    }

    /// Ends our sending for good. The peer has hung up, and if it comes back it will not look here.
    pub fn retire(&mut self) {
        self.is_retired = true;
    }

    /// Sends the packet that has been written, and the turn with it.
    #[inline]
    pub fn send(&mut self, stamp: u64) {
        self.stamp().store(stamp | self.ours, Ordering::Release);
        (self.has_turn, self.has_just_sent) = (false, true);
    }

    /// The stamp of the peer's packet, if one with this `number` is here.
    #[inline]
    pub fn peek(&self, number: u16) -> Option<u64> {
        if self.has_turn {
            return None;
        }
        let stamp = self.stamp().load(Ordering::Acquire) ^ self.theirs;
        (stamp & (FROM_OWNER | FROM_GUEST | NUMBER) == number.into()).then_some(stamp)
    }

    /// Takes the turn that came with the peer's packet. Copy the packet out before the next send.
    #[inline]
    pub fn take_turn(&mut self) {
        self.has_turn = true;
    }

    /// Puts off the first look for packet `number` after a send.
    ///
    /// A look between the peer's taking the line and its answering would pull the line back, and
    /// cost two more crossings. There is no wait while answers come before the next poll anyway.
    #[inline]
    pub fn let_peer_answer(&mut self, number: u16) {
        if !mem::take(&mut self.has_just_sent) {
            return;
        }
        if self.waits_left != 0 {
            self.waits_left -= 1;
            (0..PAUSES).for_each(|_| hint::spin_loop());
        } else if self.peek(number).is_none() {
            self.waits_left = WAITS;
        }
    }

    /// Leaves the line as an owner of release 0.1.0 would.
    #[cfg(test)]
    pub fn clear(self) {
        self.stamp().store(0, Ordering::Relaxed);
    }

    /// Notes that a packet has gone in a cell, so that the two sides are not simply taking turns.
    #[inline]
    pub fn stop_pausing(&mut self) {
        (self.waits_left, self.has_just_sent) = (0, false);
    }
}
