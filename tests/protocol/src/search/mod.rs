//! The fault search: a random cluster runs a random workload under random faults, and every call is
//! held to the library's promises. A seed replays a run exactly.

mod contention;
mod faults;
mod handlers;
mod ledger;
mod load;
mod orders;
mod outcomes;
mod overload;
mod panics;
mod settings;
mod steps;
mod tally;
mod verdict;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::{DropReason, MsgBuf};
use erpc_net_sim::{HostConfig, HostId, Plane, Rng, Topology, World, survive};
pub(crate) use settings::extensions;
pub use tally::{Kind, Tally};

use self::faults::{Recent, Weather};
use self::ledger::{Books, Ledger};
use self::orders::{Link, WORK};
use self::panics::Site;
use self::settings::Switches;
use crate::dice::Dice;
use crate::wire;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Mode {
    #[default]
    Quiet,
    Traced,
    /// Packets are forged in a peer's name, so what arrives proves nothing.
    Hostile,
}

/// Runs one seed. With `trace`, every step, call and datagram goes to standard error.
///
/// # Panics
///
/// If the engine breaks a promise.
pub fn run(seed: u64, trace: bool) -> Tally {
    let mut dice = Dice::Seeded(Rng::new(seed));
    let kind = Kind::choose(&mut dice);
    explore(dice, kind, if trace { Mode::Traced } else { Mode::Quiet })
}

/// The kind of run that a seed makes.
pub fn kind(seed: u64) -> Kind {
    Kind::choose(&mut Dice::Seeded(Rng::new(seed)))
}

pub(crate) fn explore(dice: Dice<'_>, kind: Kind, mode: Mode) -> Tally {
    let mut run = Run::new(dice, kind, mode);
    run.trace(format_args!("a run of kind {kind:?}"));
    match kind {
        Kind::Small | Kind::Crowd | Kind::Bulk => run.start_among_faults(),
        Kind::Contention => run.contend(),
        Kind::Overload => run.overload(),
    }
    let steps = match kind {
        Kind::Small | Kind::Crowd | Kind::Bulk => 20 + run.dice.below(100),
        Kind::Contention | Kind::Overload => run.dice.below(30),
    };
    run.take_steps(steps);
    run.verdict()
}

struct Run<'a> {
    dice: Dice<'a>,
    kind: Kind,
    mode: Mode,
    /// Whether user code panics in this run.
    has_panics: bool,
    world: World,
    ledger: Ledger,
    weather: Rc<RefCell<Weather>>,
    recent: Recent,
    /// One for each host.
    switches: Vec<Switches>,
    hoard: Vec<MsgBuf>,
    /// Deferred answers that are still to be given.
    owed: Rc<Cell<usize>>,
    /// Hosts that may have lost a session without its client knowing.
    forgetful: BTreeSet<HostId>,
    /// The bytes of the large messages that have been started.
    bulk_bytes: usize,
}

impl<'a> Run<'a> {
    fn new(mut dice: Dice<'a>, kind: Kind, mode: Mode) -> Self {
        let mut run = Self {
            world: World::new(Topology::small(), dice.rng().bits()),
            has_panics: dice.one_in(3),
            dice,
            kind,
            mode,
            ledger: Ledger::default(),
            weather: Rc::default(),
            recent: Recent::default(),
            switches: Vec::new(),
            hoard: Vec::new(),
            owed: Rc::default(),
            forgetful: BTreeSet::new(),
            bulk_bytes: 0,
        };
        run.ledger.0.borrow_mut().mode = mode;
        run.ledger.0.borrow_mut().harsh = mode == Mode::Hostile;
        run.set_hook();
        run
    }

    /// Makes a few unlike hosts, and their first sessions.
    fn start_among_faults(&mut self) {
        for _ in 0..2 + self.dice.below(3) {
            let mut config = settings::any_host(&mut self.dice, self.kind);
            // A forged answer frees a buffer early, and no endpoint can tell it from a real one.
            config.late_reads.take_if(|_| self.mode == Mode::Hostile);
            let offers_version_1 = self.dice.one_in(6);
            self.add_host(config, offers_version_1);
        }
        self.connect(HostId(0), HostId(1));
        self.change_weather();
        match self.kind {
            Kind::Crowd => {
                self.connect_crowd();
                self.call_on_many();
            }
            Kind::Bulk => self.call_in_bulk(),
            _ => {}
        }
    }

    fn add_host(&mut self, mut config: HostConfig, offers_version_1: bool) -> HostId {
        let HostConfig {
            rx_queue,
            tx_queue,
            route_queue,
            late_reads,
            ..
        } = config;
        self.trace(format_args!(
            "{:?}, queues {rx_queue} {tx_queue:?} {route_queue:?}, late reads {late_reads:?}, version 1: {offers_version_1}",
            config.endpoint
        ));
        let switches = Switches::fit(&mut config);
        let record = ledger::HostRecord {
            triggers: switches.triggers.clone(),
            tight: settings::is_tight(&config.endpoint),
            sure_to_fit: settings::sure_to_fit(&config.endpoint),
            offers_version_1,
            ..Default::default()
        };
        self.ledger.0.borrow_mut().hosts.push(record);
        self.switches.push(switches);
        let host = self.world.add_host(config);
        if offers_version_1 {
            let address = self.world.address(host, Plane::Management);
            self.weather.borrow_mut().version_1.push(*address.ip());
        }
        self.serve(host);
        host
    }

    fn trace(&self, what: std::fmt::Arguments<'_>) {
        self.ledger.trace(self.world.now(), what);
    }

    fn set_hook(&mut self) {
        let (weather, recent, ledger) = (
            self.weather.clone(),
            self.recent.clone(),
            self.ledger.clone(),
        );
        let (mut rng, mode) = (self.dice.rng(), self.mode);
        self.world.set_hook(move |now, datagram| {
            let fate = weather.borrow().fate(&mut rng, datagram);
            if mode == Mode::Hostile {
                recent.borrow_mut().truncate(15);
                recent.borrow_mut().push_front(datagram.clone());
            } else if mode == Mode::Traced {
                let what = match datagram.plane() {
                    Plane::Data => wire::summary(&datagram.bytes),
                    Plane::Management => format!("management kind {}", datagram.bytes[0]),
                };
                ledger.trace(
                    now,
                    format_args!("  {} > {} {fate:?}: {what}", datagram.from, datagram.to),
                );
            }
            fate
        });
    }

    fn serve(&mut self, host: HostId) {
        let (ledger, cpu) = (self.ledger.clone(), self.world.cpu(host));
        let endpoint = self.world.endpoint(host);
        let registered = endpoint.register(WORK, move |request, reply| {
            ledger.handle(host, &cpu, &request, reply)
        });
        registered.unwrap();
        let ledger = self.ledger.clone();
        endpoint.on_event(move |cx, event| {
            ledger.event(host, cx.now(), &event);
            ledger.pass(host, Site::Listener);
        });
        let ledger = self.ledger.clone();
        endpoint.accept_if(move |_| {
            ledger.pass(host, Site::Gate);
            true
        });
    }

    fn hosts(&self) -> impl Iterator<Item = HostId> + use<> {
        (0..self.switches.len()).map(HostId)
    }

    fn live_hosts(&self) -> Vec<HostId> {
        self.hosts()
            .filter(|&host| self.world.is_up(host))
            .collect()
    }

    /// Checks that each endpoint keeps to its budget, and has dropped no packet of its own.
    fn check_hosts(&mut self) {
        for host in self.live_hosts() {
            let endpoint = self.world.endpoint(host);
            let stats = endpoint.stats();
            let dropped = stats.drops.get(DropReason::TxFull);
            assert!(
                dropped == 0,
                "{host:?} dropped {dropped} of its own packets"
            );
            let forsaken = endpoint.transport().forsaken_packets();
            assert!(
                forsaken == 0,
                "{host:?} did not offer {forsaken} refused packets again"
            );
            let config = endpoint.config();
            assert!(
                stats.message_memory <= config.message_memory
                    && stats.reassembly_memory <= config.reassembly_memory,
                "{host:?} is over its budget: {stats:?}"
            );
        }
    }

    fn advance(&mut self, duration: Duration) {
        self.advance_until(duration, |_| false);
    }

    /// Runs the world, giving deferred answers when they are due. Says whether `done` came true.
    fn advance_until(&mut self, limit: Duration, done: impl Fn(&Books) -> bool) -> bool {
        let (end, books) = (self.world.now() + limit, self.ledger.0.clone());
        while self.world.run_until(end - self.world.now(), |_| {
            let books = books.borrow();
            !books.deferred.is_empty() || done(&books)
        }) {
            let deferred = std::mem::take(&mut books.borrow_mut().deferred);
            if deferred.is_empty() {
                return true;
            }
            for (host, delay, responder, answer) in deferred {
                let owed = self.owed.clone();
                owed.set(owed.get() + 1);
                self.world.after(delay, move |world| {
                    owed.set(owed.get() - 1);
                    survive(|| match answer.len() % 2 == 0 && world.is_up(host) {
                        true => world.endpoint(host).respond(responder, &answer),
                        false => responder.send(&answer),
                    });
                });
            }
        }
        false
    }

    fn connect(&mut self, client: HostId, server: HostId) -> Link {
        let session = self.world.connect(client, server).unwrap();
        let link = Link {
            client,
            server,
            session,
        };
        let books = &mut *self.ledger.0.borrow_mut();
        books.links.push(link);
        books.open.insert((client, session), 0);
        link
    }
}
