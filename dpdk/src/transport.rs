//! The [`Transport`] on a DPDK queue.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use erpc_net_core::Instant;
use erpc_net_core::transport::arp::Host;
use erpc_net_core::transport::ethernet::IP_UDP_HEADER;
use erpc_net_core::transport::next_hop::Station;
use erpc_net_core::transport::{
    EthernetInfo, Fabric, Offer, Path, Properties, Route, RouteError, RouteId, RouteTable,
    RoutingInfo, RxPacket, Source, Transport, TransportError, TxPacket,
};

use crate::eal::Control;
use crate::neighbours::Answer;
use crate::port::Lease;
use crate::receiver::Receiver;
use crate::routes::Routes;
use crate::sender::Sender;
use crate::{Checksum, DpdkConfig, DpdkError};

/// How often to look at the link, the transmit queue's progress and the age of ARP answers.
/// Reading a NIC's link state can take a firmware command.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// UDP over IPv4 on one queue of a DPDK device.
///
/// It can be opened, moved and dropped on any thread, none of which it pins.
pub struct Dpdk {
    lease: Lease,
    sender: Sender,
    receiver: Receiver,
    routes: Routes,
    /// Whether the device has other queues, whose endpoints may receive packets for this one.
    shared: bool,
    arp_requests: u64,
    neighbour_changes: u64,
    next_check: Instant,
    link_check_due: bool,
    link_was_up: bool,
    /// `sender.queue_full` at the last check, and for how many checks nothing has left.
    refusals: u64,
    stalled_checks: u32,
}

impl Dpdk {
    /// Takes a queue of the device, first starting DPDK and the device if need be.
    pub fn open(config: &DpdkConfig) -> Result<Self, DpdkError> {
        config.validate()?;
        let (ip, prefix_len) = config.subnet()?;
        let mut lease = Lease::open(config)?;
        let (port, queue) = lease.split();
        let address = SocketAddrV4::new(ip, config.udp_port + queue.index());
        Ok(Self {
            sender: Sender::new(port.device.checksum),
            receiver: Receiver::new(port, address),
            routes: Routes {
                table: RouteTable::default(),
                station: Station {
                    mac: port.device.mac(),
                    address,
                    dscp: config.dscp,
                },
                prefix_len,
                gateway: config.gateway,
            },
            shared: port.device.queues > 1,
            arp_requests: 0,
            neighbour_changes: 0,
            next_check: Instant::default(),
            link_check_due: false,
            link_was_up: false,
            refusals: 0,
            stalled_checks: 0,
            lease,
        })
    }

    /// Where this endpoint receives.
    pub fn local_addr(&self) -> SocketAddrV4 {
        self.routes.station.address
    }

    /// The name of the device's driver, such as `net_memif`.
    pub fn driver(&self) -> &str {
        &self.lease.device.driver
    }

    /// Who computes UDP checksums. Never [`Checksum::Auto`].
    pub fn checksum(&self) -> Checksum {
        self.lease.device.checksum
    }

    fn max_packet(&self) -> usize {
        usize::from(self.lease.device.mtu) - IP_UDP_HEADER
    }

    fn own_host(&self) -> Host {
        Host {
            mac: self.routes.station.mac,
            ip: *self.local_addr().ip(),
        }
    }

    /// The routes, and a function that looks a neighbour up and sends an ARP request if one is due.
    fn routing(&mut self) -> (&mut Routes, impl FnMut(Ipv4Addr) -> Answer) {
        let own = self.own_host();
        let (port, queue) = self.lease.split();
        let (sent, now) = (&mut self.arp_requests, std::time::Instant::now());
        let resolve = move |ip| {
            let ask = || *sent += u64::from(queue.send_short(&own.request(ip)));
            port.neighbours.resolve(ip, now, ask)
        };
        (&mut self.routes, resolve)
    }

    fn refresh_routes(&mut self) {
        self.neighbour_changes = self.lease.neighbours.changes();
        let (routes, resolve) = self.routing();
        routes.refresh(resolve);
    }

    fn check_link(&mut self, control: &Control) -> Result<(), TransportError> {
        let up = self.lease.check_link(control);
        let was_up = std::mem::replace(&mut self.link_was_up, up);
        let own = self.own_host();
        let (port, queue) = self.lease.split();
        // On memif, peers come and go as sessions do, and there are no neighbours to tell.
        match (was_up, up) {
            _ if port.device.is_memif() => {}
            (true, false) => return Err(TransportError::new("the DPDK device's link is down")),
            // Announce our address, since neighbours may remember another MAC for it.
            (false, true) => _ = queue.send_short(&own.request(own.ip)),
            _ => {}
        }
        Ok(())
    }

    fn check_progress(&mut self) -> Result<(), TransportError> {
        let refused =
            std::mem::replace(&mut self.refusals, self.sender.queue_full) != self.refusals;
        let stalled = !std::mem::take(&mut self.sender.progressed) && refused;
        self.stalled_checks = if stalled {
            self.stalled_checks.saturating_add(1)
        } else {
            0
        };
        match self.stalled_checks {
            2 => Err(TransportError::new(
                "the DPDK device's transmit queue accepts nothing",
            )),
            _ => Ok(()),
        }
    }
}

impl fmt::Debug for Dpdk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dpdk")
            .field("driver", &self.driver())
            .field("address", &self.routes.station.address)
            .finish_non_exhaustive()
    }
}

// SAFETY: received packets lie in mbufs that the queue holds, or in the receiver's own buffer,
// and neither is reused before `release`. Segments are only read, and only within `transmit`.
unsafe impl Transport for Dpdk {
    fn properties(&self) -> Properties {
        let device = &self.lease.device;
        let mut properties = Properties::new("dpdk", Fabric::UDP);
        // A full memif ring holds its sender back, and drops nothing.
        properties.rx_capacity = (!device.is_memif()).then_some(device.rx_ring.into());
        properties
    }

    fn offer(&mut self, _: &Path) -> Result<Offer, RouteError> {
        let (port, queue) = self.lease.split();
        let rss_table = port.device.rss_table;
        let info = EthernetInfo {
            mac: self.routes.station.mac,
            address: self.routes.station.address,
            // The C++ library searches for a source port that hashes to this queue even in a
            // table of one entry, where only queue 0 can be found.
            rx_queue: if rss_table > 1 { queue.index() } else { 0 },
            rss_table,
        };
        Ok(Offer::new(info.into(), self.max_packet()))
    }

    fn open_route(&mut self, path: &Path, peer: &RoutingInfo) -> Result<Route, RouteError> {
        let mut peer = EthernetInfo::from(peer);
        if let (true, IpAddr::V4(ip)) =
            (peer.address.ip().is_unspecified(), path.peer.to_canonical())
        {
            peer.address.set_ip(ip);
        }
        let id = {
            let (routes, resolve) = self.routing();
            routes.open(&peer, resolve)?
        };
        let mut route = Route::udp(id, Source::udp(peer.address), self.max_packet(), path);
        // Under RSS every peer picks its source port to reach our queue.
        if self.lease.device.rss_table > 1 {
            route.source_mask = Source::ANY_PORT;
        }
        Ok(route)
    }

    fn close_route(&mut self, route: RouteId) {
        self.routes.table.close(route);
    }

    #[inline]
    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize {
        debug_assert!(
            packets
                .iter()
                .all(|packet| packet.size() <= self.max_packet())
        );
        // SAFETY: open routes index the templates, and their `max_packet` fits the MTU.
        unsafe {
            self.sender
                .transmit(self.lease.split().1, &self.routes.table, packets)
        }
    }

    #[inline]
    fn receive(&mut self, packets: &mut [RxPacket]) -> usize {
        let (port, queue) = self.lease.split();
        if self.shared {
            return self.receiver.receive_shared(port, queue, packets);
        }
        self.receiver.receive(port, queue, packets)
    }

    #[inline]
    fn release(&mut self) {
        self.receiver.release();
        self.lease.split().1.release();
    }

    fn maintain(&mut self, now: Instant) -> Result<(), TransportError> {
        let (port, queue) = self.lease.split();
        queue.adopt();
        if self.shared {
            self.receiver.sweep(port, queue);
        }
        if self.lease.neighbours.changes() != self.neighbour_changes {
            self.refresh_routes();
        }
        if now >= self.next_check {
            self.next_check = now + CHECK_INTERVAL;
            self.link_check_due = true;
            self.refresh_routes();
            self.check_progress()?;
        }
        // While another thread is setting up a device, the check is put off to a later call.
        if (self.link_check_due || self.lease.device.peer_left())
            && let Some(control) = Control::try_acquire()
        {
            self.link_check_due = false;
            self.check_link(&control)?;
        }
        Ok(())
    }

    fn counters(&self, report: &mut dyn FnMut(&'static str, u64)) {
        self.receiver.counters(report);
        report("arp_requests_sent", self.arp_requests);
        report("tx_queue_full", self.sender.queue_full);
        report("tx_no_mbuf", self.sender.no_mbuf);
        self.lease.device.counters(report);
    }
}
