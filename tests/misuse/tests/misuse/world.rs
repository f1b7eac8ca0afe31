//! One seed's endpoints, their manager, and the loop that drives them.

use std::cell::{RefCell, RefMut};
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use erpc_net_core::{Config, Endpoint, Manager, ManagerConfig, Optimizations, Output, Platform};
use erpc_net_misuse_tests::{Network, Nic};

use crate::actions::{Site, Stash};
use crate::ledger;
use crate::misuse::{self, Misuse, PanicsOnDrop, survive};
use crate::plugins::{BadClock, BadCongestionControl, BadMemory, BadWaker};

pub const HOSTS: usize = 3;
/// The manager's address. It is only a name: the test opens no socket.
pub const ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1);
const STEPS: usize = 600;

/// Slots and credits. Both are often few, so that slots are reused and messages stall half sent.
fn random_window() -> (usize, usize) {
    (1 << fastrand::u8(..4), 1 << fastrand::u8(..6))
}

pub struct Outcome {
    pub violation: Option<String>,
    pub responses: usize,
    pub committed: BTreeSet<Misuse>,
}

pub struct World {
    /// A host is borrowed while its endpoint runs, and is empty from its drop until its restart.
    hosts: [RefCell<Option<Endpoint<Nic>>>; HOSTS],
    classic: [bool; HOSTS],
    /// The slots and credits of every host, if any is classic and so cannot negotiate them.
    classic_window: (usize, usize),
    /// Sessions go to the first `servers` hosts. With few, more clients' sessions look alike.
    pub servers: usize,
    manager: RefCell<Manager>,
    network: Rc<RefCell<Network>>,
    pub clock: BadClock,
    pub stash: Stash,
}

impl World {
    pub fn run(seed: u64, allowed: &BTreeSet<Misuse>) -> Outcome {
        fastrand::seed(seed);
        let world = Rc::new(Self::new());
        misuse::choose(allowed);
        for _ in 0..STEPS {
            survive(|| world.step());
            if fastrand::bool() {
                world.stash.undo_swaps(&world);
            }
            world.collect_violations();
            if ledger::first_violation().is_some() {
                break;
            }
        }
        let committed = misuse::stop();
        // Buffers and responders are dropped before their endpoints, or after them.
        if fastrand::bool() {
            survive(|| world.stash.clear());
        }
        for host in 0..HOSTS {
            survive(|| world.shut_down(host));
            survive(|| world.drop_endpoint(host));
        }
        survive(|| world.stash.clear());
        world.collect_violations();
        Outcome {
            violation: ledger::first_violation(),
            responses: ledger::responses(),
            committed,
        }
    }

    fn new() -> Self {
        let mut network = Network::default();
        network.loss = fastrand::choice([0.0, 0.0, 0.03]).unwrap();
        network.refusal = fastrand::choice([0.0, 0.0, 0.2]).unwrap();
        // Classic sessions all number their requests alike, so a mix-up between them goes furthest.
        let classic_share = fastrand::choice([0.0, 0.3, 1.0]).unwrap();
        let manager = Manager::new(ADDRESS, ManagerConfig::default(), fastrand::u64(..));
        Self {
            hosts: Default::default(),
            classic: std::array::from_fn(|_| fastrand::f64() < classic_share),
            classic_window: random_window(),
            servers: fastrand::usize(1..=HOSTS),
            manager: RefCell::new(manager.unwrap()),
            network: Rc::new(RefCell::new(network)),
            clock: BadClock::default(),
            stash: Stash::default(),
        }
    }

    /// Whether a session may be classic. Such a session delivers a fault as an empty response.
    pub fn has_classic_hosts(&self) -> bool {
        self.classic.contains(&true)
    }

    /// A host's endpoint, unless it has been dropped or is running further up the stack.
    pub fn endpoint(&self, host: usize) -> Option<RefMut<'_, Endpoint<Nic>>> {
        RefMut::filter_map(self.hosts[host].try_borrow_mut().ok()?, Option::as_mut).ok()
    }

    pub fn drop_endpoint(&self, host: usize) {
        if let Ok(mut endpoint) = self.hosts[host].try_borrow_mut() {
            ledger::forgive(host);
            drop(endpoint.take());
        }
    }

    fn shut_down(&self, host: usize) {
        if let Some(mut endpoint) = self.endpoint(host) {
            endpoint.shut_down();
            if !Misuse::SwapContexts.was_committed() {
                ledger::check_all_completed(host);
            }
        }
    }

    fn collect_violations(&self) {
        let violations = &mut self.network.borrow_mut().violations;
        violations.drain(..).for_each(ledger::violation);
    }

    fn step(self: &Rc<Self>) {
        let host = fastrand::usize(..HOSTS);
        let site = Site::new(self, host);
        if self.endpoint(host).is_none() {
            return self.start(host, &site);
        }
        // Now and then, enough time passes for retransmissions and deadlines.
        let longest = if fastrand::u8(..30) == 0 {
            10_000_000
        } else {
            20_000
        };
        self.clock.advance(fastrand::u64(..longest));
        match fastrand::u8(..100) {
            0..52 => _ = self.endpoint(host).unwrap().poll(&self.clock),
            52..84 => site.act(&mut self.endpoint(host).unwrap()),
            84..98 => self.carry_management_traffic(),
            98 => site.install_callbacks(&mut self.endpoint(host).unwrap()),
            _ if Misuse::ShutDown.strikes() => {
                self.shut_down(host);
                self.carry_management_traffic();
                self.drop_endpoint(host);
            }
            _ => {}
        }
    }

    fn config(&self, host: usize) -> Config {
        let mut config = if self.classic[host] {
            Config::classic()
        } else {
            Config::default()
        };
        (config.slots, config.credits) = if self.has_classic_hosts() {
            self.classic_window
        } else {
            random_window()
        };
        config.message_memory = fastrand::choice([1 << 19, 1 << 30, 1 << 30]).unwrap();
        config.preallocated_response = fastrand::choice([0, 128]).unwrap();
        config.tx_batch = fastrand::choice([None, Some(1), Some(3)]).unwrap();
        config.call_timeout = Duration::from_millis(fastrand::u64(20..200));
        config.optimizations = Optimizations::from_bits_truncate(fastrand::u32(..));
        if fastrand::u8(..4) != 0 {
            config.congestion = Some(Arc::new(BadCongestionControl));
        }
        config
    }

    /// Gives `host` a new endpoint.
    fn start(&self, host: usize, site: &Site) {
        let mut manager = self.manager.borrow_mut();
        manager.detach(self.clock.advance(0), host as u8);
        manager.attach(host as u8);
        let mut platform = Platform::new(fastrand::u64(..));
        platform.memory = Box::new(BadMemory(PanicsOnDrop));
        platform.waker = Some(Arc::new(BadWaker).into());
        platform.panicking = thread::panicking;
        let nic = Nic::new(&self.network, fastrand::bool());
        let mut endpoint = Endpoint::new(nic, self.config(host), platform).unwrap();
        site.install_callbacks(&mut endpoint);
        self.hosts[host].replace(Some(endpoint));
    }

    /// Carries commands to the manager, its datagrams to itself, and its notices to the endpoints.
    fn carry_management_traffic(&self) {
        let (manager, now) = (&mut *self.manager.borrow_mut(), self.clock.advance(0));
        for host in 0..HOSTS {
            while let Some(command) = self.endpoint(host).and_then(|mut it| it.next_command()) {
                manager.handle_command(now, host as u8, command);
            }
        }
        while let Some(output) = manager.poll(now) {
            match output {
                Output::Send(_, bytes) => {
                    manager.handle_datagram(now, ADDRESS, ADDRESS.ip(), &bytes)
                }
                Output::Deliver(host, notice) => {
                    if let Some(mut endpoint) = self.endpoint(host.into()) {
                        survive(|| endpoint.handle_notice(now, notice));
                    }
                }
                Output::Resolve(lookup) => manager.resolved(lookup, None),
            }
        }
    }
}
