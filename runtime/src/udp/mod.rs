//! The default transport: one kernel UDP socket per endpoint.

mod address;
mod config;
mod control;
mod rx;
mod socket;
#[cfg(test)]
mod tests;
mod tx;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::{fmt, io};

use erpc_net_core::Instant;
use erpc_net_core::transport::{
    Fabric, Offer, Path, Properties, Route, RouteError, RouteId, RoutingInfo, RxPacket, Transport,
    TransportError, TxPacket,
};

use crate::socket_option;
pub use config::UdpConfig;
use control::Control;
use tx::{Destination, Routes};

/// The largest UDP payload over IPv4, and so the largest GSO buffer.
const MAX_DATAGRAM: usize = 65_507;

/// Packets over a kernel UDP socket, on IPv4 or IPv6. It needs no privileges, and over IPv4 it
/// talks to the `dpdk` and `mlx5` transports and to the C++ library.
pub struct Udp {
    socket: UdpSocket,
    bound: SocketAddr,
    max_packet: usize,
    /// Whether new routes start with GSO.
    gso: bool,
    routes: Routes,
    /// The MAC address behind each of our addresses, which is slow to look up.
    macs: HashMap<IpAddr, [u8; 6]>,
    receiver: rx::Receiver,
    sender: tx::Sender,
    counters: Counters,
}

// SAFETY: the raw pointers inside lead to heap memory that the transport owns, or are left over
// from a finished `transmit` and never followed again.
unsafe impl Send for Udp {}

#[derive(Default)]
struct Counters {
    rx_too_long: u64,
    rx_empty: u64,
    rx_errors: u64,
    tx_errors: u64,
    tx_system_calls: u64,
    gso_fallbacks: u64,
}

impl Udp {
    /// Opens the socket.
    ///
    /// # Errors
    ///
    /// A setting is unfit, or the address cannot be bound.
    pub fn open(config: &UdpConfig) -> Result<Self, TransportError> {
        config.check()?;
        Self::bind(config).map_err(|cause| {
            TransportError::new(match config.address {
                Some(address) => format!("cannot bind a UDP socket to {address}: {cause}"),
                None => format!("cannot open a UDP socket: {cause}"),
            })
        })
    }

    fn bind(config: &UdpConfig) -> io::Result<Self> {
        let socket = socket::open(config)?;
        let accepts = |name, value| socket_option::set(&socket, libc::SOL_UDP, name, value).is_ok();
        let gso = config.gso && accepts(libc::UDP_SEGMENT, 0);
        let gro = config.gro && accepts(libc::UDP_GRO, 1);
        let fitting = socket::window_packet(socket.recv_buffer_size()?);
        let fitting = fitting.clamp(Properties::CLASSIC_UDP_PACKET, MAX_DATAGRAM);
        let max_packet = config.max_packet.unwrap_or(fitting);
        let socket = UdpSocket::from(socket);
        Ok(Self {
            bound: socket.local_addr()?,
            socket,
            max_packet,
            gso,
            routes: Routes::default(),
            macs: HashMap::new(),
            receiver: rx::Receiver::new(max_packet, gro)?,
            sender: tx::Sender::new(),
            counters: Counters::default(),
        })
    }

    /// The address that the socket is bound to.
    pub fn local_addr(&self) -> SocketAddr {
        self.bound
    }

    /// The address at which the peer on `path` knows us.
    fn address_on(&self, path: &Path) -> Result<SocketAddr, RouteError> {
        let ip = match self.bound.ip().to_canonical() {
            ip if !ip.is_unspecified() => ip,
            IpAddr::V4(_) if path.local.to_canonical().is_ipv6() => {
                return Err(self.no_route(path.peer, "the socket has no IPv6"));
            }
            _ => path.local.to_canonical(),
        };
        Ok(self.scoped(ip, self.bound.port()))
    }

    /// A link-local address is taken to be on the link that the socket is bound to.
    fn scoped(&self, ip: IpAddr, port: u16) -> SocketAddr {
        let mut address = SocketAddr::new(ip, port);
        if let (SocketAddr::V6(address), SocketAddr::V6(bound)) = (&mut address, self.bound) {
            address.set_scope_id(bound.scope_id());
        }
        address
    }

    /// The largest packet that both the path and this socket take.
    fn packet_between(&self, local: IpAddr, peer: IpAddr) -> io::Result<usize> {
        let (local, peer) = (self.scoped(local, 0), self.scoped(peer, self.bound.port()));
        Ok(socket::path_packet(local, peer)?.min(self.max_packet))
    }

    fn no_route(&self, peer: impl fmt::Display, why: impl fmt::Display) -> RouteError {
        TransportError::new(format!("no UDP route from {} to {peer}: {why}", self.bound)).into()
    }

    fn destination(&self, path: &Path, peer: SocketAddr) -> Result<Destination, RouteError> {
        let (local, ip) = (self.address_on(path)?, peer.ip());
        if peer.port() == 0 || ip.is_unspecified() || ip.is_multicast() {
            return Err(self.no_route(peer, "that is not the address of one endpoint"));
        }
        // Otherwise a remote peer could aim our packets at services that only this host can reach.
        if ip.is_loopback() && !path.peer.to_canonical().is_loopback() && path.peer != path.local {
            return Err(self.no_route(peer, "a peer on another host offered a loopback address"));
        }
        if local.is_ipv4() != peer.is_ipv4() {
            return Err(self.no_route(peer, "one end has IPv4 and the other IPv6"));
        }

        // A wildcard socket's source address follows the routing table, but the peer accepts only
        // the one that we offered. Plain loopback can do without, and so use `sendto`.
        let mut control = Control::EMPTY;
        let plain_loopback =
            local.ip() == ip && (ip == Ipv4Addr::LOCALHOST || ip.is_ipv6() && ip.is_loopback());
        if self.bound.ip().to_canonical().is_unspecified() && !plain_loopback {
            control.send_from(local.ip());
        }
        let in_family = match ip {
            IpAddr::V4(ip) if self.bound.is_ipv6() => ip.to_ipv6_mapped().into(),
            _ => ip,
        };
        Ok(Destination {
            ends: (local.ip(), peer),
            address: self.scoped(in_family, peer.port()).into(),
            control,
            gso: self.gso,
        })
    }
}

// SAFETY: the receiver refills its buffers, which are private to the process, only when no packet
// is lent. The kernel copies segments during `transmit`, and only reads them.
unsafe impl Transport for Udp {
    fn properties(&self) -> Properties {
        let mut properties = Properties::new("udp", Fabric::UDP);
        // A system call is costly, so reply to a full datagram of small calls in one batch.
        properties.tx_batch = 30;
        properties
    }

    fn offer(&mut self, path: &Path) -> Result<Offer, RouteError> {
        /// What standard Ethernet carries over either IP version.
        const ETHERNET_PACKET: usize = 1452;
        let local = self.address_on(path)?;
        // The peer's data address is not known yet, so use its management address. That may
        // be on a network which this socket cannot reach.
        let max_packet = self.packet_between(local.ip(), path.peer.to_canonical());
        let max_packet = max_packet.unwrap_or(ETHERNET_PACKET.min(self.max_packet));
        // The C++ library has no ARP: it sends its frames to this MAC address.
        let mac = self.macs.entry(local.ip());
        let mac = *mac.or_insert_with(|| socket::mac_of(local.ip()).unwrap_or_default());
        Ok(Offer::new(address::encode(local, mac), max_packet))
    }

    fn open_route(&mut self, path: &Path, peer: &RoutingInfo) -> Result<Route, RouteError> {
        let peer = address::decode(peer);
        let destination = self.destination(path, peer)?;
        let max_packet = self.packet_between(destination.ends.0, peer.ip());
        let max_packet = max_packet.map_err(|cause| self.no_route(peer, cause))?;
        let source = address::source(peer.ip(), peer.port());
        let id = self.routes.open(destination.ends, destination);
        Ok(Route::udp(id, source, max_packet, path))
    }

    fn close_route(&mut self, route: RouteId) {
        self.routes.close(route);
    }

    #[inline]
    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize {
        let (fd, routes) = (self.socket.as_raw_fd(), &mut self.routes);
        // SAFETY: our caller says that the segments are readable.
        unsafe {
            self.sender
                .transmit(fd, routes, packets, &mut self.counters)
        }
    }

    #[inline]
    fn receive(&mut self, packets: &mut [RxPacket]) -> usize {
        let fd = self.socket.as_raw_fd();
        self.receiver.receive(fd, packets, &mut self.counters)
    }

    #[inline]
    fn release(&mut self) {
        self.receiver.release();
    }

    fn maintain(&mut self, _now: Instant) -> Result<(), TransportError> {
        self.sender.fault.take().map_or(Ok(()), Err)
    }

    fn prepare_sleep(&mut self) -> Option<i32> {
        (!self.receiver.holds_packets()).then(|| self.socket.as_raw_fd())
    }

    fn counters(&self, report: &mut dyn FnMut(&'static str, u64)) {
        report("rx_kernel_drops", socket::kernel_drops(&self.socket));
        report("rx_too_long", self.counters.rx_too_long);
        report("rx_empty", self.counters.rx_empty);
        report("rx_errors", self.counters.rx_errors);
        report("tx_errors", self.counters.tx_errors);
        report("tx_system_calls", self.counters.tx_system_calls);
        report("gso_fallbacks", self.counters.gso_fallbacks);
    }
}

impl fmt::Debug for Udp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Udp")
            .field("address", &self.bound)
            .field("max_packet", &self.max_packet)
            .finish_non_exhaustive()
    }
}
