//! Random hosts.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use erpc_net_core::congestion::{CongestionControl, Controller, Feedback, Flow, Pace};
use erpc_net_core::{Config, Extensions, HeapMemory, MemoryRegion, MemorySource, Optimizations};
use erpc_net_sim::{HostConfig, Rng};

use super::Kind;
use super::panics::{Fragile, Site, Triggers};
use crate::dice::Dice;
use crate::{ms, us};

/// Enough for the smallest receive queue to admit every session.
const OVERSUBSCRIPTION: usize = 1 << 20;

/// All extensions, none, or any set that is allowed.
pub(crate) fn extensions(dice: &mut Dice<'_>) -> Extensions {
    let mut set = match dice.below(8) {
        0..4 => return Extensions::all(),
        4 => return Extensions::empty(),
        _ => Extensions::from_bits_truncate(dice.below(64) as u32),
    };
    if set.contains(Extensions::CUMULATIVE) {
        set |= Extensions::SELECTIVE;
    }
    if set.intersects(Extensions::SELECTIVE | Extensions::ECN) {
        set |= Extensions::CONTROL;
    }
    set
}

/// A host with any settings.
pub(super) fn any_host(dice: &mut Dice<'_>, kind: Kind) -> HostConfig {
    let mut config = Config::default();
    config.extensions = extensions(dice);
    config.credits = dice.pick(&[32, 32, 32, 1, 2, 5, 8, 200]);
    config.slots = dice.pick(&[8, 8, 8, 1, 2, 64]);
    config.oversubscription = OVERSUBSCRIPTION;
    config.preallocated_response = dice.pick(&[128, 128, 0, 2000]);
    config.packing_limit = dice.pick(&[1472, 1472, 64, 300, 9000]);
    config.call_timeout = dice.pick(&[ms(1000), ms(200)]);
    config.connect_timeout = ms(350);
    config.rto = dice.pick(&[ms(5), ms(5), us(30)]);
    config.min_rto = dice.pick(&[ms(1), us(10)]);
    config.min_probe = dice.pick(&[us(50), us(5)]);
    match dice.below(16) {
        5..8 if kind == Kind::Bulk => config.message_memory = dice.pick(&[5 << 20, 12 << 20]),
        8..11 if kind == Kind::Bulk => config.reassembly_memory = dice.pick(&[3 << 20, 8 << 20]),
        11 => config.mtu = dice.pick(&[526, 700]),
        12 => config.max_message = 6000,
        13 => config.max_backlog = 2,
        14 => config.message_memory = 256 << 10,
        15 => config.reassembly_memory = 16 << 10,
        _ => {}
    }
    match dice.below(4) {
        2 => config.congestion = None,
        3 => config.congestion = Some(Arc::new(Erratic)),
        _ => {}
    }
    if dice.one_in(4) {
        config.optimizations = Optimizations::from_bits_truncate(dice.below(16) as u32);
    }
    HostConfig {
        max_packet: dice.pick(&[982, 1472, 4000]),
        rx_queue: dice.pick(&[4096, 4096, 24]),
        tx_queue: dice.pick(&[None, Some(1), Some(8), Some(128)]),
        route_queue: dice.one_in(4).then(|| dice.pick(&[2, 16, 128])),
        sleeps: dice.one_in(2),
        late_reads: dice.one_in(2).then(|| dice.pick(&[us(5), us(200), ms(8)])),
        ..config.into()
    }
}

/// A host with bounded queues, and otherwise with settings that a busy service might have.
pub(super) fn host_under_load(dice: &mut Dice<'_>) -> HostConfig {
    let mut config = Config::default();
    config.extensions = extensions(dice);
    config.credits = dice.pick(&[32, 32, 8, 200]);
    config.slots = dice.pick(&[8, 8, 2, 64]);
    config.oversubscription = OVERSUBSCRIPTION;
    config.call_timeout = ms(100_000);
    config.connect_timeout = ms(350);
    config.congestion.take_if(|_| dice.one_in(2));
    HostConfig {
        max_packet: dice.pick(&[982, 1472, 4000]),
        rx_queue: dice.pick(&[4096, 4096, 4096, 128]),
        tx_queue: Some(dice.pick(&[16, 128, 1024])),
        route_queue: dice.one_in(3).then(|| dice.pick(&[16, 32])),
        sleeps: dice.one_in(2),
        late_reads: dice.one_in(4).then_some(us(1)),
        ..config.into()
    }
}

/// Whether a host can run short of memory by itself.
pub(super) fn is_tight(config: &Config) -> bool {
    let default = Config::default();
    config.message_memory < default.message_memory
        || config.reassembly_memory < default.reassembly_memory
        || config.max_message < default.max_message
}

/// The size up to which a request fits a host's budgets, though its buffer is rounded up to a power of two.
pub(super) fn sure_to_fit(config: &Config) -> usize {
    let most = config.reassembly_memory.min(config.message_memory / 4 * 3);
    1 << most.ilog2()
}

/// The means of making a host's user code go wrong.
#[derive(Clone, Default)]
pub(super) struct Switches {
    /// Whether its source of memory fails.
    pub(super) starved: Rc<Cell<bool>>,
    pub(super) triggers: Triggers,
}

impl Switches {
    /// Gives a host a source of memory and congestion control that obey new switches.
    pub(super) fn fit(config: &mut HostConfig) -> Self {
        let switches = Self::default();
        if let Some(congestion) = &mut config.endpoint.congestion {
            *congestion = Arc::new(Fragile(congestion.clone(), switches.triggers.clone()));
        }
        let source = switches.clone();
        config.memory = Rc::new(move || Box::new(source.clone()));
        switches
    }
}

impl MemorySource for Switches {
    fn region(&mut self, at_least: usize, at_most: usize) -> Option<MemoryRegion> {
        self.triggers.pass(Site::MemorySource);
        (!self.starved.get()).then(|| HeapMemory.region(at_least, at_most))?
    }
}

/// Congestion control that changes its rate and window at random, and asks for ECN.
#[derive(Debug)]
struct Erratic;

impl CongestionControl for Erratic {
    fn start(&self, flow: &Flow) -> Box<dyn Controller> {
        Box::new(Whim(Rng::new(flow.seed), Pace::default()))
    }

    fn uses_ecn(&self) -> bool {
        true
    }
}

struct Whim(Rng, Pace);

impl Controller for Whim {
    fn pace(&self) -> Pace {
        self.1
    }

    fn update(&mut self, _: &Feedback) {
        let Self(rng, pace) = self;
        if rng.chance(0.2) {
            pace.rate = rng.chance(0.5).then(|| 300_000 << rng.below(14));
            pace.window = rng.chance(0.5).then(|| rng.below(12) as usize);
        }
    }
}
