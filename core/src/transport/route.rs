//! How endpoints tell each other where they are, and what a transport makes of that.

use core::net::{IpAddr, Ipv4Addr, SocketAddrV4};

use super::TransportError;

/// The two ends of a session, as their management sockets see each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Path {
    /// This host's address towards the peer. Never the unspecified address.
    pub local: IpAddr,
    /// The peer's address.
    pub peer: IpAddr,
    /// Whether the session is known to be classic. The peer may then be the C++ library, which
    /// picks a UDP source port to suit RSS and expects us to do the same. A client that offers
    /// extensions learns this after its `offer` and before its `open_route`.
    pub classic: bool,
}

impl Path {
    /// The path between two management addresses.
    pub const fn new(local: IpAddr, peer: IpAddr, classic: bool) -> Self {
        Self {
            local,
            peer,
            classic,
        }
    }
}

/// A transport's address, as it travels in a connect request or reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoutingInfo(pub [u8; 48]);

impl Default for RoutingInfo {
    fn default() -> Self {
        Self([0; 48])
    }
}

/// The [`RoutingInfo`] of the transports that carry UDP over IPv4.
///
/// MAC at byte 0, address at 8, port at 12, receive queue at 14, RSS table size at 16, all
/// little-endian. Bytes from 18 on are zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EthernetInfo {
    /// All zeros if unknown: the peer then resolves the address itself.
    pub mac: [u8; 6],
    /// Where the endpoint receives.
    pub address: SocketAddrV4,
    /// The queue that RSS must pick for the endpoint to see a packet.
    pub rx_queue: u16,
    /// The size of the RSS table. 1 says that any source port will do.
    pub rss_table: u16,
}

impl From<EthernetInfo> for RoutingInfo {
    fn from(info: EthernetInfo) -> Self {
        let mut bytes = [0; 48];
        bytes[..6].copy_from_slice(&info.mac);
        bytes[8..12].copy_from_slice(&info.address.ip().to_bits().to_le_bytes());
        bytes[12..14].copy_from_slice(&info.address.port().to_le_bytes());
        bytes[14..16].copy_from_slice(&info.rx_queue.to_le_bytes());
        // The C++ library divides by this field.
        bytes[16..18].copy_from_slice(&info.rss_table.max(1).to_le_bytes());
        Self(bytes)
    }
}

impl From<&RoutingInfo> for EthernetInfo {
    fn from(RoutingInfo(b): &RoutingInfo) -> Self {
        let ip = Ipv4Addr::new(b[11], b[10], b[9], b[8]);
        Self {
            mac: [b[0], b[1], b[2], b[3], b[4], b[5]],
            address: SocketAddrV4::new(ip, u16::from_le_bytes([b[12], b[13]])),
            rx_queue: u16::from_le_bytes([b[14], b[15]]),
            rss_table: u16::from_le_bytes([b[16], b[17]]).max(1),
        }
    }
}

/// What an endpoint tells a peer about its transport.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Offer {
    /// Where to send.
    pub info: RoutingInfo,
    /// The largest packet that this side can receive, and expects to be able to send.
    pub max_packet: usize,
}

impl Offer {
    /// An offer to exchange packets of up to `max_packet` bytes at `info`.
    pub const fn new(info: RoutingInfo, max_packet: usize) -> Self {
        Self { info, max_packet }
    }
}

/// A transport's own name for an open route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RouteId(pub u32);

/// The sender of a packet, in whatever 64 bits the transport finds cheap to compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Source(pub u64);

impl Source {
    /// The [`Route::source_mask`] that ignores the port of a source made by [`Source::udp`].
    pub const ANY_PORT: u64 = !0xffff;

    /// The sender of a UDP datagram over IPv4.
    #[inline]
    pub const fn udp(address: SocketAddrV4) -> Self {
        Self((address.ip().to_bits() as u64) << 16 | address.port() as u64)
    }
}

/// An open way to one peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// Names the route in outgoing packets.
    pub id: RouteId,
    /// The source of the peer's packets. A session drops packets from any other.
    pub source: Source,
    /// The bits of `source` that must match.
    pub source_mask: u64,
    /// The largest packet that the path carries.
    pub max_packet: usize,
}

impl Route {
    /// A route whose peer's packets have exactly this `source`.
    pub const fn new(id: RouteId, source: Source, max_packet: usize) -> Self {
        Self {
            id,
            source,
            source_mask: u64::MAX,
            max_packet,
        }
    }

    /// The route to a peer whose packets come from the UDP `source`. On a classic session they
    /// may come from any of its ports, since the C++ library picks one to suit RSS.
    #[doc(hidden)]
    pub const fn udp(id: RouteId, source: Source, max_packet: usize, path: &Path) -> Self {
        let mut route = Self::new(id, source, max_packet);
        if path.classic {
            route.source_mask = Source::ANY_PORT;
        }
        route
    }

    /// Whether a packet from `source` came from this route's peer.
    #[inline]
    pub const fn is_from(&self, source: Source) -> bool {
        (self.source.0 ^ source.0) & self.source_mask == 0
    }
}

/// Why a transport has no route to a peer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RouteError {
    /// The address is still being resolved. Ask again.
    #[error("the peer's address is still being resolved")]
    Pending,
    /// The peer cannot be reached.
    #[error(transparent)]
    Failed(#[from] TransportError),
}
