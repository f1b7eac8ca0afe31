//! The network of the misuse test: a transport in memory that checks how it is used.
//!
//! Implementing [`Transport`] takes `unsafe`, so it is kept apart from the test, which forbids it.
//! Every received packet is an allocation of its own, freed on release, and segments in registered
//! memory are read as late as the trait allows. So a sanitizer sees any use of either that outlasts
//! its owner.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;

use erpc_net_core::transport::{
    Fabric, MemoryKey, Offer, Path, Properties, Route, RouteError, RouteId, RoutingInfo, RxPacket,
    Segment, Source, Transport, TxPacket,
};

const MAX_PACKET: usize = 1472;

/// A packet in a receive queue, with its sender.
type Arrival = (Source, Box<[u8]>);

/// What joins the [`Nic`]s. Its chance events come from `fastrand`'s generator for this thread.
#[derive(Default)]
pub struct Network {
    /// The share of packets that are lost.
    pub loss: f64,
    /// The share of `transmit` calls that take only some of their packets.
    pub refusal: f64,
    /// The ways in which endpoints have broken the rules of [`Transport`].
    pub violations: Vec<String>,
    queues: BTreeMap<u32, VecDeque<Arrival>>,
    /// The last NIC address, route id or memory key. No two are alike, so a foreign one shows.
    last_id: u32,
}

impl Network {
    fn new_id(&mut self) -> u32 {
        self.last_id += 1;
        self.last_id
    }
}

/// One segment of a packet that has yet to leave.
enum Part {
    Copied(Vec<u8>),
    Registered(Segment),
}

/// One endpoint's transport.
pub struct Nic {
    network: Rc<RefCell<Network>>,
    address: u32,
    registers_memory: bool,
    /// For each open route, the peer's address and how many sessions use it.
    routes: BTreeMap<u32, (u32, usize)>,
    regions: BTreeMap<u32, Range<usize>>,
    /// Packets with their destinations. They leave at the next `receive` or `flush`.
    unsent: Vec<(u32, [Part; 2])>,
    lent: Vec<Box<[u8]>>,
}

impl Nic {
    /// A NIC with a new address. Unless it `registers_memory`, it copies every packet at once.
    pub fn new(network: &Rc<RefCell<Network>>, registers_memory: bool) -> Self {
        let address = network.borrow_mut().new_id();
        network.borrow_mut().queues.insert(address, VecDeque::new());
        Self {
            network: network.clone(),
            address,
            registers_memory,
            routes: BTreeMap::new(),
            regions: BTreeMap::new(),
            unsent: Vec::new(),
            lent: Vec::new(),
        }
    }

    fn report(&self, violation: &str) {
        self.network.borrow_mut().violations.push(violation.into());
    }

    /// Where `packet` goes, or which rule it breaks.
    fn destination(&self, packet: &TxPacket) -> Result<u32, &'static str> {
        if packet.size() > MAX_PACKET {
            return Err("a packet is longer than its route allows");
        }
        for segment in [packet.head, packet.body] {
            let start = segment.as_ptr().addr();
            let holds_it = |region: &Range<usize>| {
                region.start <= start && start + segment.len() <= region.end
            };
            if let Some(key) = segment.key()
                && !segment.is_empty()
                && !self.regions.get(&key.0).is_some_and(holds_it)
            {
                return Err("a segment is not in the region of its key");
            }
        }
        let route = self.routes.get(&packet.route.0);
        Ok(route.ok_or("a packet is on a route that is not open")?.0)
    }
}

// SAFETY: received packets stay unchanged in `lent` until `release`. Only segments with keys are
// kept beyond `transmit`, in `unsent`, which `flush` empties and a drop discards unread.
unsafe impl Transport for Nic {
    fn properties(&self) -> Properties {
        Properties::new("misuse", Fabric::UDP)
    }

    fn offer(&mut self, _: &Path) -> Result<Offer, RouteError> {
        let mut info = RoutingInfo::default();
        info.0[..4].copy_from_slice(&self.address.to_le_bytes());
        Ok(Offer::new(info, MAX_PACKET))
    }

    fn open_route(&mut self, _: &Path, peer: &RoutingInfo) -> Result<Route, RouteError> {
        let peer = u32::from_le_bytes(*peer.0.first_chunk().unwrap());
        let shared = self.routes.iter().find(|(_, route)| route.0 == peer);
        let id = shared.map_or_else(|| self.network.borrow_mut().new_id(), |(&id, _)| id);
        self.routes.entry(id).or_insert((peer, 0)).1 += 1;
        Ok(Route::new(RouteId(id), Source(peer.into()), MAX_PACKET))
    }

    fn close_route(&mut self, route: RouteId) {
        match self.routes.get_mut(&route.0) {
            None => self.report("a route that is not open was closed"),
            Some((_, 1)) => drop(self.routes.remove(&route.0)),
            Some((_, sessions)) => *sessions -= 1,
        }
    }

    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize {
        let mut taken = packets.len();
        if fastrand::f64() < self.network.borrow().refusal {
            taken = fastrand::usize(..=taken);
        }
        let part = |segment: Segment| match segment.key() {
            _ if segment.is_empty() => Part::Copied(Vec::new()),
            Some(_) => Part::Registered(segment),
            // SAFETY: our caller keeps the segments readable during this call.
            None => Part::Copied(unsafe { segment.bytes() }.to_vec()),
        };
        for packet in &packets[..taken] {
            match self.destination(packet) {
                Ok(peer) => self
                    .unsent
                    .push((peer, [packet.head, packet.body].map(part))),
                Err(violation) => self.report(violation),
            }
        }
        taken
    }

    fn flush(&mut self) {
        let network = &mut *self.network.borrow_mut();
        for (peer, parts) in self.unsent.drain(..) {
            let bytes = parts.each_ref().map(|part| match part {
                Part::Copied(bytes) => &bytes[..],
                // SAFETY: the caller of `transmit` keeps the region mapped until after a flush.
                Part::Registered(segment) => unsafe { segment.bytes() },
            });
            let packet = bytes.concat().into();
            if let Some(queue) = network.queues.get_mut(&peer)
                && fastrand::f64() >= network.loss
            {
                queue.push_back((Source(self.address.into()), packet));
            }
        }
    }

    fn receive(&mut self, packets: &mut [RxPacket]) -> usize {
        if !self.lent.is_empty() {
            self.report("`receive` was called again before `release`");
        }
        self.flush();
        let network = &mut *self.network.borrow_mut();
        let queue = network.queues.get_mut(&self.address).unwrap();
        let count = packets.len().min(queue.len());
        for (packet, (source, bytes)) in packets.iter_mut().zip(queue.drain(..count)) {
            self.lent.push(bytes);
            *packet = RxPacket::new(self.lent.last().unwrap(), source, false);
        }
        count
    }

    fn release(&mut self) {
        self.lent.clear();
    }

    unsafe fn register(&mut self, start: NonNull<u8>, len: usize) -> Option<MemoryKey> {
        self.registers_memory.then(|| {
            let (key, start) = (self.network.borrow_mut().new_id(), start.addr().get());
            self.regions.insert(key, start..start + len);
            MemoryKey(key)
        })
    }

    fn deregister(&mut self, key: MemoryKey) {
        if self.regions.remove(&key.0).is_none() {
            self.report("a key that is not registered was deregistered");
        }
        let mut parts = self.unsent.iter().flat_map(|(_, parts)| parts);
        if parts.any(|part| matches!(part, Part::Registered(held) if held.key() == Some(key))) {
            self.report("a region was deregistered before a flush");
            self.unsent.clear();
        }
    }
}

impl Drop for Nic {
    fn drop(&mut self) {
        self.network.borrow_mut().queues.remove(&self.address);
    }
}
