//! One process: an endpoint, its manager, and the thread of each.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::rc::Rc;
use std::task::Waker;
use std::time::Duration;

use erpc_net_core::transport::Properties;
use erpc_net_core::{
    Config, Endpoint, HeapMemory, Instant, Manager, ManagerConfig, MemorySource, Notice, Output,
    Platform,
};

use crate::cpu::Staller;
use crate::events::Alarms;
use crate::nic::Nic;
use crate::queues::Queued;
use crate::{Cpu, Datagram, Link, Noise, Plane, Rng, SimTransport, nanos, survive};

/// Host `n` has its manager at this port plus `2 * n`, and its endpoint at the next.
const FIRST_PORT: u16 = 31_850;
/// The datagrams that a management socket holds while its process is paused.
const SOCKET_QUEUE: usize = 256;
/// Nanoseconds that a poll takes besides its packets.
const POLL_COST: u64 = 20;
/// After polls that do nothing but leave work, the wait doubles up to this many nanoseconds.
const MAX_REST: u64 = 200_000;
/// A spinning thread's empty polls are left out, but for one after a gap of this many nanoseconds.
const SPIN_GAP: u64 = 2_000;

/// Names a host. They count from 0 in the order added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostId(pub usize);

impl HostId {
    /// The only host that could be at `address`.
    pub(crate) fn at(address: SocketAddrV4) -> Self {
        Self(usize::from(address.port().wrapping_sub(FIRST_PORT) / 2))
    }
}

/// How much of a host stands still.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// The endpoint is not polled. Its manager runs on.
    Endpoint,
    /// Neither runs.
    Process,
}

/// A host's software and hardware.
#[derive(Clone)]
pub struct HostConfig {
    /// The endpoint's settings.
    pub endpoint: Config,
    /// The manager's settings.
    pub manager: ManagerConfig,
    /// The node whose link it uses, which hosts may share. Default: the host's own number.
    pub node: Option<usize>,
    /// The transport's largest packet. Default: the paper's 982 bytes, in a 1024-byte frame.
    pub max_packet: usize,
    /// The size of a full packet on a classic session. Default: 982 bytes.
    pub classic_packet: usize,
    /// The packets that the receive queue holds. Default: 4096.
    pub rx_queue: usize,
    /// The packets that the transmit queue holds. It drains at the speed of the link, and the
    /// transport refuses what does not fit. Default: no bound.
    pub tx_queue: Option<usize>,
    /// Gives each peer a queue of this many packets, as shared memory does. A packet stays in it
    /// until the peer has read it or it is lost, and the transport refuses what does not fit.
    /// Default: no bound.
    pub route_queue: Option<usize>,
    /// The thread's time for each packet sent or received. Default: 40 ns.
    pub packet_cost: Duration,
    /// And for each of its bytes. Default: 0.
    pub nanos_per_byte: f64,
    /// Whether the thread sleeps when idle, and so cannot tell how long a packet has waited.
    /// Default: it spins.
    pub sleeps: bool,
    /// Default: none.
    pub noise: Noise,
    /// Makes the transport a zero-copy NIC. It registers memory, and reads each packet in turn
    /// after a random wait of up to this long, or at a flush. It panics if the data has changed
    /// by then, or its region was deregistered. Default: packets are copied at once.
    pub late_reads: Option<Duration>,
    /// Makes the source of message memory, at each start. Default: the heap.
    pub memory: Rc<dyn Fn() -> Box<dyn MemorySource>>,
}

impl Default for HostConfig {
    fn default() -> Self {
        Config::default().into()
    }
}

impl From<Config> for HostConfig {
    fn from(endpoint: Config) -> Self {
        Self {
            endpoint,
            manager: ManagerConfig::default(),
            node: None,
            max_packet: Properties::CLASSIC_UDP_PACKET,
            classic_packet: Properties::CLASSIC_UDP_PACKET,
            rx_queue: 4096,
            tx_queue: None,
            route_queue: None,
            packet_cost: Duration::from_nanos(40),
            nanos_per_byte: 0.0,
            sleeps: false,
            noise: Noise::default(),
            late_reads: None,
            memory: Rc::new(|| Box::new(HeapMemory)),
        }
    }
}

/// What a crash destroys.
pub(crate) struct Process {
    pub(crate) endpoint: Endpoint<SimTransport>,
    pub(crate) manager: Manager,
    pub(crate) nic: Rc<RefCell<Nic>>,
    pub(crate) pause: Option<Pause>,
    notices: VecDeque<Notice>,
    socket: VecDeque<Queued>,
    /// When the manager next has something to do.
    manager_due: u64,
    /// Whether the thread has had nothing to do since its last poll.
    spinning: bool,
    /// Whether the last poll ended in a panic.
    was_interrupted: bool,
    rest: u64,
    rests_until: u64,
}

pub(crate) struct Host {
    pub(crate) config: HostConfig,
    pub(crate) node: usize,
    pub(crate) address: SocketAddrV4,
    pub(crate) process: Option<Process>,
    pub(crate) cpu: Cpu,
    pub(crate) alarms: Alarms,
    pub(crate) panics: u64,
    link: Link,
    waker: Waker,
    delivery: Staller,
    last_delivery: u64,
    rng: Rng,
}

impl Host {
    pub(crate) fn new(
        id: HostId,
        config: HostConfig,
        link: Link,
        now: u64,
        waker: Waker,
        mut rng: Rng,
    ) -> Self {
        let node = config.node.unwrap_or(id.0);
        let ip = Ipv4Addr::from_bits(Ipv4Addr::new(10, 0, 0, 1).to_bits() + node as u32);
        Self {
            node,
            address: SocketAddrV4::new(ip, FIRST_PORT + 2 * id.0 as u16),
            process: None,
            cpu: Cpu::new(now, Staller::new(config.noise.preemption, now, rng.fork())),
            alarms: Alarms::default(),
            panics: 0,
            link,
            waker,
            delivery: Staller::new(config.noise.delivery, now, rng.fork()),
            last_delivery: 0,
            config,
            rng,
        }
    }

    pub(crate) fn data_address(&self) -> SocketAddrV4 {
        SocketAddrV4::new(*self.address.ip(), self.address.port() + 1)
    }

    pub(crate) fn start(&mut self) {
        let (address, config) = (self.data_address(), &self.config);
        let transport = SimTransport::new(
            address,
            config.clone(),
            self.link,
            self.cpu.clone(),
            self.rng.fork(),
        );
        let mut platform = Platform::new(self.rng.bits());
        platform.memory = (config.memory)();
        platform.waker = Some(self.waker.clone());
        platform.panicking = std::thread::panicking;
        let mut manager =
            Manager::new(self.address.into(), config.manager.clone(), self.rng.bits())
                .expect("the manager's settings are unfit");
        manager.attach(0);
        self.process = Some(Process {
            nic: transport.nic.clone(),
            endpoint: Endpoint::new(transport, config.endpoint.clone(), platform)
                .expect("the endpoint's settings are unfit"),
            manager,
            pause: None,
            notices: VecDeque::new(),
            socket: VecDeque::new(),
            manager_due: u64::MAX,
            spinning: true,
            was_interrupted: false,
            rest: 0,
            rests_until: 0,
        });
    }

    /// When a datagram that reaches the NIC at `arrival` can be seen.
    pub(crate) fn delivery_time(&mut self, arrival: u64) -> u64 {
        let jitter = self.rng.below(nanos(self.config.noise.jitter));
        self.last_delivery = self
            .delivery
            .clear(self.last_delivery.max(arrival + jitter));
        self.last_delivery
    }

    /// Returns false if the datagram's queue was full.
    pub(crate) fn deliver(&mut self, queued: Queued) -> bool {
        let Some(process) = &mut self.process else {
            return true;
        };
        let (queue, limit) = match queued.datagram.plane() {
            Plane::Data => (&mut process.nic.borrow_mut().rx, self.config.rx_queue),
            Plane::Management => (&mut process.socket, SOCKET_QUEUE),
        };
        let fits = queue.len() < limit;
        if fits {
            queue.push_back(queued);
        }
        fits
    }

    /// Does what is due at `now`, adds what that sends to `sent`, and says when to come back.
    pub(crate) fn run(&mut self, now: u64, sent: &mut Vec<(u64, Queued)>) -> u64 {
        let Some(process) = &mut self.process else {
            return u64::MAX;
        };
        if process.pause.is_some() {
            process.spinning = false;
        } else if process.endpoint_due(&self.cpu) <= now {
            let polled = survive(|| process.poll(now, &self.cpu, self.config.sleeps));
            if polled.is_none() {
                self.panics += 1;
                process.recover(&self.cpu);
            }
        }
        let mut next = u64::MAX;
        if process.pause != Some(Pause::Process) {
            process.manage(now, self.address, sent);
            next = process.manager_due;
        }
        if process.pause.is_none() {
            next = next.min(process.endpoint_due(&self.cpu));
        }
        let nic = &mut *process.nic.borrow_mut();
        nic.read(now, now);
        sent.append(&mut nic.tx);
        next.min(nic.next_read().unwrap_or(u64::MAX)).max(now)
    }
}

impl Process {
    fn endpoint_due(&self, cpu: &Cpu) -> u64 {
        if self.was_interrupted || !self.notices.is_empty() || !self.nic.borrow().rx.is_empty() {
            return cpu.time();
        }
        let due = self.endpoint.next_poll();
        due.map_or(u64::MAX, Instant::as_nanos)
            .max(self.rests_until)
            .max(cpu.time())
    }

    fn poll(&mut self, now: u64, cpu: &Cpu, sleeps: bool) {
        let idle = now - cpu.time();
        if cpu.reach(now) > now {
            self.spinning = false;
            return;
        }
        self.was_interrupted = false;
        if self.spinning && !sleeps && idle > SPIN_GAP && !self.nic.borrow().rx.is_empty() {
            self.nic.borrow_mut().hides_rx = true;
            self.endpoint.poll(cpu);
            self.nic.borrow_mut().hides_rx = false;
        }
        while let Some(notice) = self.notices.pop_front() {
            let now = Instant::from_nanos(cpu.time());
            self.endpoint.handle_notice(now, notice);
        }
        let worked = self.endpoint.poll(cpu);
        let done = cpu.work(POLL_COST);
        let room_at = std::mem::take(&mut self.nic.borrow_mut().room_at);
        // A full transmit queue asks for polls without end.
        let is_stuck = !worked && self.endpoint.next_poll() <= Some(self.endpoint.now());
        self.rest = match is_stuck && self.endpoint.next_poll().is_some() {
            true => (2 * self.rest + POLL_COST).min(MAX_REST),
            false => 0,
        };
        (self.spinning, self.rests_until) = (true, room_at.max(done + self.rest));
    }

    /// After a panic the thread polls again at once, whatever the endpoint asks for.
    fn recover(&mut self, cpu: &Cpu) {
        self.nic.borrow_mut().hides_rx = false;
        self.was_interrupted = true;
        cpu.work(POLL_COST);
    }

    fn manage(&mut self, now: u64, address: SocketAddrV4, sent: &mut Vec<(u64, Queued)>) {
        let (instant, ip) = (Instant::from_nanos(now), IpAddr::from(*address.ip()));
        while let Some(command) = self.endpoint.next_command() {
            self.manager.handle_command(instant, 0, command);
            self.manager_due = now;
        }
        while let Some(queued) = self.socket.pop_front() {
            let Datagram { from, bytes, .. } = queued.datagram;
            self.manager
                .handle_datagram(instant, from.into(), ip, &bytes);
            self.manager_due = now;
        }
        if self.manager_due > now {
            return;
        }
        while let Some(output) = self.manager.poll(instant) {
            match output {
                Output::Send(SocketAddr::V4(to), bytes) => {
                    sent.push((now, Datagram::new(address, to, bytes).into()));
                }
                Output::Send(SocketAddr::V6(_), _) => {}
                Output::Deliver(_, notice) => self.notices.push_back(notice),
                Output::Resolve(lookup) => self.manager.resolved(lookup, None),
            }
        }
        let due = self.manager.next_poll();
        self.manager_due = due.map_or(u64::MAX, Instant::as_nanos).max(now + 1);
    }
}
