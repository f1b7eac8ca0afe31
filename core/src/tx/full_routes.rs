//! Routes whose peers have no room, kept apart so that they delay no other.

use alloc::collections::btree_map::Entry;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;

use crate::identity::SessionId;
use crate::time::Instant;
use crate::transport::{RouteId, Segment, Transport, TxPacket};

/// A route is tried at every poll until its peer has taken nothing for this many nanoseconds.
const EAGER: u64 = 200_000;
/// After that it is tried at intervals that grow to this, so that its endpoint can sleep.
const MAX_INTERVAL: u64 = 10_000_000;

/// Copies of datagrams, and whether each is ECN-capable.
type Datagrams = VecDeque<(Vec<u8>, bool)>;

struct FullRoute {
    /// What the transport refused, which is one batch at most.
    datagrams: Datagrams,
    /// The sessions that have more to send.
    waiting: Vec<SessionId>,
    /// When the peer last took a packet.
    progress: Instant,
    retry: Instant,
}

pub(super) struct FullRoutes {
    routes: BTreeMap<u32, FullRoute>,
    /// One bit for each route, by its number modulo 64.
    filter: u64,
    next_retry: Instant,
}

impl FullRoutes {
    pub(super) fn new() -> Self {
        Self {
            routes: BTreeMap::new(),
            filter: 0,
            next_retry: Instant::NEVER,
        }
    }

    /// False for most routes that are not full.
    #[inline(always)]
    pub(super) fn may_contain(&self, route: RouteId) -> bool {
        self.filter >> (route.0 % 64) & 1 != 0
    }

    #[inline(always)]
    pub(super) fn contains(&self, route: RouteId) -> bool {
        self.may_contain(route) && self.look_up(route)
    }

    #[cold]
    #[inline(never)]
    fn look_up(&self, route: RouteId) -> bool {
        self.routes.contains_key(&route.0)
    }

    #[inline]
    pub(super) fn next_retry(&self) -> Instant {
        self.next_retry
    }

    /// # Safety
    ///
    /// The segments of `datagram` are readable.
    pub(super) unsafe fn set_aside(&mut self, datagram: &TxPacket, now: Instant) {
        let route = self.routes.entry(datagram.route.0).or_insert(FullRoute {
            datagrams: VecDeque::new(),
            waiting: Vec::new(),
            progress: now,
            retry: now,
        });
        // SAFETY: the caller says that they are readable.
        let bytes = unsafe { [datagram.head.bytes(), datagram.body.bytes()] }.concat();
        route.datagrams.push_back((bytes, datagram.ecn_capable));
        self.filter |= 1 << (datagram.route.0 % 64);
        self.next_retry = now;
    }

    #[cold]
    pub(super) fn add_waiter(&mut self, route: RouteId, session: SessionId) -> bool {
        let route = self.routes.get_mut(&route.0);
        route.map(|route| route.waiting.push(session)).is_some()
    }

    /// Forgets a route, and returns how many datagrams it held.
    pub(super) fn remove(&mut self, route: RouteId) -> u64 {
        let route = self.routes.remove(&route.0);
        route.map_or(0, |route| route.datagrams.len() as u64)
    }

    /// Gives up the datagrams of a route if they `fit`, and adds its sessions to `woken`.
    pub(super) fn take(
        &mut self,
        route: RouteId,
        fit: impl FnOnce(&Datagrams) -> bool,
        woken: &mut Vec<SessionId>,
    ) -> Datagrams {
        match self.routes.entry(route.0) {
            Entry::Occupied(mut entry) if fit(&entry.get().datagrams) => {
                woken.append(&mut entry.get_mut().waiting);
                entry.remove().datagrams
            }
            _ => Datagrams::new(),
        }
    }

    /// Offers their datagrams again for the routes that are due, and returns how many were taken.
    /// Adds to `cleared` the routes that now wait only for room that all routes share.
    ///
    /// # Safety
    ///
    /// The routes are open, and are those of `transport`.
    pub(super) unsafe fn retry(
        &mut self,
        transport: &mut impl Transport,
        now: Instant,
        woken: &mut Vec<SessionId>,
        cleared: &mut Vec<RouteId>,
    ) -> u64 {
        let (mut sent, mut next_retry, mut filter) = (0, Instant::NEVER, 0);
        self.routes.retain(|&id, route| {
            while let Some((bytes, ecn_capable)) =
                route.datagrams.front().filter(|_| route.retry <= now)
            {
                let mut datagram =
                    TxPacket::new(RouteId(id), Segment::new(bytes, None), Segment::EMPTY);
                datagram.ecn_capable = *ecn_capable;
                // SAFETY: the route is open, it allowed this length before, and the copy is ours.
                if unsafe { transport.transmit(&[datagram]) } == 0 {
                    if !transport.is_route_full(RouteId(id)) {
                        cleared.push(RouteId(id));
                    }
                    let stalled = now.since(route.progress).saturating_sub(EAGER);
                    route.retry = now.plus((stalled / 4).min(MAX_INTERVAL));
                    break;
                }
                route.datagrams.pop_front();
                route.progress = now;
                sent += 1;
            }
            if route.datagrams.is_empty() {
                woken.append(&mut route.waiting);
                return false;
            }
            next_retry = next_retry.min(route.retry);
            filter |= 1 << (id % 64);
            true
        });
        self.next_retry = next_retry;
        self.filter = filter;
        sent
    }
}
