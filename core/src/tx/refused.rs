//! What becomes of the packets that a transport does not take.

use alloc::vec::Vec;
use core::ptr;

use super::{ARENA, MAX_DATAGRAMS, MAX_ROOM, MIN_ROOM, TxBatch, segment};
use crate::identity::SessionId;
use crate::time::Instant;
use crate::transport::{RouteId, Segment, Transport, TxPacket};

impl TxBatch {
    /// Keeps all but the first `taken` datagrams. If only their route is full they are set aside,
    /// and the others go on. Otherwise the batch has no room until the transport has taken them.
    ///
    /// # Safety
    ///
    /// As for [`transmit`](Self::transmit).
    #[cold]
    pub(super) unsafe fn keep_refused(
        &mut self,
        transport: &mut impl Transport,
        mut taken: usize,
        now: Instant,
    ) {
        self.room = (self.room / 2).max(MIN_ROOM);
        while taken < self.len.into() {
            self.sent += taken as u64;
            self.datagrams.copy_within(taken..self.len.into(), 0);
            self.len -= taken as u8;
            let route = self.datagrams[0].route;
            if !transport.is_route_full(route) {
                self.detach();
                self.end = 0;
                return;
            }
            self.remove_route(route, |batch, datagram| {
                // SAFETY: the segments of a datagram in the batch are valid until the round ends.
                unsafe { batch.full_routes.set_aside(datagram, now) };
            });
            // SAFETY: these are some of the packets that our caller has just offered.
            taken = unsafe { transport.transmit(&self.datagrams[..self.len.into()]) };
        }
        self.sent += u64::from(self.len);
        self.clear();
    }

    fn remove_route(&mut self, route: RouteId, mut removed: impl FnMut(&mut Self, &TxPacket)) {
        self.close_datagram();
        for index in 0..core::mem::take(&mut self.len) {
            let datagram = self.datagrams[usize::from(index)];
            if datagram.route == route {
                removed(self, &datagram);
            } else {
                self.datagrams[usize::from(self.len)] = datagram;
                self.len += 1;
            }
        }
    }

    /// Replaces each packet that points into a message buffer by a copy, so that the buffer can
    /// change or be freed.
    #[cold]
    pub(crate) fn detach(&mut self) {
        self.close_datagram();
        self.round = self.round.wrapping_add(1);

        for datagram in &mut self.datagrams[..self.len.into()] {
            let (head, body, size) = (datagram.head, datagram.body, datagram.size());
            if self.arena.holds(datagram) {
                continue;
            }
            assert!(self.used + size <= ARENA, "`data` keeps room for a copy");
            let at = self.arena.at(self.used);
            // SAFETY: the segments are valid until the round ends, which is now, and the copy goes
            // to a part of the arena that nothing uses.
            unsafe {
                ptr::copy_nonoverlapping(head.start, at, head.len());
                ptr::copy_nonoverlapping(body.start, at.add(head.len()), body.len());
            }
            datagram.head = segment(at, size, None);
            datagram.body = Segment::EMPTY;
            self.used += size;
        }
    }

    /// Discards the datagrams of a route whose last session has ended, and counts them.
    pub(crate) fn purge(&mut self, route: RouteId) -> u64 {
        let mut count = self.full_routes.remove(route);
        self.remove_route(route, |_, _| count += 1);
        if self.is_empty() {
            self.clear();
        }
        count
    }

    /// Whether the transport has refused packets, and has not taken several full batches since.
    pub(crate) fn was_refused_lately(&self) -> bool {
        self.room < MAX_ROOM
    }

    /// If `route` is full, notes that `session` wants to hear when it has room, and says so.
    #[inline]
    pub(crate) fn wait_if_full(&mut self, route: RouteId, session: SessionId) -> bool {
        self.full_routes.contains(route) && self.full_routes.add_waiter(route, session)
    }

    /// When the packets of some full route should be offered again.
    #[inline]
    pub(crate) fn next_retry(&self) -> Instant {
        self.full_routes.next_retry()
    }

    /// Offers again what was set aside, and adds to `woken` the sessions whose routes have room.
    ///
    /// # Safety
    ///
    /// As for [`transmit`](Self::transmit).
    pub(crate) unsafe fn retry(
        &mut self,
        transport: &mut impl Transport,
        now: Instant,
        woken: &mut Vec<SessionId>,
    ) {
        let mut cleared = Vec::new();
        // SAFETY: what was set aside came from this batch.
        self.sent += unsafe { self.full_routes.retry(transport, now, woken, &mut cleared) };
        for route in cleared {
            self.take_back(route, woken);
        }
    }

    /// Returns to the batch what was set aside for a route that is no longer full, if it fits.
    /// Otherwise other routes could keep the transport full, and this one would never have a turn.
    fn take_back(&mut self, route: RouteId, woken: &mut Vec<SessionId>) {
        self.detach();
        let (places, bytes) = (usize::from(MAX_DATAGRAMS - self.len), ARENA - self.used);
        let datagrams = self.full_routes.take(
            route,
            |all| {
                all.len() <= places && all.iter().map(|copy| copy.0.len()).sum::<usize>() <= bytes
            },
            woken,
        );
        for (copy, ecn_capable) in datagrams {
            let at = self.arena.at(self.used);
            // SAFETY: the copies fit in the part of the arena that nothing uses, and after `detach`
            // no packet needs that part for a copy of its own.
            unsafe { ptr::copy_nonoverlapping(copy.as_ptr(), at, copy.len()) };
            let mut datagram = TxPacket::new(route, segment(at, copy.len(), None), Segment::EMPTY);
            datagram.ecn_capable = ecn_capable;
            self.datagrams[usize::from(self.len)] = datagram;
            self.len += 1;
            self.used += copy.len();
            self.end = 0;
        }
    }
}
