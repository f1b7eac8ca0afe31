//! Finding a peer's next hop in the kernel's routing table and ARP cache.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};

use erpc_net_core::transport::ethernet::Template;
use erpc_net_core::transport::next_hop::{Hop, Station};
use erpc_net_core::transport::{EthernetInfo, RouteError, TransportError};

use super::Mlx5Port;
use super::port::parse_mac;

const DISCARD_PORT: u16 = 9;

/// The header of the frames to `peer`. It never blocks: if the kernel has yet to learn the next
/// hop's MAC address, an empty datagram from `socket` makes it send an ARP request.
pub fn resolve(
    station: &Station,
    port: &Mlx5Port,
    socket: &UdpSocket,
    peer: &EthernetInfo,
) -> Result<Template, RouteError> {
    let ip = *peer.address.ip();
    let interface = port.interface.as_deref().unwrap_or_default();
    let local = port.addresses.contains(&ip).then_some(ip);
    let first = local.or(route(&table("route")?, interface, ip));
    let first = first.ok_or_else(|| format!("no route to {ip} through {interface}"));
    let flow = station.flow(peer, first)?;
    let mac = match flow.hop {
        _ if local.is_some() => port.mac,
        Hop::Mac(mac) => mac,
        Hop::Neighbour(hop) => neighbor(&table("arp")?, interface, hop).ok_or_else(|| {
            // If this fails, the connect asks again until its deadline.
            let _ = socket.send_to(&[], (hop, DISCARD_PORT));
            RouteError::Pending
        })?,
    };
    Ok(station.template(&flow, mac))
}

fn table(name: &str) -> Result<String, TransportError> {
    // A thread may be in another network namespace than its process.
    let path = format!("/proc/thread-self/net/{name}");
    fs::read_to_string(&path)
        .map_err(|error| TransportError::new(format!("cannot read {path}: {error}")))
}

fn rows(table: &str) -> impl Iterator<Item = Vec<&str>> {
    let lines = table.lines().skip(1);
    lines.map(|line| line.split_whitespace().collect())
}

/// The next hop to `ip` through `interface`, by the longest prefix and then the least metric.
fn route(table: &str, interface: &str, ip: Ipv4Addr) -> Option<Ipv4Addr> {
    // The kernel prints the address's bytes as a native integer.
    let address = |hex| u32::from_str_radix(hex, 16).ok().map(u32::from_be);
    let matches = rows(table).filter_map(|row| {
        let [name, network, gateway, _, _, _, metric, mask, ..] = row[..] else {
            return None;
        };
        let (mask, metric) = (address(mask)?, metric.parse::<i64>().ok()? as u32);
        let covers = name == interface && ip.to_bits() & mask == address(network)?;
        covers.then_some((!mask, metric, address(gateway)?))
    });
    matches.min().map(|(_, _, gateway)| match gateway {
        0 => ip,
        gateway => Ipv4Addr::from_bits(gateway),
    })
}

fn neighbor(table: &str, interface: &str, ip: Ipv4Addr) -> Option<[u8; 6]> {
    rows(table).find_map(|row| {
        let [address, _, flags, mac, _, name] = row[..] else {
            return None;
        };
        let flags = i32::from_str_radix(flags.strip_prefix("0x")?, 16).ok()?;
        let known = flags & libc::ATF_COM != 0 && name == interface && address.parse() == Ok(ip);
        parse_mac(mac).filter(|_| known)
    })
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_and_least_metric_on_our_interface_win() {
        let table = "Iface Destination Gateway Flags RefCnt Use Metric Mask MTU Window IRTT
            eth2 00000000 FD0200C0 0003 0 0 200 00000000 0 0 0
            eth2 00000000 FE0200C0 0003 0 0 100 00000000 0 0 0
            eth2 000200C0 00000000 0001 0 0 300 00FFFFFF 0 0 0
            eth0 006433C6 00000000 0001 0 0 0 00FFFFFF 0 0 0";
        let hop = |interface, ip: [u8; 4]| route(table, interface, ip.into()).map(|ip| ip.octets());
        assert_eq!(hop("eth2", [192, 0, 2, 7]), Some([192, 0, 2, 7]));
        assert_eq!(hop("eth2", [198, 51, 100, 7]), Some([192, 0, 2, 254]));
        assert_eq!(hop("eth0", [192, 0, 2, 7]), None);
    }

    #[test]
    fn only_a_complete_entry_on_our_interface_gives_a_mac() {
        let table = "IP address HW type Flags HW address Mask Device
            192.0.2.7 0x1 0x2 02:00:00:00:00:01 * eth0
            192.0.2.7 0x1 0x6 02:00:00:00:00:fe * eth2
            192.0.2.8 0x1 0x0 00:00:00:00:00:00 * eth2";
        let mac = |host| neighbor(table, "eth2", Ipv4Addr::new(192, 0, 2, host));
        assert_eq!(mac(7), Some([2, 0, 0, 0, 0, 0xfe]));
        assert_eq!((mac(8), mac(9)), (None, None));
    }
}
