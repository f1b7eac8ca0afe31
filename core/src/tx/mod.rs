//! The batch of packets for the transport's next `transmit`.
//!
//! The batch has a fixed amount of room, and packets are made only while some is left. What the
//! transport refuses stays here and is offered again, so no packet is dropped by its sender.
//!
//! A small packet is copied into the batch's arena, where those for one peer share a datagram. A
//! larger one points into its message buffer. Such pointers never outlast
//! [`transmit`](TxBatch::transmit), which copies what the transport does not take.

mod amend;
mod full_routes;
mod refused;

use alloc::boxed::Box;
use alloc::vec;
use core::hint::cold_path;
use core::ops::Range;
use core::ptr::NonNull;
use core::slice;

use self::full_routes::FullRoutes;
use crate::hint::expect;
use crate::memory::{View, copy};
use crate::session::Link;
use crate::time::Instant;
use crate::timers::Timers;
use crate::transport::{MemoryKey, RouteId, Segment, Transport, TxPacket};
use crate::wire::header::{HEADER, Header, PADDING};

/// The bounds on the bytes in a batch. It shrinks while the transport refuses packets.
const MIN_ROOM: usize = 16 << 10;
const MAX_ROOM: usize = 256 << 10;
/// A datagram may start while any room is left, and the arena must hold a copy of every packet.
const ARENA: usize = MAX_ROOM + 2 * HEADER + MAX_COPY;
/// No packet has more data.
const MAX_COPY: usize = u16::MAX as usize;
const MAX_DATAGRAMS: u8 = u8::MAX;

/// Room for a packet's header and its data.
type Blank<'a> = (&'a mut [u8; HEADER], &'a mut [u8]);

/// Bytes that packets point into, kept as a raw pointer so that those stay valid.
struct Arena(NonNull<[u8]>);

impl Arena {
    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.cast::<u8>().as_ptr().wrapping_add(offset)
    }

    /// Whether all of a datagram is a copy in here.
    fn holds(&self, datagram: &TxPacket) -> bool {
        let bytes = self.at(0).cast_const()..self.at(ARENA).cast_const();
        datagram.body.is_empty() && bytes.contains(&datagram.head.start)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: `TxBatch::new` leaked this box, and the packets that point into it go with it.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

pub(crate) struct TxBatch {
    arena: Arena,
    /// Bytes of the arena in use.
    used: usize,
    /// There is room while `used` is below this. It falls by the size of each packet that points
    /// into a message buffer, which keeps space in the arena for a copy.
    end: usize,
    /// Where `end` starts in an empty batch.
    room: usize,
    /// The last datagram may grow to this offset in the arena; 0 if it may not grow.
    open_end: usize,
    /// The [`Link::packing_key`] of the links that may add to it.
    open_key: u64,
    /// Where its first packet ends.
    first_end: usize,
    len: u8,
    /// Whether the transport must be flushed after the next transmit (paper §4.2.2).
    needs_flush: bool,
    /// Counts the times that the batch has let go of all message buffers.
    round: u32,
    sent: u64,
    full_routes: FullRoutes,
    datagrams: [TxPacket; MAX_DATAGRAMS as usize + 1],
}

impl TxBatch {
    pub(crate) fn new() -> Self {
        Self {
            arena: Arena(NonNull::from(Box::leak(vec![0; ARENA].into_boxed_slice()))),
            used: 0,
            end: MAX_ROOM,
            room: MAX_ROOM,
            open_end: 0,
            open_key: 0,
            first_end: 0,
            len: 0,
            needs_flush: false,
            round: 1,
            sent: 0,
            full_routes: FullRoutes::new(),
            datagrams: [TxPacket::new(RouteId(0), Segment::EMPTY, Segment::EMPTY); _],
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many datagrams the transport has taken.
    #[inline]
    pub(crate) fn sent(&self) -> u64 {
        self.sent
    }

    /// Changes whenever the batch stops pointing into message buffers.
    #[inline]
    pub(crate) fn round(&self) -> u32 {
        self.round
    }

    /// Has the transport flushed after the next transmit, because the batch holds a second copy of
    /// a packet. The answer to the first copy can free the buffer while a NIC reads the second.
    #[inline]
    pub(crate) fn flush_after_transmit(&mut self) {
        self.needs_flush = true;
    }

    /// Whether another datagram can start, on a route that is not full.
    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        self.used < self.end && self.len != MAX_DATAGRAMS
    }

    #[inline]
    fn has_room_on(&self, link: &Link) -> bool {
        self.has_room() && !self.full_routes.contains(link.route)
    }

    /// How many full packets of `link` are sure to fit.
    #[inline]
    pub(crate) fn room_for(&self, link: &Link) -> u32 {
        if !self.has_room_on(link) {
            return 0;
        }
        let packets = ((self.end - self.used) as u32).div_ceil(link.terms.packet + HEADER as u32);
        packets.min((MAX_DATAGRAMS - self.len).into())
    }

    /// Adds a packet that has no data. Says whether there was room.
    #[inline]
    #[must_use]
    pub(crate) fn control(&mut self, link: &Link, header: Header) -> bool {
        self.copy(link, header, if link.is_classic() { &PADDING } else { &[] })
    }

    /// Adds a copy of a packet that is a whole message. Says whether there was room.
    #[must_use]
    pub(crate) fn copy(&mut self, link: &Link, header: Header, data: &[u8]) -> bool {
        if self.full_routes.contains(link.route) {
            return false;
        }
        let Some((front, room)) = self.add_unless(link, data.len(), |_| false) else {
            return false;
        };
        header.write(front);
        copy(room, data);
        true
    }

    /// Adds a packet that is a whole message, and returns the room for its header and `len` bytes
    /// of data, which the caller must fill. It calls nothing, and so may also fail while another route is full.
    #[inline(always)]
    #[must_use]
    pub(crate) fn add_quickly(&mut self, link: &Link, len: usize) -> Option<Blank<'_>> {
        self.add_unless(link, len, |batch| batch.full_routes.may_contain(link.route))
    }

    #[inline(always)]
    fn add_unless(
        &mut self,
        link: &Link,
        len: usize,
        is_full: impl FnOnce(&Self) -> bool,
    ) -> Option<Blank<'_>> {
        if len > MAX_COPY {
            return None;
        }
        if self.open_key != link.packing_key || self.used + HEADER + len > self.open_end {
            expect(self.used < self.end)?;
            expect(!is_full(self))?;
            expect(self.len != MAX_DATAGRAMS)?;
            self.open(link, HEADER + len);
        }
        let start = self.used;
        self.used += HEADER + len;
        // SAFETY: these bytes lie in the open datagram, or are those that `open` made room for, inside
        // the arena, all of which is initialised. Nothing else refers to them while `self` is borrowed.
        unsafe {
            let at = self.arena.0.cast::<u8>().add(start);
            Some((
                at.cast().as_mut(),
                slice::from_raw_parts_mut(at.add(HEADER).as_ptr(), len),
            ))
        }
    }

    /// Starts a datagram whose first packet has `len` bytes, behind room for a batch header.
    #[inline(always)]
    fn open(&mut self, link: &Link, len: usize) {
        self.close_datagram();
        if link.packing_limit != 0 {
            self.open_end = self.used + usize::from(link.packing_limit);
            self.open_key = link.packing_key;
            self.used += HEADER;
            self.first_end = self.used + len;
        }
        self.push(
            link,
            segment(self.arena.at(self.used), len, None),
            Segment::EMPTY,
        );
    }

    /// Ends the open datagram. If it holds several packets, it gets its batch header.
    #[inline(always)]
    fn close_datagram(&mut self) {
        if self.open_end == 0 {
            return;
        }
        self.open_end = 0;
        if self.used > self.first_end {
            let datagram = &mut self.datagrams[usize::from(self.len.wrapping_sub(1))];
            let len = datagram.head.len() + self.used - self.first_end;
            let start = self.arena.at(self.used - len - HEADER);
            // SAFETY: `open` left this room in the arena.
            unsafe { Header::batch(len).write(&mut *start.cast()) };
            datagram.head = segment(start, HEADER + len, None);
        }
    }

    #[inline(always)]
    fn push(&mut self, link: &Link, head: Segment, body: Segment) {
        let index = usize::from(self.len);
        self.len += 1;
        let mut datagram = TxPacket::new(link.route, head, body);
        datagram.ecn_capable = link.ecn;
        datagram.markable = link.control;
        self.datagrams[index] = datagram;
    }

    /// Adds packet `index` of a message, for which [`room_for`](Self::room_for) has promised room,
    /// and returns its length.
    ///
    /// # Safety
    ///
    /// `key` is that of `view`. The view stays valid until the [`round`](Self::round) changes and,
    /// if it has a key, until the peer has answered the packet or the transport has been flushed.
    #[inline]
    pub(crate) unsafe fn data(
        &mut self,
        link: &Link,
        header: Header,
        (view, key): (View, Option<MemoryKey>),
        index: u32,
    ) -> u32 {
        assert!(self.has_room(), "a packet was made without room for it");
        if link.is_short(view.len as usize) {
            // SAFETY: the caller says that the view is valid.
            let _ = self.copy(link, header, unsafe { view.bytes() });
            return HEADER as u32 + view.len;
        }
        let offset = index as usize * link.data_per_packet as usize;
        let left = (view.len as usize)
            .checked_sub(offset)
            .filter(|&left| left != 0);
        let len = left
            .expect("a message has no such packet")
            .min(link.data_per_packet as usize);
        // SAFETY: there is room, the bytes lie in the view, and the caller vouches for the rest.
        unsafe { self.point_at(link, header, (view, key), index, offset..offset + len) };
        (HEADER + len) as u32
    }

    /// Adds a message that has one packet and is not short. Like [`add_quickly`](Self::add_quickly),
    /// it may fail while another route is full.
    ///
    /// # Safety
    ///
    /// As for [`data`](Self::data).
    #[inline(always)]
    #[must_use]
    pub(crate) unsafe fn whole(
        &mut self,
        link: &Link,
        header: Header,
        message: (View, Option<MemoryKey>),
    ) -> bool {
        let len = message.0.len as usize;
        let fits =
            link.is_single(len) && self.has_room() && !self.full_routes.may_contain(link.route);
        if fits {
            // SAFETY: there is room, and the caller vouches for the message.
            unsafe { self.point_at(link, header, message, 0, 0..len) };
        }
        fits
    }

    /// Adds packet `index` of a message, which holds these `bytes` of it.
    ///
    /// # Safety
    ///
    /// As for [`data`](Self::data). There is room, and the bytes lie in the view and fit a packet.
    #[inline(always)]
    unsafe fn point_at(
        &mut self,
        link: &Link,
        header: Header,
        (view, key): (View, Option<MemoryKey>),
        index: u32,
        bytes: Range<usize>,
    ) {
        self.close_datagram();
        let (offset, len) = (bytes.start, bytes.end - bytes.start);
        let body = segment(view.data.wrapping_add(offset), len, key);
        let (head, body) = match view.header(index, key) {
            Some(at) if index == 0 => (segment(at, HEADER + len, key), Segment::EMPTY),
            Some(at) => (segment(at, HEADER, key), body),
            None => {
                self.used += HEADER;
                (
                    segment(self.arena.at(self.used - HEADER), HEADER, None),
                    body,
                )
            }
        };
        // SAFETY: the head is the packet's own header room, in a buffer that the library holds
        // alone, or new room in the arena.
        unsafe { header.write(&mut *head.start.cast_mut().cast()) };
        self.end = self.end.saturating_sub(HEADER + len);
        self.push(link, head, body);
    }

    /// Offers the batch to the transport. If that does not take all, `timers` get the time to retry.
    ///
    /// # Safety
    ///
    /// The routes and keys in the batch are those of `transport`.
    #[inline(always)]
    pub(crate) unsafe fn transmit(
        &mut self,
        transport: &mut impl Transport,
        now: &Instant,
        timers: &mut Timers,
    ) {
        if self.used > self.first_end {
            self.close_datagram();
        }
        self.open_end = 0;
        let count = self.len.into();
        // SAFETY: routes close only after `purge`, links size packets to their routes, and the
        // callers of `data` keep segments valid until the round ends below.
        let taken = unsafe { transport.transmit(&self.datagrams[..count]) };
        if taken >= count {
            self.sent += count as u64;
            self.clear();
        } else {
            cold_path();
            // SAFETY: the transport is the same.
            unsafe { self.keep_refused(transport, taken, *now) };
            timers.wake_by(self.next_retry());
        }
        if self.needs_flush {
            cold_path();
            transport.flush();
            self.needs_flush = false;
        }
    }

    #[inline]
    fn clear(&mut self) {
        self.len = 0;
        self.used = 0;
        self.end = self.room;
        self.round = self.round.wrapping_add(1);
    }

    /// Makes an empty batch larger, since the transport took all of a full one.
    pub(crate) fn widen(&mut self) {
        self.room = (2 * self.room).min(MAX_ROOM);
        self.end = self.room;
    }
}

#[inline]
fn segment(start: *const u8, len: usize, key: Option<MemoryKey>) -> Segment {
    Segment {
        start,
        len: len as u32,
        key,
    }
}
