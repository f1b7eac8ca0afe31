//! The shared-memory transport: a lock-free ring each way between endpoints on one host.

mod bell;
mod config;
mod memory;
mod peer;
mod ring;
mod setup;
mod shuttle;
mod socket;
mod table;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::{fmt, io, mem};

use erpc_net_core::Instant;
use erpc_net_core::transport::{
    Fabric, Offer, Path, Properties, Route, RouteError, RouteId, RoutingInfo, RxPacket, Source,
    Transport, TransportError, TxPacket,
};
use hugepage_alloc::{Hugepages, Region};

use bell::Bell;
pub use config::ShmConfig;
use socket::{Name, Poller, Watched};
use table::Table;

/// A poll stops copying packets in once it has this many bytes, so that the endpoint finds them
/// still in the first-level cache.
const BATCH_BYTES: usize = 16 << 10;
/// Polling this many idle peers costs less than parking them would add to their next packets.
const ALWAYS_POLLED: usize = 4;

/// Packets through shared memory, to endpoints on this host and in this network namespace.
///
/// It needs no privileges and creates no files. A peer can garble or stop its own traffic, but
/// cannot crash this endpoint or touch anyone else's packets.
pub struct Shm {
    table: Table,
    bell: Bell,
    /// Private copies of the packets last received, and how much of it they take.
    inbox: Region,
    lent: usize,
    /// The place in the list of polled peers where the next poll starts.
    turn: usize,
    /// Calls to `maintain` so far.
    tick: u64,
    counters: Counters,
    config: ShmConfig,

    name: Name,
    user: u32,
    bell_file: File,
    poller: Poller,
    listener: Watched,
    pending: Vec<setup::Pending>,
    /// How many peers we have greeted that may yet ring the bell for their own greeting. Each
    /// such ring costs a poll a system call, so no more than this many are acted on.
    greetings_expected: usize,
    /// Whether the last caller was refused for lack of resources.
    exhausted: bool,
    fault: Option<TransportError>,
}

#[derive(Default)]
struct Counters {
    rx_malformed: u64,
    tx_ring_full: u64,
    tx_peer_gone: u64,
    peers_refused: u64,
}

impl Shm {
    /// Creates the transport, under a random name that peers learn as they connect.
    ///
    /// # Errors
    ///
    /// A setting is unfit, or the system refuses a socket or shared memory.
    pub fn open(config: &ShmConfig) -> Result<Self, TransportError> {
        config.check()?;
        let failed = |cause| TransportError::new(format!("cannot set up shared memory: {cause}"));
        Self::create(config.clone()).map_err(failed)
    }

    fn create(config: ShmConfig) -> io::Result<Self> {
        // A forked child has its parent's random keys, but not its id.
        let name = Name(RandomState::new().hash_one(std::process::id()));
        let (bell, bell_file) = Bell::new()?;
        let poller = Poller::new()?;
        let inbox = Region::builder(BATCH_BYTES + config.max_packet).hugepages(Hugepages::Avoid);
        Ok(Self {
            table: Table::default(),
            bell,
            inbox: inbox.allocate()?,
            lent: 0,
            turn: 0,
            tick: 0,
            counters: Counters::default(),
            config,
            name,
            user: rustix::process::geteuid().as_raw(),
            bell_file,
            listener: poller.listen(name, setup::LISTENER)?,
            poller,
            pending: Vec::new(),
            greetings_expected: 0,
            exhausted: false,
            fault: None,
        })
    }

    /// Replaces the bell's bits with `bits`, and acts on those that peers had set.
    #[cold]
    fn answer_bell(&mut self, bits: u64) {
        let rung = self.bell.replace(bits);
        if rung & bell::GREETING != 0 && self.greetings_expected > 0 {
            self.greetings_expected -= 1;
            self.serve_sockets();
        }
        self.table.unpark_groups(rung);
    }

    /// Copies a peer's packets to the inbox while there is room, and returns how many.
    #[inline]
    fn receive_from(&mut self, index: usize, packets: &mut [RxPacket]) -> usize {
        let peer = &mut self.table.peers[index];
        let Some(inbound) = &mut peer.inbound else {
            return 0;
        };
        let mut filled = 0;
        while filled < packets.len() && self.lent <= BATCH_BYTES {
            // SAFETY: the inbox has room for a packet after `BATCH_BYTES`, and all that is lent
            // out lies before `lent`.
            let room = unsafe {
                let start = self.inbox.start().as_ptr().add(self.lent);
                std::slice::from_raw_parts_mut(start, self.config.max_packet)
            };
            match inbound.ring.pop(room, peer.shuttle.as_mut()) {
                None => break,
                Some(0) => {
                    self.counters.rx_malformed += 1;
                    break;
                }
                Some(len) => {
                    packets[filled] = RxPacket::new(&room[..len], Source(peer.name.0), false);
                    self.lent += len.next_multiple_of(ring::LINE);
                    peer.heard = true;
                    filled += 1;
                }
            }
        }
        filled
    }
}

// SAFETY: received packets are copies in private memory, which is reused only after `release`.
// Segments are only read, and only during `transmit`.
unsafe impl Transport for Shm {
    fn properties(&self) -> Properties {
        Properties::new("shm", Fabric::SHM)
    }

    fn offer(&mut self, _path: &Path) -> Result<Offer, RouteError> {
        let (mut info, name) = (RoutingInfo::default(), self.name.encode());
        info.0[..size_of_val(&name)].copy_from_slice(name.as_flattened());
        Ok(Offer::new(info, self.config.max_packet))
    }

    fn open_route(&mut self, path: &Path, peer: &RoutingInfo) -> Result<Route, RouteError> {
        let failed = |why: &dyn fmt::Display| {
            TransportError::new(format!("no shm route to the peer at {}: {why}", path.peer)).into()
        };
        let name =
            Name::decode(&peer.0).ok_or_else(|| failed(&"its rings are of another version"))?;
        let index = self.link(name).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => RouteError::Pending,
            io::ErrorKind::ConnectionRefused => {
                failed(&"it has gone, or is on another host or in another network namespace")
            }
            _ => failed(&error),
        })?;
        Ok(Route::new(
            RouteId(index as u32),
            Source(name.0),
            self.config.max_packet,
        ))
    }

    fn close_route(&mut self, route: RouteId) {
        let index = route.0 as usize;
        if self
            .table
            .peers
            .get(index)
            .is_some_and(|peer| peer.sessions > 0)
        {
            self.unlink(index);
        }
    }

    #[inline]
    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize {
        let mut taken = 0;
        while let Some(&TxPacket { route, .. }) = packets.get(taken) {
            let peer = &mut self.table.peers[route.0 as usize];
            let Some(outbound) = &mut peer.outbound else {
                self.counters.tx_peer_gone += 1;
                taken += 1;
                continue;
            };
            // The shuttle holds one packet, and a batch gains nothing by it.
            let mut shuttle = peer.shuttle.as_mut();
            if let Some(unused) =
                shuttle.take_if(|shuttle| packets.len() > 1 || !shuttle.may_send())
            {
                unused.stop_pausing();
            }
            let mut blocked = false;
            while let Some(packet) = packets.get(taken).filter(|packet| packet.route == route) {
                // SAFETY: our caller says that it is readable and within the route's limit, which
                // the settings keep within the ring's.
                if !unsafe { outbound.ring.push(packet, shuttle.take()) } {
                    blocked = outbound.is_draining(self.tick);
                    if blocked {
                        break;
                    }
                    self.counters.tx_ring_full += 1;
                }
                taken += 1;
            }
            peer.announce();
            if !peer.unsettled {
                peer.unsettled = true;
                self.table.unsettled.push(route.0 as usize);
            }
            if blocked {
                break;
            }
        }
        taken
    }

    /// An endpoint that asks this keeps the packets for as long as the peer takes. If it is never
    /// asked, as behind a wrapper that does not pass it on, they are dropped in the end.
    fn is_route_full(&mut self, route: RouteId) -> bool {
        let outbound = self.table.peers[route.0 as usize].outbound.as_mut();
        outbound.map(|outbound| outbound.forget_stall()).is_some()
    }

    #[inline]
    fn receive(&mut self, packets: &mut [RxPacket]) -> usize {
        if !self.bell.is_silent() {
            self.answer_bell(0);
        }
        // With more peers than one, the time is better spent on looking at the others.
        if let [only] = self.table.polled[..] {
            self.table.peers[only].let_answer();
        }
        let (polled, mut filled) = (self.table.polled.len(), 0);
        for _ in 0..polled {
            // Whoever comes after the peer that fills a batch goes first in the next.
            self.turn = if self.turn + 1 < polled {
                self.turn + 1
            } else {
                0
            };
            filled += self.receive_from(self.table.polled[self.turn], &mut packets[filled..]);
            if filled == packets.len() || self.lent > BATCH_BYTES {
                break;
            }
        }
        filled
    }

    #[inline]
    fn release(&mut self) {
        self.lent = 0;
    }

    fn maintain(&mut self, now: Instant) -> Result<(), TransportError> {
        self.tick += 1;
        self.table.settle();
        if self.table.polled.len() > ALWAYS_POLLED {
            self.table.park(|peer| !mem::take(&mut peer.heard));
        }
        self.serve_sockets();
        self.sweep(now);
        self.fault.take().map_or(Ok(()), Err)
    }

    fn prepare_sleep(&mut self) -> Option<i32> {
        self.table.settle();
        self.serve_sockets();
        self.table.park(|_| true);
        self.answer_bell(bell::ASLEEP);
        self.table.polled.is_empty().then(|| self.poller.fd())
    }

    fn counters(&self, report: &mut dyn FnMut(&'static str, u64)) {
        report("rx_malformed", self.counters.rx_malformed);
        report("tx_ring_full", self.counters.tx_ring_full);
        report("tx_peer_gone", self.counters.tx_peer_gone);
        report("peers_refused", self.counters.peers_refused);
    }
}

impl fmt::Debug for Shm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shm")
            .field("name", &format_args!("{:016x}", self.name.0))
            .field("peers", &self.table.len())
            .finish_non_exhaustive()
    }
}
