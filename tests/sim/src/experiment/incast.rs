//! Many flows into one node (paper §6.5).

use std::time::Duration;

use erpc_net_core::Config;
use erpc_net_core::transport::Properties;

use super::observer::Observer;
use super::traffic::Traffic;
use super::{Cc, Load, Outcome, Times, gbps};
use crate::{HostConfig, Noise, Topology, World, nanos};

/// The bytes of each packet that are not data.
const HEADER: usize = 14;

/// The default `reassembly_memory` holds 100 messages of this size at once.
const DEFAULT_SIZE: usize = 2_000_000;

/// Background calls are costly to simulate, and settle quickly.
const BACKGROUND_WARM_UP: Duration = Duration::from_millis(1);

/// A classic session on Ethernet carries little more than this.
const CLASSIC_LARGE: usize = 7_900_000;

/// One flow between each of `degree` nodes and a victim, with one call outstanding on each.
#[derive(Clone, Debug)]
pub struct Incast {
    /// The number of flows, up to one less than the topology's nodes.
    pub degree: usize,
    /// The congestion control of every session.
    pub cc: Cc,
    /// Whether to leave out the extensions.
    pub classic: bool,
    /// Whether the victim is the client, and the flows are responses.
    pub responses: bool,
    /// The size of each message. Classic ones are cut to 7.9 MB.
    pub size: usize,
    /// The size of a full packet, which is the MTU less 28 bytes of IP and UDP headers.
    pub packet: usize,
    /// The flows start at random within this time.
    pub stagger: Duration,
    /// The time from then until measuring starts.
    pub warm_up: Duration,
    /// The time measured.
    pub duration: Duration,
    /// Whether a second thread on each other node exchanges 64 kB calls with the others, from
    /// 1 ms before measuring starts.
    pub background: bool,
    /// The noise of every host.
    pub noise: Noise,
    /// The network.
    pub topology: Topology,
}

/// What an [`Incast`] measured.
#[derive(Clone, Debug, PartialEq)]
pub struct IncastResult {
    /// The data of all flows, without headers, in Gbit/s.
    pub gbps: f64,
    /// The round trips of the flows' packets.
    pub rtt: Times,
    /// The share of packets that gave no round trip, as they were resent or waited in a host.
    pub unsampled: f64,
    /// Jain's fairness index of the flows' throughputs.
    pub jain: f64,
    /// The flows' packets that were sent again.
    pub retransmits: u64,
    /// The flows' calls that failed.
    pub errors: u64,
    /// Packets that switches dropped, from the start.
    pub switch_drops: u64,
    /// The longest round trip in each [`Incast::TRACE_STEP`] of the stagger and warm-up.
    pub trace: Vec<Duration>,
    /// The background calls, if any.
    pub background: Option<Outcome>,
}

impl Incast {
    /// The resolution of [`IncastResult::trace`].
    pub const TRACE_STEP: Duration = Duration::from_micros(50);

    /// The paper's packet size, and those for MTUs of 1500, 4110 and 9000 bytes.
    pub const PACKETS: [usize; 4] = [Properties::CLASSIC_UDP_PACKET, 1472, 4082, 8972];

    /// The paper's cluster and packet size, with requests of 2 MB. The paper's are of
    /// [`LARGE`](super::LARGE) bytes, which need [more memory](Self::raised_memory).
    pub fn new(degree: usize, cc: Cc) -> Self {
        Self {
            degree,
            cc,
            classic: false,
            responses: false,
            size: DEFAULT_SIZE,
            packet: Properties::CLASSIC_UDP_PACKET,
            stagger: Duration::from_millis(1),
            warm_up: Duration::from_millis(20),
            duration: Duration::from_millis(50),
            background: false,
            noise: Noise::default(),
            topology: Topology::cx4(),
        }
    }

    /// With [`background`](Self::background) calls. They move far more packets than the flows
    /// do, so less time is measured.
    pub fn with_background(self) -> Self {
        Self {
            background: true,
            duration: Duration::from_millis(4),
            ..self
        }
    }

    /// Harder forms of it, by name.
    pub fn variants(&self) -> Vec<(&'static str, Self)> {
        let [mut responses, mut classic, mut late, mut lossy, mut noisy] =
            [(); 5].map(|()| self.clone());
        responses.responses = true;
        classic.classic = true;
        late.stagger = Duration::from_millis(20);
        lossy.topology.loss = 0.01;
        noisy.noise.jitter = Duration::from_micros(20);
        vec![
            ("Flows are responses", responses),
            ("No extensions", classic),
            ("Flows join over 20 ms", late),
            ("1% loss", lossy),
            ("20 µs of jitter", noisy),
        ]
    }

    /// The settings that it raises so that every flow can have a message under way, with their
    /// values in bytes. Otherwise it changes only the congestion control and the extensions.
    pub fn raised_memory(&self) -> Vec<(&'static str, usize)> {
        let (default, config) = (Config::default(), self.host_config().endpoint);
        let mut raised = Vec::new();
        if config.reassembly_memory != default.reassembly_memory {
            raised.push(("reassembly_memory", config.reassembly_memory));
        }
        if config.message_memory != default.message_memory {
            raised.push(("message_memory", config.message_memory));
        }
        raised
    }

    fn host_config(&self) -> HostConfig {
        let mut config = HostConfig::from(self.cc.config(self.classic));
        config.noise = self.noise;
        config.max_packet = self.packet;
        config.classic_packet = self.packet;
        // A buffer's capacity is its length rounded up to a power of two at most.
        let needed = self.degree * self.size.next_power_of_two();
        let endpoint = &mut config.endpoint;
        endpoint.reassembly_memory = endpoint.reassembly_memory.max(needed);
        endpoint.message_memory = endpoint.message_memory.max(needed + needed / 4);
        config
    }

    /// Runs it.
    pub fn run(&self, seed: u64) -> IncastResult {
        let mut world = World::new(self.topology.clone(), seed);
        let mut config = self.host_config();
        let observer = Observer::install(&mut config.endpoint);
        // The default receive queue has room for the credits of 128 sessions.
        config.rx_queue = config.rx_queue.max(self.degree * config.endpoint.credits);
        let hosts: Vec<_> = (0..=self.degree)
            .map(|_| world.add_host(config.clone()))
            .collect();
        let (mut servers, mut clients) = hosts.split_at(1);
        let mut load = Load::upload(self.size, 1);
        if self.classic {
            load.request = load.request.min(CLASSIC_LARGE);
        }
        if self.responses {
            (servers, clients, load) = (clients, servers, load.reversed());
        }

        let flows = Traffic::new(&mut world, load);
        let clients = flows.connect(&mut world, clients, servers);
        let background = self.background.then(|| self.add_background(&mut world));
        for (client, sessions) in clients {
            for &session in sessions.iter() {
                let delay = Duration::from_nanos(world.rng().below(nanos(self.stagger)));
                let flows = flows.clone();
                world.after(delay, move |world| {
                    flows.start(world, (client, [session].into()))
                });
            }
        }
        let steps = nanos(self.stagger + self.warm_up) / nanos(Self::TRACE_STEP);
        let step = |_| {
            world.run_for(Self::TRACE_STEP);
            std::mem::take(&mut observer.seen().peak)
        };
        let trace = (0..steps).map(step).collect();

        observer.seen().rtt = Times::default();
        observer.seen().packets.fill(0);
        flows.begin(&mut world);
        background
            .iter()
            .for_each(|traffic| traffic.begin(&mut world));
        world.run_for(self.duration);
        let calls = flows.end(&mut world);
        let seen = observer.seen();
        let packets: u64 = seen.packets.iter().sum();
        let squares: f64 = seen.packets.iter().map(|&n| (n * n) as f64).sum();
        IncastResult {
            gbps: gbps(packets * (self.packet - HEADER) as u64, self.duration),
            rtt: seen.rtt.clone(),
            unsampled: 1.0 - seen.rtt.count() as f64 / packets as f64,
            jain: (packets as f64).powi(2) / (self.degree as f64 * squares),
            retransmits: calls.retransmits,
            errors: calls.errors,
            switch_drops: world.network_stats().switch_drops,
            trace,
            background: background.map(|traffic| traffic.end(&mut world)),
        }
    }

    fn add_background(&self, world: &mut World) -> Traffic {
        let traffic = Traffic::new(world, Load::echo(64_000, 1));
        for client in traffic.mesh(world, self.host_config(), 1..self.degree + 1) {
            let traffic = traffic.clone();
            let start = (self.stagger + self.warm_up).saturating_sub(BACKGROUND_WARM_UP);
            world.after(start, move |world| traffic.start(world, client));
        }
        traffic
    }
}
