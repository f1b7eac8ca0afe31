//! Addresses: as offered to peers, as given to the device, and as read from arriving packets.

use std::net::Ipv6Addr;

use erpc_net_core::transport::{RoutingInfo, Source, TransportError};
use mlx5_sys::raw;

use super::{Gid, GidKind, Link, Port};

/// The bytes in front of every received datagram, which hold its global route header if any.
pub(super) const GRH: usize = 40;

/// The key that every eRPC queue pair uses.
pub(super) const Q_KEY: u32 = 0x0205;

const QPN_BITS: u32 = 24;
/// 0 and 1 are for subnet management, and the last number is for multicast.
const UNICAST_QPNS: std::ops::Range<u32> = 2..(1 << QPN_BITS) - 1;
const UNICAST_LIDS: std::ops::Range<u16> = 1..0xc000;
const CONGESTION_EXPERIENCED: u8 = 0b11;

/// The shape of a datagram on a classic session.
#[derive(Clone, Copy, Debug)]
pub(super) struct Classic {
    /// The unused bytes in front of the packet. On RoCE the C++ library keeps its room for
    /// Ethernet, IPv4 and UDP headers.
    pub headroom: usize,
    /// The size of a full datagram.
    pub datagram: usize,
}

impl Classic {
    pub const MAX_HEADROOM: usize = 42;

    pub fn on(link: Link) -> Self {
        let (headroom, datagram) = match link {
            Link::InfiniBand => (2, 3840),
            Link::Ethernet => (Self::MAX_HEADROOM, 1024),
        };
        Self { headroom, datagram }
    }
}

/// Where an endpoint receives.
///
/// As routing info: the LID at byte 0 and the QP number at 4, little-endian, and the GID at 8.
/// Byte 2, which the C++ library leaves zero, is 1 for an InfiniBand port that needs a GRH.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Address {
    pub lid: u16,
    pub needs_grh: bool,
    pub qpn: u32,
    pub gid: Ipv6Addr,
}

impl From<Address> for RoutingInfo {
    fn from(address: Address) -> Self {
        let mut bytes = [0; 48];
        bytes[..2].copy_from_slice(&address.lid.to_le_bytes());
        bytes[2] = address.needs_grh.into();
        bytes[4..8].copy_from_slice(&address.qpn.to_le_bytes());
        bytes[8..24].copy_from_slice(&address.gid.octets());
        Self(bytes)
    }
}

impl From<&RoutingInfo> for Address {
    fn from(RoutingInfo(bytes): &RoutingInfo) -> Self {
        Self {
            lid: u16::from_le_bytes(field(bytes, 0)),
            needs_grh: bytes[2] == 1,
            qpn: u32::from_le_bytes(field(bytes, 4)),
            gid: field::<16>(bytes, 8).into(),
        }
    }
}

#[inline]
fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|i| bytes[at + i])
}

/// The way to a peer's port: all that differs between one address handle and another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Way {
    lid: u16,
    /// The index of our GID and the peer's GID, if packets need a global route header.
    grh: Option<(u8, Ipv6Addr)>,
}

impl Address {
    pub fn local(port: &Port, gid: Gid, qpn: u32) -> Self {
        Self {
            lid: port.lid,
            needs_grh: port.needs_grh && port.link == Link::InfiniBand,
            qpn,
            gid: gid.address,
        }
    }

    /// The way from `gid` on `port` to this untrusted address.
    pub fn way_from(&self, port: &Port, gid: Gid) -> Result<Way, TransportError> {
        let is_ipv4 = |gid: Ipv6Addr| gid.to_ipv4_mapped().is_some();
        let ip = self.gid.to_canonical();
        let infiniband = port.link == Link::InfiniBand;
        let global = port.needs_grh || self.needs_grh;
        if !UNICAST_QPNS.contains(&self.qpn) {
            Err(fault!(
                "the peer's QP number, {:#x}, is not an endpoint's",
                self.qpn
            ))
        } else if infiniband && !UNICAST_LIDS.contains(&self.lid) {
            Err(fault!(
                "the peer's LID, {:#x}, is not an InfiniBand port's",
                self.lid
            ))
        } else if global && (ip.is_unspecified() || ip.is_multicast()) {
            Err(fault!(
                "{} needs the peer's GID, and was given {ip}",
                port.name()
            ))
        } else if gid.kind.is_roce_v2() && is_ipv4(self.gid) != is_ipv4(gid.address) {
            let ours = gid.address.to_canonical();
            Err(fault!(
                "the peer's GID, {ip}, is not of the family of {ours}: set `gid_index`"
            ))
        } else {
            Ok(Way {
                lid: if infiniband { self.lid } else { 0 },
                grh: global.then_some((gid.index, self.gid)),
            })
        }
    }

    /// The source of packets that this address sends to a GID of `kind`.
    pub fn source(&self, kind: GidKind) -> Source {
        source(
            if kind == GidKind::InfiniBand {
                self.lid.into()
            } else {
                host(self.gid)
            },
            self.qpn,
        )
    }
}

impl Way {
    pub fn attributes(&self, port: u8, service_level: u8, traffic_class: u8) -> raw::ibv_ah_attr {
        let mut attr = raw::ibv_ah_attr {
            dlid: self.lid,
            sl: service_level,
            port_num: port,
            ..Default::default()
        };
        if let Some((sgid_index, gid)) = self.grh {
            attr.is_global = 1;
            attr.grh = raw::ibv_global_route {
                dgid: raw::ibv_gid { raw: gid.octets() },
                flow_label: 0,
                sgid_index,
                hop_limit: 64,
                traffic_class,
            };
        }
        attr
    }
}

/// A QP number beside the low 40 bits of `host`.
#[inline]
fn source(host: u64, qpn: u32) -> Source {
    Source(host << QPN_BITS | u64::from(qpn) & ((1 << QPN_BITS) - 1))
}

/// An IPv4 address as it is, and any other GID hashed to 40 bits.
#[inline]
fn host(gid: Ipv6Addr) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let (high, low) = ((gid.to_bits() >> 64) as u64, gid.to_bits() as u64);
    match gid.to_ipv4_mapped() {
        Some(ip) => ip.to_bits().into(),
        None => (high.wrapping_mul(ODD).rotate_left(32) ^ low).wrapping_mul(ODD) >> QPN_BITS,
    }
}

/// Who sent a datagram to a GID of `kind`, and whether it met congestion.
#[inline]
pub(super) fn sender(kind: GidKind, completion: &raw::ibv_wc, grh: &[u8; GRH]) -> (Source, bool) {
    let ipv6_source = || host(field::<16>(grh, 8).into());
    let (host, ecn) = match kind {
        // The IPv4 header fills the last 20 bytes.
        GidKind::RoceV2Ipv4 => (u32::from_be_bytes(field(grh, 32)).into(), grh[21]),
        GidKind::RoceV2Ipv6 => (ipv6_source(), grh[1] >> 4),
        GidKind::RoceV1 => (ipv6_source(), 0),
        GidKind::InfiniBand => (completion.slid.into(), 0),
    };
    let congested = ecn & CONGESTION_EXPERIENCED == CONGESTION_EXPERIENCED;
    (source(host, completion.src_qp), congested)
}

#[cfg(test)]
mod tests {
    use super::super::port::tests::port;
    use super::*;

    fn address(lid: u16, qpn: u32, gid: &str) -> Address {
        Address {
            lid,
            needs_grh: false,
            qpn,
            gid: gid.parse().unwrap(),
        }
    }

    #[test]
    fn routing_info_has_the_classic_layout() {
        let address = address(0x1234, 0xabcdef, "::ffff:192.0.2.1");
        let info = RoutingInfo::from(address);
        let golden = b"\x34\x12\0\0\xef\xcd\xab\0\0\0\0\0\0\0\0\0\0\0\xff\xff\xc0\0\x02\x01";
        assert_eq!(info.0.split_at(24), (&golden[..], &[0; 24][..]));
        assert_eq!(Address::from(&info), address);
    }

    #[test]
    fn infiniband_goes_by_lid_and_adds_a_grh_only_on_demand() {
        let port = port(Link::InfiniBand, &[("fe80::1", GidKind::InfiniBand)]);
        let attributes = |peer: Address| {
            let way = peer.way_from(&port, port.gids[0]).ok()?;
            let attr = way.attributes(1, 0, 0);
            Some((attr.dlid, attr.is_global))
        };
        let global = |gid| Address {
            needs_grh: true,
            ..address(7, 99, gid)
        };
        assert_eq!(attributes(address(7, 99, "::")), Some((7, 0)));
        assert_eq!(attributes(global("fe80::2")), Some((7, 1)));
        assert_eq!(attributes(global("::")), None);
        assert_eq!(attributes(address(0, 99, "fe80::2")), None);
        assert_eq!(attributes(address(0xc000, 99, "::")), None);

        let completion = raw::ibv_wc {
            slid: 7,
            src_qp: 99,
            ..Default::default()
        };
        let expected = (address(7, 99, "::").source(GidKind::InfiniBand), false);
        assert_eq!(
            sender(GidKind::InfiniBand, &completion, &[0xff; GRH]),
            expected
        );
    }

    #[test]
    fn roce_refuses_addresses_that_are_no_single_endpoint_of_its_family() {
        let port = port(Link::Ethernet, &[("::ffff:192.0.2.1", GidKind::RoceV2Ipv4)]);
        let accepts = |qpn, gid| address(0, qpn, gid).way_from(&port, port.gids[0]).is_ok();
        assert!(accepts(2, "::ffff:192.0.2.2"));
        for qpn in [0, 1, 0xff_ffff, u32::MAX] {
            assert!(!accepts(qpn, "::ffff:192.0.2.2"));
        }
        for gid in [
            "::",
            "::ffff:0.0.0.0",
            "::ffff:224.0.0.1",
            "ff02::1",
            "2001:db8::2",
        ] {
            assert!(!accepts(2, gid), "{gid}");
        }
    }
}
