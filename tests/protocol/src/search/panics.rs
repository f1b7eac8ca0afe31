//! Panics in the user code that an endpoint calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use erpc_net_core::congestion::{CongestionControl, Controller, Feedback, Flow, Pace};
use erpc_net_sim::{HostId, planted_panic};

use super::Run;

/// A kind of user code. The clock has its own trigger, in the simulator.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Site {
    ControllerStart,
    ControllerUpdate,
    ControllerPace,
    ControllerDrop,
    MemorySource,
    Continuation,
    Listener,
    Gate,
}

const SITES: [Site; 8] = [
    Site::ControllerStart,
    Site::ControllerUpdate,
    Site::ControllerPace,
    Site::ControllerDrop,
    Site::MemorySource,
    Site::Continuation,
    Site::Listener,
    Site::Gate,
];

/// For each site of one host, which of its next calls will panic. The lowest bit is the next call.
#[derive(Clone, Debug, Default)]
pub(super) struct Triggers(Arc<[AtomicU32; SITES.len()]>);

impl Triggers {
    /// Called by the user code at `site`, to panic if its turn has come.
    pub(super) fn pass(&self, site: Site) {
        let calls = self.0[site as usize].load(Relaxed);
        self.0[site as usize].store(calls >> 1, Relaxed);
        // A panic in a destructor during unwinding would abort the process.
        if calls & 1 != 0 && !std::thread::panicking() {
            planted_panic();
        }
    }
}

impl Run<'_> {
    /// Has some of the next few calls of one or two kinds of user code panic.
    pub(super) fn plant_panics(&mut self, host: HostId) {
        for _ in 0..1 + self.dice.below(2) {
            let Some(&site) = SITES.get(self.dice.below(SITES.len() + 2)) else {
                let readings = self.dice.below(40) as u32;
                self.trace(format_args!(
                    "{host:?}: the clock will panic after {readings}"
                ));
                self.world.cpu(host).panic_after(Some(readings));
                continue;
            };
            let calls =
                self.dice.pick(&[1, 1, 0b11, 0b101, 0b111]) << self.dice.pick(&[0, 0, 1, 2, 7]);
            self.trace(format_args!("{host:?}: {site:?} will panic at {calls:b}"));
            self.switches[host.0].triggers.0[site as usize].store(calls, Relaxed);
            if site == Site::MemorySource {
                self.ledger.0.borrow_mut().hosts[host.0].allocation_may_panic = true;
            }
        }
    }

    pub(super) fn call_off_panics(&self, host: HostId) {
        self.world.cpu(host).panic_after(None);
        for calls in &*self.switches[host.0].triggers.0 {
            calls.store(0, Relaxed);
        }
    }
}

/// Congestion control that panics when its triggers say so, as do its controllers.
#[derive(Debug)]
pub(super) struct Fragile(pub(super) Arc<dyn CongestionControl>, pub(super) Triggers);

impl CongestionControl for Fragile {
    fn start(&self, flow: &Flow) -> Box<dyn Controller> {
        self.1.pass(Site::ControllerStart);
        Box::new(FragileController(self.0.start(flow), self.1.clone()))
    }

    fn uses_ecn(&self) -> bool {
        self.0.uses_ecn()
    }
}

struct FragileController(Box<dyn Controller>, Triggers);

impl Controller for FragileController {
    fn pace(&self) -> Pace {
        self.1.pass(Site::ControllerPace);
        self.0.pace()
    }

    fn update(&mut self, feedback: &Feedback) {
        self.1.pass(Site::ControllerUpdate);
        self.0.update(feedback);
    }
}

impl Drop for FragileController {
    fn drop(&mut self) {
        self.1.pass(Site::ControllerDrop);
    }
}
