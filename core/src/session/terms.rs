//! The terms that an endpoint's settings and transport allow.

use crate::config::Config;
use crate::transport::{Fabric, Properties};
use crate::wire::header::{HEADER, REQUEST_MASK};
use crate::wire::refusal::Refusal;
use crate::wire::terms::{Extensions, MAX_MESSAGE, MAX_SLOTS, MIN_PACKET, Terms, VERSION};

pub(super) const CLASSIC_SLOTS: u32 = 8;
const CLASSIC_CREDITS: u32 = 32;

impl Terms {
    /// The most that this endpoint can do on a path that carries `max_packet` bytes.
    pub(crate) fn wanted(config: &Config, max_packet: usize, random: u64) -> Self {
        Self {
            version: VERSION,
            extensions: config.extensions,
            packet: max_packet.min(config.mtu) as u32,
            credits: config.credits as u32,
            slots: config.slots as u32,
            max_message: config.max_message as u32,
            first_request: random & REQUEST_MASK & !(MAX_SLOTS as u64 - 1),
        }
    }

    /// The C++ library's fixed settings, where this endpoint's own allow them.
    pub(crate) fn classic(
        config: &Config,
        transport: &Properties,
        max_packet: usize,
    ) -> Result<Self, Refusal> {
        let packet = transport.classic_packet;
        // Buffers have no room for the headers of smaller packets.
        if !(MIN_PACKET..=max_packet.min(config.mtu)).contains(&packet) {
            return Err(Refusal::Mtu);
        }
        // Its largest buffer holds a message together with all of its packets' headers.
        let header = if transport.fabric == Fabric::VERBS {
            16
        } else {
            56
        };
        let largest = MAX_MESSAGE - MAX_MESSAGE / (packet - HEADER) * header;
        Ok(Self {
            version: 0,
            extensions: Extensions::empty(),
            packet: packet as u32,
            credits: CLASSIC_CREDITS.min(config.credits as u32),
            slots: CLASSIC_SLOTS,
            max_message: largest.min(config.max_message) as u32,
            first_request: CLASSIC_SLOTS.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_classic_limit_on_ethernet_is_the_cxx_one() {
        let udp = Properties::new("udp", Fabric::UDP);
        let terms = Terms::classic(&Config::default(), &udp, 1472).unwrap();
        assert_eq!((terms.packet, terms.max_message), (982, 7_903_368));
        assert_eq!(
            Terms::classic(&Config::default(), &udp, 981),
            Err(Refusal::Mtu)
        );
    }
}
