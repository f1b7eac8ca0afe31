//! Where to send a peer's frames, for transports that build their own Ethernet headers.

use alloc::format;
use alloc::string::String;
use core::net::{Ipv4Addr, SocketAddrV4};

use super::arp::{Mac, is_unicast};
use super::ethernet::{self, Template};
use super::{EthernetInfo, TransportError};

/// The first station on the way to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hop {
    /// The peer itself, at the MAC address that it announced.
    Mac(Mac),
    /// The peer or a router, whose MAC address must be found by ARP.
    Neighbour(Ipv4Addr),
}

/// How frames reach one peer. Sessions with equal flows can share a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flow {
    /// Where the frames go first.
    pub hop: Hop,
    source_port: u16,
    peer: SocketAddrV4,
}

/// An endpoint's own place on its link.
#[derive(Clone, Copy, Debug)]
pub struct Station {
    /// The source of its frames.
    pub mac: Mac,
    /// Where it receives.
    pub address: SocketAddrV4,
    /// The differentiated-services code point of its packets.
    pub dscp: u8,
}

impl Station {
    /// Checks an untrusted `peer`, and chooses the next hop and the source port for it.
    ///
    /// `route` is what the caller's routing table says: the peer's own address if it is on the
    /// link, a router's if it is not, or else why there is no route.
    pub fn flow(
        &self,
        peer: &EthernetInfo,
        route: Result<Ipv4Addr, String>,
    ) -> Result<Flow, TransportError> {
        let hop = hop(peer, route).map_err(TransportError::new)?;
        let source_port = ethernet::source_port(self.address, peer).ok_or_else(|| {
            let (queue, address) = (peer.rx_queue, peer.address);
            TransportError::new(format!("no source port reaches queue {queue} of {address}"))
        })?;
        Ok(Flow {
            hop,
            source_port,
            peer: peer.address,
        })
    }

    /// The header of a flow's frames, given the MAC address of its next hop.
    pub fn template(&self, flow: &Flow, next_hop: Mac) -> Template {
        let source = SocketAddrV4::new(*self.address.ip(), flow.source_port);
        Template::new(self.mac, source, next_hop, flow.peer).with_dscp(self.dscp)
    }
}

/// Whether `ip` can be the address of a single host.
pub fn is_host(ip: Ipv4Addr) -> bool {
    !(ip.is_unspecified() || ip.is_broadcast() || ip.is_multicast())
}

fn hop(peer: &EthernetInfo, route: Result<Ipv4Addr, String>) -> Result<Hop, String> {
    let (ip, announced) = (*peer.address.ip(), is_unicast(peer.mac));
    // The C++ library under DPDK derives its IP address from its MAC address. The result may be
    // any address at all, and no router knows it.
    let derived = announced && peer.mac[2..] == ip.to_bits().to_le_bytes();
    let group_mac = peer.mac[0] & 1 != 0;
    if group_mac || peer.address.port() == 0 || !(derived || is_host(ip)) {
        let address = peer.address;
        return Err(format!("the peer's address {address} is not a host's"));
    }
    // A peer that bypasses the kernel may be on the link with an address from another subnet,
    // so its MAC address is used unless a router leads to it.
    let routed = route.as_ref().is_ok_and(|&first| first != ip);
    if derived || (announced && !routed) {
        return Ok(Hop::Mac(peer.mac));
    }
    if ip.is_loopback() {
        return Err(format!("the peer receives at {ip}, which no NIC can reach"));
    }
    route.map(Hop::Neighbour)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_peer_gets_its_next_hop() {
        const PEER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 9);
        const ROUTER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 254);
        const MAC: Mac = [2, 0, 3, 0, 0, 224];
        let (direct, arp) = (Some(Hop::Mac(MAC)), |ip| Some(Hop::Neighbour(ip)));
        for (mac, address, route, expected) in [
            (MAC, "192.0.2.9:7", Some(PEER), direct),
            (MAC, "198.51.100.9:7", Some(ROUTER), arp(ROUTER)),
            (MAC, "198.51.100.9:7", None, direct),
            // The C++ library's address for this MAC happens to be a multicast one.
            (MAC, "224.0.0.3:7", Some(ROUTER), direct),
            (MAC, "224.0.0.4:7", None, None),
            (MAC, "192.0.2.9:0", Some(PEER), None),
            ([0xff; 6], "192.0.2.9:7", Some(PEER), None),
            ([0; 6], "192.0.2.9:7", Some(PEER), arp(PEER)),
            ([0; 6], "198.51.100.9:7", Some(ROUTER), arp(ROUTER)),
            ([0; 6], "198.51.100.9:7", None, None),
            ([0; 6], "127.0.0.1:7", Some(ROUTER), None),
            ([0; 6], "0.0.0.0:7", Some(ROUTER), None),
        ] {
            let peer = EthernetInfo {
                mac,
                address: address.parse().unwrap(),
                rx_queue: 0,
                rss_table: 1,
            };
            let hop = hop(&peer, route.ok_or_else(String::new));
            assert_eq!(hop.ok(), expected, "{peer:?} by {route:?}");
        }
    }
}
