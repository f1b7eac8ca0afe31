//! A ring of packets from one producer to one consumer, neither of which trusts the other.
//!
//! Each packet has a *cell*, one cache line, whose first word says that it is there. A small
//! packet lies in the rest of the cell, so that line is all that moves between the cores. A larger
//! one lies in the *data* area. There is no shared head index, and the producer looks at the
//! consumer's progress only when the ring seems full.
//!
//! Every offset is masked or bounded here, so whatever the other side writes can garble only the
//! packets between the two.

use std::fs::File;
use std::io;
use std::ops::RangeInclusive;
use std::ptr;
use std::sync::atomic::{AtomicU64, Ordering};

use erpc_net_core::transport::TxPacket;

use super::memory::{self, Shared};
use super::shuttle::Shuttle;

pub(super) const MAX_PACKET: usize = 32 << 10;
/// The sizes that the data area may have, if they are powers of two.
pub(super) const SIZES: RangeInclusive<usize> = 64 << 10..=64 << 20;
pub(super) const CELLS: usize = 512;
pub(super) const LINE: usize = 64;
/// The largest packet that fits in its cell.
pub(super) const INLINE: usize = LINE - size_of::<Stamp>();

// The consumer's two words lie two lines apart, since CPUs fetch lines in pairs.
/// The stamp of the last packet consumed.
const CONSUMED_AT: usize = 0;
/// The line of the [`Shuttle`], if this ring has it.
pub(super) const SHUTTLE_AT: usize = LINE;
/// Zero while the consumer polls this ring; otherwise how to get its attention.
const PARKED_AT: usize = 2 * LINE;
const CELLS_AT: usize = 4 * LINE;
const DATA_AT: usize = CELLS_AT + CELLS * LINE;
/// All but the data area. A packet never wraps: it runs on into spare room after the end.
const OVERHEAD: usize = DATA_AT + MAX_PACKET;

/// The first word of a cell: from bit 0, the packet's number (16 bits, counted from 1), its length
/// (16), and the bytes of data area used before it (32). The counts wrap.
#[derive(Clone, Copy)]
struct Stamp(u64);

impl Stamp {
    #[inline]
    fn new(number: u16, len: u16, position: u32) -> Self {
        Self(u64::from(number) | u64::from(len) << 16 | u64::from(position) << 32)
    }

    #[inline]
    fn number(self) -> u16 {
        self.0 as u16
    }

    #[inline]
    fn next_number(self) -> u16 {
        self.number().wrapping_add(1)
    }

    #[inline]
    fn len(self) -> usize {
        usize::from((self.0 >> 16) as u16)
    }

    #[inline]
    fn position(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// The position of the next packet.
    #[inline]
    fn end(self) -> u32 {
        match self.len() {
            ..=INLINE => self.position(),
            len => self
                .position()
                .wrapping_add(len.next_multiple_of(LINE) as u32),
        }
    }
}

#[inline]
pub(super) fn cell_at(number: u16) -> usize {
    CELLS_AT + usize::from(number) % CELLS * LINE
}

/// Whether a ring's file may be `len` bytes long.
pub(super) fn is_ring_length(len: usize) -> bool {
    let fits = |size: usize| size.is_power_of_two() && SIZES.contains(&size);
    len.checked_sub(OVERHEAD).is_some_and(fits)
}

struct Ring {
    memory: Shared,
    /// The size of the data area, less one.
    mask: u32,
}

impl Ring {
    fn map(file: &File) -> io::Result<Self> {
        let memory = Shared::map(file, is_ring_length)?;
        let mask = (memory.len() - OVERHEAD - 1) as u32;
        Ok(Self { memory, mask })
    }

    #[inline]
    fn consumed(&self) -> &AtomicU64 {
        // SAFETY: `map` saw that everything before the data area is there.
        unsafe { self.memory.word(CONSUMED_AT) }
    }

    #[inline]
    fn parked(&self) -> &AtomicU64 {
        // SAFETY: `map` saw that everything before the data area is there.
        unsafe { self.memory.word(PARKED_AT) }
    }

    #[inline]
    fn stamp(&self, number: u16) -> &AtomicU64 {
        // SAFETY: any number names one of the cells, which lie before the data area.
        unsafe { self.memory.word(cell_at(number)) }
    }

    /// Where a packet lies. For any stamp, [`INLINE`] bytes are mapped there, and so is its
    /// length up to [`MAX_PACKET`].
    #[inline]
    fn packet(&self, stamp: Stamp) -> *mut u8 {
        self.memory.at(match stamp.len() {
            ..=INLINE => cell_at(stamp.number()) + size_of::<Stamp>(),
            _ => DATA_AT + (stamp.position() & self.mask) as usize,
        })
    }
}

pub(super) struct Producer {
    ring: Ring,
    /// Whole stamps, because the compiler may load a 16-bit field as 32 bits. Such a load cannot be
    /// served from the store before it, and would wait for each packet's cache miss in turn.
    last: Stamp,
    /// The last packet consumed, when we last looked.
    consumed: Stamp,
    /// Whether the consumer has been seen to take a packet, and so has not refused this ring.
    is_read: bool,
}

impl Producer {
    /// Makes a ring with a data area of `size` bytes, and the file to give to its consumer.
    pub fn new(size: usize) -> io::Result<(Self, File)> {
        let file = memory::sealed_file(c"erpc-ring", OVERHEAD + size)?;
        let producer = Self {
            ring: Ring::map(&file)?,
            last: Stamp(0),
            consumed: Stamp(0),
            is_read: false,
        };
        Ok((producer, file))
    }

    /// Adds a packet, unless the ring is full. It goes by the `shuttle` if it can.
    ///
    /// # Safety
    ///
    /// The segments are readable, and no longer than [`MAX_PACKET`] together.
    #[inline]
    pub unsafe fn push(&mut self, packet: &TxPacket, shuttle: Option<&mut Shuttle>) -> bool {
        let (head, body) = (&packet.head, &packet.body);
        debug_assert!(packet.size() <= MAX_PACKET);
        let stamp = Stamp::new(
            self.last.next_number(),
            packet.size() as u16,
            self.last.end(),
        );
        if !self.has_room(stamp) {
            self.look_at_consumer();
            if !self.has_room(stamp) {
                return false;
            }
        }
        // A ring that is refused is replaced, and no packet of it must be left in the shuttle then.
        let shuttle =
            shuttle.filter(|shuttle| shuttle.may_send() && stamp.len() <= INLINE && self.is_read);
        let place = match &shuttle {
            Some(shuttle) => shuttle.packet(),
            None => self.ring.packet(stamp),
        };
        // SAFETY: a packet of this length fits at `place`, and no segment lies in a ring.
        unsafe {
            head.copy_to(place);
            if !body.is_empty() {
                ptr::copy_nonoverlapping(body.as_ptr(), place.add(head.len()), body.len());
            }
        }
        match shuttle {
            Some(shuttle) => shuttle.send(stamp.0),
            None => self
                .ring
                .stamp(stamp.number())
                .store(stamp.0, Ordering::Release),
        }
        self.last = stamp;
        true
    }

    #[inline]
    fn has_room(&self, stamp: Stamp) -> bool {
        usize::from(stamp.number().wrapping_sub(self.consumed.number())) <= CELLS
            && stamp.end().wrapping_sub(self.consumed.end()) <= self.ring.mask + 1
    }

    fn look_at_consumer(&mut self) {
        let stamp = Stamp(self.ring.consumed().load(Ordering::Acquire));
        // Otherwise it is no news, and may be from before a rewind.
        if stamp.number() != self.consumed.number() {
            (self.consumed, self.is_read) = (stamp, true);
        }
    }

    /// If the ring is empty, says so and goes back to the front of the data area, so that light
    /// traffic never brings the rest of it into memory.
    pub fn rewind_if_empty(&mut self) -> bool {
        let empty = self.is_consumed(self.last());
        if empty {
            let front = self.last.end().wrapping_add(self.ring.mask) & !self.ring.mask;
            self.last = Stamp::new(self.last(), 0, front);
            self.consumed = self.last;
        }
        empty
    }

    /// The number of the last packet added.
    pub fn last(&self) -> u16 {
        self.last.number()
    }

    /// Whether the consumer has taken the recent packet with this number.
    pub fn is_consumed(&mut self, number: u16) -> bool {
        self.look_at_consumer();
        self.last.number().wrapping_sub(self.consumed.number())
            <= self.last.number().wrapping_sub(number)
    }

    /// What the consumer last gave to [`Consumer::set_parked`].
    #[inline]
    pub fn parked(&self) -> u64 {
        self.ring.parked().load(Ordering::Relaxed)
    }
}

pub(super) struct Consumer {
    ring: Ring,
    /// The number of the packet to come, in the low 16 bits.
    next: u64,
}

impl Consumer {
    /// Maps a peer's ring, if the file is one and is safe to map.
    pub fn new(file: &File) -> io::Result<Self> {
        Ring::map(file).map(|ring| Self { ring, next: 1 })
    }

    /// The number of the packet to come.
    #[inline]
    pub fn next(&self) -> u16 {
        self.next as u16
    }

    #[inline]
    fn peek(&self) -> Option<Stamp> {
        let stamp = Stamp(self.ring.stamp(self.next()).load(Ordering::Acquire));
        (stamp.number() == self.next()).then_some(stamp)
    }

    #[inline]
    pub fn is_ready(&self, shuttle: Option<&Shuttle>) -> bool {
        self.peek().is_some() || shuttle.is_some_and(|shuttle| shuttle.peek(self.next()).is_some())
    }

    /// Copies the next packet to the front of `room`, and returns its length: zero for a packet
    /// that is empty or does not fit.
    #[inline]
    pub fn pop(&mut self, room: &mut [u8], shuttle: Option<&mut Shuttle>) -> Option<usize> {
        let (stamp, from, longest) = match self.peek() {
            Some(stamp) => (stamp, self.ring.packet(stamp), MAX_PACKET),
            None => {
                let shuttle = shuttle?;
                let stamp = Stamp(shuttle.peek(self.next())?);
                shuttle.take_turn();
                // Otherwise the cell's old stamp would pass for new once the numbers have wrapped.
                self.ring
                    .stamp(stamp.number())
                    .store(stamp.0, Ordering::Relaxed);
                (stamp, shuttle.packet(), INLINE)
            }
        };
        let (mut len, to) = (stamp.len(), room.as_mut_ptr());
        // SAFETY: each copy is within `room`, and within what is mapped at `from`: `INLINE` bytes in
        // the shuttle, and in the ring what `Ring::packet` says. A peer that
        // writes meanwhile changes only which bytes we get: the release store below keeps the
        // compiler from putting off the reads, so only our copy is ever looked at.
        unsafe {
            if len <= INLINE && INLINE <= room.len() {
                // As words, since the compiler would merge a `memcpy` with the call below.
                for at in [0, 16, 32, INLINE - 16] {
                    let word = from.add(at).cast::<u128>().read_unaligned();
                    to.add(at).cast::<u128>().write_unaligned(word);
                }
            } else if len <= room.len().min(longest) {
                ptr::copy_nonoverlapping(from, to, len);
            } else {
                len = 0;
            }
        }
        self.ring.consumed().store(stamp.0, Ordering::Release);
        self.next += 1;
        Some(len)
    }

    /// Tells the producer that we poll this ring (zero), or else how to get our attention.
    pub fn set_parked(&self, ticket: u64) {
        self.ring.parked().store(ticket, Ordering::Relaxed);
    }
}
