//! The simulated transport. It panics when the engine breaks a promise of the `Transport` trait.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::transport::{
    EthernetInfo, Fabric, MemoryKey, Offer, Path, Properties, Route, RouteError, RouteId,
    RoutingInfo, RxPacket, Segment, Source, Transport, TxPacket,
};

use crate::queues::{Fingerprint, Queued, Refused, RouteQueue, TxQueue};
use crate::{Cpu, Datagram, HostConfig, Link, Rng, nanos};

/// The engine may rewrite a packet's header for a resend while the first copy is still queued.
const HEADER: usize = 14;

/// A packet that the NIC has yet to read.
struct Posted {
    read_at: u64,
    /// What the segments held when they were posted.
    queued: Queued,
    segments: [Segment; 2],
}

/// The queues that a transport shares with its host.
pub(crate) struct Nic {
    pub(crate) rx: VecDeque<Queued>,
    /// Datagrams for the wire, and when each leaves.
    pub(crate) tx: Vec<(u64, Queued)>,
    /// Makes `receive` find nothing, for a poll from just before the packets arrived.
    pub(crate) hides_rx: bool,
    pub(crate) tx_refusal: f64,
    /// If the last `transmit` met a full transmit queue, when that will have room. The polls that
    /// a thread would spin on until then are left out.
    pub(crate) room_at: u64,
    posted: VecDeque<Posted>,
}

impl Nic {
    pub(crate) fn next_read(&self) -> Option<u64> {
        self.posted.front().map(|posted| posted.read_at)
    }

    /// Reads and sends, at `now`, the posted packets that are due by `due`.
    pub(crate) fn read(&mut self, now: u64, due: u64) {
        while let Some(mut posted) = self.posted.pop_front_if(|posted| posted.read_at <= due) {
            let mut offset = 0;
            for segment in posted.segments {
                let bytes = &mut posted.queued.datagram.bytes[offset..offset + segment.len()];
                if segment.key().is_some() {
                    // SAFETY: it lies in a registered region, which stays mapped until
                    // `deregister` or the transport's drop. Neither leaves it posted.
                    let live = unsafe { segment.bytes() };
                    let data = HEADER.saturating_sub(offset).min(live.len());
                    assert!(
                        live[data..] == bytes[data..],
                        "a buffer changed while the NIC still pointed at it"
                    );
                    bytes.copy_from_slice(live);
                }
                offset += segment.len();
            }
            // A flush may come long after, at the end of a poll that ran a slow handler.
            self.tx.push((now.min(posted.read_at), posted.queued));
        }
    }
}

/// The way to one peer. All sessions with that peer share it.
struct Peer {
    address: SocketAddrV4,
    /// How many times its route is open.
    opens: usize,
    queue: RouteQueue,
    refused: Refused,
}

/// The transport of a simulated host.
pub struct SimTransport {
    pub(crate) nic: Rc<RefCell<Nic>>,
    address: SocketAddrV4,
    config: HostConfig,
    cpu: Cpu,
    rng: Rng,
    lent: Vec<Datagram>,
    routes: Vec<Peer>,
    tx_queue: Option<TxQueue>,
    forsaken: usize,
    /// By key. Keys are not reused.
    regions: Vec<Option<Range<usize>>>,
}

impl SimTransport {
    pub(crate) fn new(
        address: SocketAddrV4,
        config: HostConfig,
        link: Link,
        cpu: Cpu,
        rng: Rng,
    ) -> Self {
        Self {
            nic: Rc::new(RefCell::new(Nic {
                rx: VecDeque::new(),
                tx: Vec::new(),
                hides_rx: false,
                tx_refusal: 0.0,
                room_at: 0,
                posted: VecDeque::new(),
            })),
            tx_queue: config.tx_queue.map(|capacity| TxQueue::new(capacity, link)),
            forsaken: 0,
            address,
            config,
            cpu,
            rng,
            lent: Vec::new(),
            routes: Vec::new(),
            regions: Vec::new(),
        }
    }

    /// Routes that have been opened and not closed.
    pub fn open_routes(&self) -> usize {
        self.routes.iter().map(|peer| peer.opens).sum()
    }

    /// Datagrams that were refused, and have yet to be taken.
    pub fn refused_packets(&self) -> usize {
        self.routes.iter().map(|peer| peer.refused.len()).sum()
    }

    /// Datagrams that were refused, and then dropped or overtaken while their route stayed open.
    pub fn forsaken_packets(&self) -> usize {
        self.forsaken
    }

    /// Regions that have been registered and not deregistered.
    pub fn registered_regions(&self) -> usize {
        self.regions.iter().flatten().count()
    }

    fn is_peer_full(&self, route: RouteId) -> bool {
        let queued = self.routes[route.0 as usize].queue.len();
        self.config.route_queue.is_some_and(|most| queued >= most)
    }

    /// Whether to refuse the next packet on `route`.
    fn refuses(&mut self, route: RouteId) -> bool {
        let (nic, now) = (&mut *self.nic.borrow_mut(), self.cpu.time());
        let full_until = self
            .tx_queue
            .as_mut()
            .and_then(|queue| queue.full_until(now));
        nic.room_at = full_until.unwrap_or(0);
        full_until.is_some() || self.is_peer_full(route) || self.rng.chance(nic.tx_refusal)
    }

    /// # Safety
    ///
    /// The packets' segments are readable.
    unsafe fn note_refusal(&mut self, packets: &[TxPacket]) {
        self.routes
            .iter_mut()
            .for_each(|peer| peer.refused.rewind());
        for packet in packets {
            let refused = &mut self.routes[packet.route.0 as usize].refused;
            // SAFETY: the caller says that it is readable.
            refused.refuse(|| unsafe { Fingerprint::of(packet) });
        }
    }

    fn cost(&self, datagram: &Datagram) -> u64 {
        let copying = datagram.bytes.len() as f64 * self.config.nanos_per_byte;
        nanos(self.config.packet_cost) + copying as u64
    }

    fn check_key(&self, segment: &Segment) {
        if let Some(key) = segment.key() {
            let start = segment.as_ptr().addr();
            let region = self.regions.get(key.0 as usize).and_then(Option::as_ref);
            assert!(
                region.is_some_and(|r| r.start <= start && start + segment.len() <= r.end),
                "a segment lies outside the region of its key"
            );
        }
    }
}

impl Drop for SimTransport {
    fn drop(&mut self) {
        self.nic.borrow_mut().posted.clear();
    }
}

// SAFETY: received bytes stay in `lent` until `release`. Only keyed segments are read after
// `transmit`, from `posted`, which `flush` and `drop` empty.
unsafe impl Transport for SimTransport {
    fn properties(&self) -> Properties {
        let mut properties = Properties::new("sim", Fabric::UDP);
        properties.classic_packet = self.config.classic_packet;
        properties.rx_capacity = Some(self.config.rx_queue);
        properties
    }

    fn offer(&mut self, _: &Path) -> Result<Offer, RouteError> {
        let info = EthernetInfo {
            mac: [0; 6],
            address: self.address,
            rx_queue: 0,
            rss_table: 1,
        };
        Ok(Offer::new(info.into(), self.config.max_packet))
    }

    fn open_route(&mut self, _: &Path, peer: &RoutingInfo) -> Result<Route, RouteError> {
        let peer = EthernetInfo::from(peer).address;
        let known = self.routes.iter().position(|known| known.address == peer);
        let index = known.unwrap_or_else(|| {
            self.routes.push(Peer {
                address: peer,
                opens: 0,
                queue: RouteQueue::default(),
                refused: Refused::default(),
            });
            self.routes.len() - 1
        });
        self.routes[index].opens += 1;
        let id = RouteId(index as u32);
        Ok(Route::new(id, Source::udp(peer), self.config.max_packet))
    }

    fn close_route(&mut self, route: RouteId) {
        let peer = &mut self.routes[route.0 as usize];
        peer.opens = peer.opens.checked_sub(1).expect("a route was closed twice");
        if peer.opens == 0 {
            peer.refused = Refused::default();
        }
    }

    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize {
        for (taken, packet) in packets.iter().enumerate() {
            if self.refuses(packet.route) {
                // SAFETY: the caller keeps every segment readable during this call.
                unsafe { self.note_refusal(&packets[taken..]) };
                return taken;
            }
            let peer = &mut self.routes[packet.route.0 as usize];
            // SAFETY: likewise.
            self.forsaken += peer.refused.take(unsafe { Fingerprint::of(packet) });
            let peer = &self.routes[packet.route.0 as usize];
            assert!(peer.opens != 0, "a packet was sent on a closed route");
            assert!(
                packet.size() <= self.config.max_packet,
                "a packet is too long for its route"
            );
            let segments = [packet.head, packet.body];
            segments.iter().for_each(|segment| self.check_key(segment));
            // SAFETY: the caller keeps every segment readable during this call.
            let bytes = unsafe { [packet.head.bytes(), packet.body.bytes()] }.concat();
            let mut datagram = Datagram::new(self.address, peer.address, bytes);
            datagram.ecn_capable = packet.ecn_capable;
            let now = self.cpu.work(self.cost(&datagram));
            if let Some(queue) = &mut self.tx_queue {
                queue.push(now, &datagram);
            }
            let (nic, queued) = (&mut *self.nic.borrow_mut(), peer.queue.push(datagram));
            match self.config.late_reads {
                None => nic.tx.push((now, queued)),
                Some(most) => nic.posted.push_back(Posted {
                    read_at: now + nanos(self.rng.spread(Duration::from_nanos(100), most)),
                    queued,
                    segments,
                }),
            }
        }
        packets.len()
    }

    fn is_route_full(&mut self, route: RouteId) -> bool {
        self.is_peer_full(route)
    }

    fn flush(&mut self) {
        self.nic.borrow_mut().read(self.cpu.time(), u64::MAX);
    }

    fn receive(&mut self, packets: &mut [RxPacket]) -> usize {
        assert!(self.lent.is_empty(), "`receive` came before `release`");
        let nic = &mut *self.nic.borrow_mut();
        if nic.hides_rx {
            return 0;
        }
        let count = packets.len().min(nic.rx.len());
        self.lent
            .extend(nic.rx.drain(..count).map(|queued| queued.datagram));
        for (packet, lent) in packets.iter_mut().zip(&self.lent) {
            *packet = RxPacket::new(&lent.bytes, Source::udp(lent.from), lent.congested);
        }
        let cost = self.lent.iter().map(|lent| self.cost(lent)).sum();
        self.cpu.owe(cost);
        count
    }

    fn release(&mut self) {
        self.lent.clear();
    }

    unsafe fn register(&mut self, start: NonNull<u8>, len: usize) -> Option<MemoryKey> {
        self.config.late_reads?;
        let start = start.addr().get();
        self.regions.push(Some(start..start + len));
        Some(MemoryKey(self.regions.len() as u32 - 1))
    }

    fn deregister(&mut self, key: MemoryKey) {
        let posted = &mut self.nic.borrow_mut().posted;
        let mut segments = posted.iter().flat_map(|posted| &posted.segments);
        if segments.any(|segment| segment.key() == Some(key)) {
            posted.clear();
            panic!("a region was deregistered while the NIC still pointed into it");
        }
        let region = self.regions[key.0 as usize].take();
        assert!(region.is_some(), "a region was deregistered twice");
    }
}
