//! Hosts, a network and a clock.

use std::net::SocketAddrV4;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::task::Wake;
use std::time::Duration;

use erpc_net_core::{Endpoint, Error, Instant, Manager, SessionId};

use crate::events::Events;
use crate::host::{Host, Process};
use crate::network::{Hop, Network, Packet};
use crate::queues::Queued;
use crate::{
    Cpu, Datagram, Fate, HostConfig, HostId, NetworkStats, Pause, Plane, Rng, SimTransport,
    Topology, nanos,
};

/// Real clocks do not start at zero.
const START: u64 = 1_000_000_000;

type Hook = Box<dyn FnMut(Instant, &mut Datagram) -> Fate>;
type Action = Box<dyn FnOnce(&mut World)>;

enum Event {
    Arrival(Box<Packet>),
    Alarm(HostId),
    Action(Box<Action>),
}

/// Tells the world that a deferred answer is waiting for a host.
struct Doorbell(HostId, Sender<HostId>);

impl Wake for Doorbell {
    fn wake(self: Arc<Self>) {
        // A responder may outlive its world.
        _ = self.1.send(self.0);
    }
}

/// A simulation. Nothing happens in it but during [`run_for`](Self::run_for) and
/// [`run_until`](Self::run_until).
///
/// Methods that need a host's process panic if it has crashed.
pub struct World {
    now: u64,
    events: Events<Event>,
    hosts: Vec<Host>,
    network: Network,
    hook: Option<Hook>,
    doorbells: (Sender<HostId>, Receiver<HostId>),
    sent: Vec<(u64, Queued)>,
    rng: Rng,
}

impl World {
    /// A world with no hosts.
    pub fn new(topology: Topology, seed: u64) -> Self {
        let mut rng = Rng::new(seed);
        Self {
            now: START,
            events: Events::new(),
            hosts: Vec::new(),
            network: Network::new(topology, rng.fork()),
            hook: None,
            doorbells: channel(),
            sent: Vec::new(),
            rng,
        }
    }

    /// Starts a process with one endpoint, whose id is 0.
    ///
    /// # Panics
    ///
    /// If its settings are unfit, or the topology has no such node.
    pub fn add_host(&mut self, config: HostConfig) -> HostId {
        let id = HostId(self.hosts.len());
        let waker = Arc::new(Doorbell(id, self.doorbells.0.clone())).into();
        let link = self.network.topology.edge;
        let mut host = Host::new(id, config, link, self.now, waker, self.rng.fork());
        assert!(host.node < self.network.nodes(), "the topology is full");
        host.start();
        self.hosts.push(host);
        id
    }

    /// The current time.
    pub fn now(&self) -> Instant {
        Instant::from_nanos(self.now)
    }

    /// Random numbers that follow from the world's seed.
    pub fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }

    /// What the network has done so far.
    pub fn network_stats(&self) -> NetworkStats {
        self.network.stats
    }

    /// A host's endpoint. What is started on it goes ahead when the world next runs.
    pub fn endpoint(&mut self, host: HostId) -> &mut Endpoint<SimTransport> {
        &mut self.process(host).endpoint
    }

    /// A host's manager.
    pub fn manager(&mut self, host: HostId) -> &Manager {
        &self.process(host).manager
    }

    /// How many [planted panics](crate::planted_panic) a host's polls and notices have survived.
    pub fn panics(&self, host: HostId) -> u64 {
        self.hosts[host.0].panics
    }

    /// A host's clock, on which its handlers can spend time.
    pub fn cpu(&self, host: HostId) -> Cpu {
        self.hosts[host.0].cpu.clone()
    }

    /// The address of a host's manager or endpoint.
    pub fn address(&self, host: HostId, plane: Plane) -> SocketAddrV4 {
        match plane {
            Plane::Management => self.hosts[host.0].address,
            Plane::Data => self.hosts[host.0].data_address(),
        }
    }

    /// Starts opening a session.
    pub fn connect(&mut self, client: HostId, server: HostId) -> Result<SessionId, Error> {
        let address = self.address(server, Plane::Management).to_string();
        self.endpoint(client).connect(&address, 0)
    }

    /// Shows `hook` every datagram as a host sends it, with the time. It may rewrite any field.
    pub fn set_hook(&mut self, hook: impl FnMut(Instant, &mut Datagram) -> Fate + 'static) {
        self.hook = Some(Box::new(hook));
    }

    /// Removes the hook.
    pub fn clear_hook(&mut self) {
        self.hook = None;
    }

    /// Has a datagram arrive after `delay`, unseen by the hook and the switches.
    pub fn inject(&mut self, delay: Duration, datagram: Datagram) {
        if let Some(packet) = self.packet(datagram.into(), 0) {
            self.events
                .push(self.now + nanos(delay), Event::Arrival(packet));
        }
    }

    /// Runs `action` after `delay`.
    pub fn after(&mut self, delay: Duration, action: impl FnOnce(&mut Self) + 'static) {
        let event = Event::Action(Box::new(Box::new(action)));
        self.events.push(self.now + nanos(delay), event);
    }

    /// Has a host's transmit queue refuse each packet with this probability, until a restart.
    pub fn set_tx_refusal(&mut self, host: HostId, probability: f64) {
        self.process(host).nic.borrow_mut().tx_refusal = probability;
    }

    /// Stops part of a host until [`resume`](Self::resume). Its queues fill meanwhile.
    pub fn pause(&mut self, host: HostId, pause: Pause) {
        self.process(host).pause = Some(pause);
    }

    /// Ends a pause.
    pub fn resume(&mut self, host: HostId) {
        self.process(host).pause = None;
    }

    /// Ends a host's process without a word to its peers. Its continuations are dropped unrun.
    pub fn crash(&mut self, host: HostId) {
        self.hosts[host.0].process = None;
    }

    /// Starts a new process, with no handlers, at a host's address. One that is running crashes.
    pub fn restart(&mut self, host: HostId) {
        self.crash(host);
        self.hosts[host.0].start();
    }

    /// Whether a host has a process, paused or not.
    pub fn is_up(&self, host: HostId) -> bool {
        self.hosts[host.0].process.is_some()
    }

    /// Lets `duration` pass.
    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(duration, |_| false);
    }

    /// Runs until `done`, which is asked after every event, but for no longer than `limit`.
    /// Says whether it was done.
    pub fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&Self) -> bool) -> bool {
        let end = self.now.saturating_add(nanos(limit));
        self.answer_doorbells();
        while !done(self) {
            let Some((at, event)) = self.events.pop(end) else {
                self.now = self.now.max(end);
                return false;
            };
            self.now = at;
            match event {
                Event::Arrival(packet) => self.arrive(packet),
                Event::Alarm(host) => {
                    self.hosts[host.0].alarms.rang();
                    self.run_host(host);
                }
                Event::Action(action) => {
                    action(self);
                    self.answer_doorbells();
                }
            }
        }
        true
    }

    fn process(&mut self, host: HostId) -> &mut Process {
        self.wake(host, self.now);
        let process = self.hosts[host.0].process.as_mut();
        process.expect("the host has crashed")
    }

    fn wake(&mut self, host: HostId, at: u64) {
        if at != u64::MAX && self.hosts[host.0].alarms.set(at) {
            self.events.push(at, Event::Alarm(host));
        }
    }

    fn answer_doorbells(&mut self) {
        while let Ok(host) = self.doorbells.1.try_recv() {
            self.wake(host, self.now);
        }
    }

    fn run_host(&mut self, id: HostId) {
        let mut sent = std::mem::take(&mut self.sent);
        let host = &mut self.hosts[id.0];
        let (next, node) = (host.run(self.now, &mut sent), host.node);
        self.wake(id, next);
        for (at, mut queued) in sent.drain(..) {
            let hook = self.hook.as_mut();
            match hook.map_or(Fate::Pass, |hook| {
                hook(Instant::from_nanos(at), &mut queued.datagram)
            }) {
                Fate::Pass => self.send(at, node, queued, 0),
                Fate::Drop => {}
                Fate::Delay(delay) => self.send(at, node, queued, nanos(delay)),
                Fate::Duplicate(delay) => {
                    self.send(at, node, queued.datagram.clone().into(), 0);
                    self.send(at, node, queued, nanos(delay));
                }
            }
        }
        self.sent = sent;
        self.answer_doorbells();
    }

    /// A packet on its last hop, if a host is at its destination.
    fn packet(&self, queued: Queued, delay: u64) -> Option<Box<Packet>> {
        let to = queued.datagram.to;
        let host = self.hosts.get(HostId::at(to).0)?;
        (host.address.ip() == to.ip()).then(|| {
            Box::new(Packet {
                queued,
                hop: Hop::Host,
                node: host.node,
                delay,
            })
        })
    }

    fn send(&mut self, at: u64, node: usize, queued: Queued, delay: u64) {
        let Some(mut packet) = self.packet(queued, delay) else {
            return;
        };
        let at = self.network.enter(at.max(self.now), node, &mut packet);
        if packet.queued.datagram.plane() == Plane::Management || !self.network.loses() {
            self.events.push(at, Event::Arrival(packet));
        }
    }

    fn arrive(&mut self, mut packet: Box<Packet>) {
        let id = HostId::at(packet.queued.datagram.to);
        let host = &mut self.hosts[id.0];
        if let Hop::Host = packet.hop {
            self.network.stats.delivered += 1;
            self.network.stats.host_drops += u64::from(!host.deliver(packet.queued));
            self.run_host(id);
        } else if let Some(mut at) = self.network.forward(self.now, &mut packet) {
            if let Hop::Host = packet.hop {
                at = host.delivery_time(at) + packet.delay;
            }
            self.events.push(at, Event::Arrival(packet));
        }
    }
}
