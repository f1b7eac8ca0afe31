//! ARP frames (RFC 826), for transports that have no kernel to send them.

use core::net::Ipv4Addr;

/// An Ethernet address.
pub type Mac = [u8; 6];

/// The EtherType, then Ethernet and IPv4 with the sizes of their addresses.
const PREAMBLE: [u8; 8] = [0x08, 0x06, 0, 1, 0x08, 0, 6, 4];
const REQUEST: u8 = 1;
const REPLY: u8 = 2;

/// Whether `mac` can be one host's.
pub fn is_unicast(mac: Mac) -> bool {
    mac != [0; 6] && mac[0] & 1 == 0
}

/// A MAC address and the IPv4 address behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host {
    /// The link-layer address.
    pub mac: Mac,
    /// The network address.
    pub ip: Ipv4Addr,
}

impl Host {
    /// The frame that asks who has `ip`. Asking for our own announces it.
    pub fn request(self, ip: Ipv4Addr) -> [u8; 60] {
        self.frame(REQUEST, [0xff; 6], Self { mac: [0; 6], ip })
    }

    /// The frame that answers a request from `asker`.
    pub fn reply(self, asker: Self) -> [u8; 60] {
        self.frame(REPLY, asker.mac, asker)
    }

    fn frame(self, operation: u8, to: Mac, target: Self) -> [u8; 60] {
        let mut frame = [0; 60];
        frame[..6].copy_from_slice(&to);
        frame[6..12].copy_from_slice(&self.mac);
        frame[12..20].copy_from_slice(&PREAMBLE);
        frame[21] = operation;
        for (at, host) in [(22, self), (32, target)] {
            frame[at..at + 6].copy_from_slice(&host.mac);
            frame[at + 6..at + 10].copy_from_slice(&host.ip.octets());
        }
        frame
    }
}

/// The sender of an untrusted ARP frame, and the address that it asks for if it is a request.
pub fn parse(frame: &[u8]) -> Option<(Host, Option<Ipv4Addr>)> {
    let frame: &[u8; 42] = frame.first_chunk()?;
    let ip = |at: usize| Ipv4Addr::from(core::array::from_fn::<u8, 4, _>(|i| frame[at + i]));
    let mac = core::array::from_fn(|i| frame[22 + i]);
    let asked = match frame[20..22] {
        [0, REQUEST] => Some(ip(38)),
        [0, REPLY] => None,
        _ => return None,
    };
    (frame[12..20] == PREAMBLE && is_unicast(mac)).then_some((Host { mac, ip: ip(28) }, asked))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_round_trip_and_cut_ones_are_refused() {
        let host = |n| Host {
            mac: [2, 0, 0, 0, 0, n],
            ip: Ipv4Addr::new(192, 0, 2, n),
        };
        let request = host(1).request(host(2).ip);
        assert_eq!(parse(&request), Some((host(1), Some(host(2).ip))));
        assert_eq!(parse(&host(2).reply(host(1))), Some((host(2), None)));
        assert!((0..42).all(|len| parse(&request[..len]).is_none()));
    }
}
