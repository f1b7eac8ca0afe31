//! The shape and speed of a network.

use std::time::Duration;

/// One direction of a cable.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// Its rate in Gbit/s.
    pub gbps: f64,
    /// Its propagation delay.
    pub delay: Duration,
}

impl Link {
    pub(crate) fn picos_per_byte(self) -> u64 {
        ((8000.0 / self.gbps).round() as u64).max(1)
    }
}

/// How a switch marks ECN-capable packets, by the bytes queued at their port.
#[derive(Clone, Copy, Debug)]
pub struct Ecn {
    /// Up to here, none are marked.
    pub min: u64,
    /// Beyond here, all are.
    pub max: u64,
    /// The share that is marked just below `max`. It rises linearly from `min`.
    pub probability: f64,
}

/// Racks of nodes, each under one switch, joined by one spine switch.
///
/// Node `n` is in rack `n % racks`. A flow keeps to one uplink, chosen by a hash.
#[derive(Clone, Debug)]
pub struct Topology {
    /// The number of racks.
    pub racks: usize,
    /// The most nodes in each.
    pub ports: usize,
    /// Between a node and its rack's switch.
    pub edge: Link,
    /// Between a rack's switch and the spine.
    pub uplink: Link,
    /// How many of those each rack has.
    pub uplinks: usize,
    /// From port to port of an idle switch, once the frame is in.
    pub switch_latency: Duration,
    /// Between a host's memory and the wire, each way.
    pub nic_latency: Duration,
    /// The bytes that all ports of a switch share.
    pub buffer: u64,
    /// A port may queue this many times the bytes that are still free.
    pub alpha: f64,
    /// When switches mark packets.
    pub ecn: Ecn,
    /// The share of data datagrams that are lost at random.
    pub loss: f64,
}

impl Topology {
    /// The paper's CX4 cluster (§3.3): 25 GbE, 2:1 oversubscription, 12 MB per switch, and round
    /// trips of 3.7 µs within a rack and 6 µs between racks.
    pub fn cx4() -> Self {
        let delay = Duration::from_nanos(100);
        Self {
            racks: 5,
            ports: 40,
            edge: Link { gbps: 25.0, delay },
            uplink: Link { gbps: 100.0, delay },
            uplinks: 5,
            switch_latency: Duration::from_nanos(470),
            nic_latency: Duration::from_nanos(500),
            buffer: 12_000_000,
            alpha: 8.0,
            ecn: Ecn {
                min: 5_000,
                max: 200_000,
                probability: 0.01,
            },
            loss: 0.0,
        }
    }

    /// One rack of [`cx4`](Self::cx4), which is the cheapest to simulate.
    pub fn small() -> Self {
        Self {
            racks: 1,
            uplinks: 0,
            ..Self::cx4()
        }
    }
}

impl Default for Topology {
    fn default() -> Self {
        Self::cx4()
    }
}
