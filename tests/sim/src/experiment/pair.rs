//! One client and one server, with the network to themselves.

use std::time::Duration;

use super::traffic::Traffic;
use super::{Cc, LARGE, Load, Outcome};
use crate::{HostConfig, Noise, Stalls, Topology, World};

/// A session between two hosts in one rack.
#[derive(Clone)]
pub struct Pair {
    /// The network.
    pub topology: Topology,
    /// The client. Its congestion control is replaced by the one given to [`run`](Self::run).
    pub client: HostConfig,
    /// The server.
    pub server: HostConfig,
    /// What the client keeps doing.
    pub load: Load,
    /// The time measured, after a warm-up a tenth as long.
    pub duration: Duration,
}

const fn micros(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

/// Stalls of 100 µs to 10 ms, which take about a tenth of the time.
const OUTLIERS: Option<Stalls> = Some(Stalls {
    every: micros(20_000),
    least: micros(100),
    most: micros(10_000),
});

impl Pair {
    /// Two calls of 256 kB at a time, between two nodes of the CX4 cluster.
    fn new() -> Self {
        Self {
            topology: Topology::small(),
            client: HostConfig::default(),
            server: HostConfig::default(),
            load: Load::upload(256_000, 2),
            duration: Duration::from_millis(200),
        }
    }

    fn hosts(mut self, change: impl Fn(&mut HostConfig)) -> Self {
        change(&mut self.client);
        change(&mut self.server);
        self
    }

    fn load(self, load: Load) -> Self {
        Self { load, ..self }
    }

    /// With calls enough to use them all.
    fn credits(self, credits: usize) -> Self {
        let load = Load::upload(1000 * credits, 4);
        self.load(load)
            .hosts(|host| host.endpoint.credits = credits)
    }

    fn classic(self) -> Self {
        self.hosts(|host| host.endpoint.extensions = erpc_net_core::Extensions::empty())
    }

    fn noise(self, noise: Noise) -> Self {
        self.hosts(|host| host.noise = noise)
    }

    /// Lengthens each of the four links of a round trip.
    fn rtt(mut self, rtt: Duration) -> Self {
        self.topology.edge.delay = rtt / 4;
        self
    }

    fn slow_server(mut self) -> Self {
        self.server.packet_cost = micros(2);
        self.credits(512)
    }

    /// Kernel sockets on one machine: no wire to speak of, and costly calls and copies.
    fn loopback(mut self) -> Self {
        self.topology.edge.gbps = 1000.0;
        self.hosts(|host| {
            (host.max_packet, host.packet_cost) = (65_507, micros(2));
            host.nanos_per_byte = 0.15;
        })
        .load(Load::upload(1_000_000, 2))
    }

    fn lossy(mut self, loss: f64) -> Self {
        self.topology.loss = loss;
        self
    }

    /// The setup of the paper's loss table (§6.4): 8 MB requests over 100 Gbit/s InfiniBand, losing this
    /// share of packets in each direction. Copying holds the server to the paper's 75 Gbit/s.
    pub fn loss_table(loss: f64, classic: bool) -> Self {
        let mut pair = Self::new().lossy(loss).load(Load::upload(LARGE, 1));
        pair = pair.hosts(|host| (host.max_packet, host.classic_packet) = (3838, 3838));
        (pair.topology.edge.gbps, pair.server.nanos_per_byte) = (100.0, 0.085);
        if classic { pair.classic() } else { pair }
    }

    /// Paths on which congestion control has nothing to gain, by name.
    pub fn clean_paths() -> Vec<(&'static str, Self)> {
        let new = Self::new;
        let [mut preempted, mut held, mut jitter] = [Noise::default(); 3];
        (preempted.preemption, held.delivery) = (OUTLIERS, OUTLIERS);
        jitter.jitter = micros(50);
        let noisy = Noise {
            preemption: OUTLIERS,
            delivery: OUTLIERS,
            jitter: micros(20),
        };
        let download = new().load.reversed();
        vec![
            ("rack", new()),
            ("mtu-1500", new().hosts(|host| host.max_packet = 1472)),
            ("mtu-9000", new().hosts(|host| host.max_packet = 8972)),
            ("rtt-100us", new().rtt(micros(100))),
            ("rtt-1ms", new().rtt(micros(1000))),
            ("rtt-100us-deep", new().rtt(micros(100)).credits(1024)),
            ("rtt-1ms-deep", new().rtt(micros(1000)).credits(4096)),
            ("slow-server", new().slow_server()),
            ("slow-server-classic", new().slow_server().classic()),
            ("slow-server-responses", new().slow_server().load(download)),
            ("preemption", new().noise(preempted)),
            ("held-packets", new().noise(held)),
            ("jitter", new().noise(jitter)),
            (
                "noisy-small-calls",
                new().noise(noisy).load(Load::echo(32, 8)),
            ),
            ("loopback", new().loopback()),
            (
                "loopback-responses",
                new().loopback().load(Load::upload(1_000_000, 2).reversed()),
            ),
            ("loopback-noisy", new().loopback().noise(noisy)),
            (
                "loopback-sleeping",
                new().loopback().hosts(|host| host.sleeps = true),
            ),
            ("loss-1%", new().lossy(0.01)),
        ]
    }

    /// Runs it.
    pub fn run(&self, cc: Cc, seed: u64) -> Outcome {
        let mut world = World::new(self.topology.clone(), seed);
        let mut client = self.client.clone();
        client.endpoint.congestion = cc.config(false).congestion;
        let hosts = [client, self.server.clone()].map(|config| world.add_host(config));
        let traffic = Traffic::new(&mut world, self.load);
        let clients = traffic.connect(&mut world, &hosts[..1], &hosts[1..]);
        traffic.run(&mut world, clients, self.duration / 10, self.duration)
    }
}
