//! Links and switches.
//!
//! A port sends in order, so its whole state is the time at which it will have sent what it holds.

use crate::queues::Queued;
use crate::{Link, Rng, Topology, nanos};

/// Bytes that a port can queue however full its switch is.
const RESERVED: u64 = 16_000;

/// What the network has done since the world began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NetworkStats {
    /// Datagrams that reached a host.
    pub delivered: u64,
    /// Datagrams that a switch had no room for.
    pub switch_drops: u64,
    /// Datagrams that a host's receive queue had no room for.
    pub host_drops: u64,
    /// Marks made by switches.
    pub marked: u64,
}

/// Where a datagram arrives next.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Hop {
    Rack(usize),
    Spine,
    Host,
}

pub(crate) struct Packet {
    pub(crate) queued: Queued,
    pub(crate) hop: Hop,
    /// The node that it is going to.
    pub(crate) node: usize,
    /// Nanoseconds that a hook has added to its last hop.
    pub(crate) delay: u64,
}

#[derive(Clone)]
struct Port {
    /// In picoseconds, since a small frame takes only a few nanoseconds.
    free_at: u64,
    picos_per_byte: u64,
    delay: u64,
}

impl Port {
    fn new(link: Link, latency: u64) -> Self {
        Self {
            free_at: 0,
            picos_per_byte: link.picos_per_byte(),
            delay: nanos(link.delay) + latency,
        }
    }

    fn queued(&self, now: u64) -> u64 {
        match self.free_at.saturating_sub(now * 1000) {
            0 => 0,
            picos => picos / self.picos_per_byte,
        }
    }

    /// Returns when the frame reaches the other end.
    fn send(&mut self, now: u64, size: u64) -> u64 {
        self.free_at = self.free_at.max(now * 1000) + size * self.picos_per_byte;
        self.free_at / 1000 + self.delay
    }
}

pub(crate) struct Network {
    pub(crate) topology: Topology,
    pub(crate) stats: NetworkStats,
    nics: Vec<Port>,
    /// Each rack's switch with its uplinks first, then the spine.
    switches: Vec<Vec<Port>>,
    salt: u64,
    rng: Rng,
}

impl Network {
    pub(crate) fn new(topology: Topology, mut rng: Rng) -> Self {
        let (switch, nic) = (nanos(topology.switch_latency), nanos(topology.nic_latency));
        let uplink = Port::new(topology.uplink, switch);
        let mut rack = vec![uplink.clone(); topology.uplinks];
        rack.extend(vec![Port::new(topology.edge, nic); topology.ports]);
        let mut switches = vec![rack; topology.racks];
        switches.push(vec![uplink; topology.racks * topology.uplinks]);
        Self {
            nics: vec![Port::new(topology.edge, nic + switch); topology.racks * topology.ports],
            switches,
            topology,
            stats: NetworkStats::default(),
            salt: rng.bits(),
            rng,
        }
    }

    pub(crate) fn nodes(&self) -> usize {
        self.nics.len()
    }

    pub(crate) fn loses(&mut self) -> bool {
        self.rng.chance(self.topology.loss)
    }

    /// Sends a packet out of `node`, and returns when it reaches its first switch.
    pub(crate) fn enter(&mut self, now: u64, node: usize, packet: &mut Packet) -> u64 {
        packet.hop = Hop::Rack(node % self.topology.racks);
        self.nics[node].send(now, packet.queued.datagram.wire_size())
    }

    /// Takes a packet through a switch. Returns when it reaches its next hop, unless it is dropped.
    pub(crate) fn forward(&mut self, now: u64, packet: &mut Packet) -> Option<u64> {
        let Topology { racks, uplinks, .. } = self.topology;
        let (place, rack) = (packet.node / racks, packet.node % racks);
        let datagram = &mut packet.queued.datagram;
        let uplink = |switch: usize| {
            let flow = u64::from(datagram.from.ip().to_bits()) << 32
                | u64::from(datagram.to.port()) << 16
                | u64::from(datagram.from.port());
            Rng::new(flow ^ self.salt.rotate_left(switch as u32)).below(uplinks as u64) as usize
        };
        let (switch, port, next) = match packet.hop {
            Hop::Rack(here) if here == rack => (here, uplinks + place, Hop::Host),
            Hop::Rack(here) => (here, uplink(here), Hop::Spine),
            _ => (racks, rack * uplinks + uplink(racks), Hop::Rack(rack)),
        };
        let ports = &mut self.switches[switch];
        let (queued, size) = (ports[port].queued(now), datagram.wire_size());
        if queued > RESERVED {
            let used: u64 = ports.iter().map(|port| port.queued(now)).sum();
            let free = self.topology.buffer.saturating_sub(used + size);
            if queued as f64 > self.topology.alpha * free as f64 {
                self.stats.switch_drops += 1;
                return None;
            }
        }
        let ecn = self.topology.ecn;
        if datagram.ecn_capable && queued > ecn.min {
            let share = (queued - ecn.min) as f64 / (ecn.max - ecn.min) as f64;
            if queued > ecn.max || self.rng.chance(share * ecn.probability) {
                datagram.congested = true;
                self.stats.marked += 1;
            }
        }
        packet.hop = next;
        Some(ports[port].send(now, size))
    }
}
