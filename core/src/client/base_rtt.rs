//! The round trip of a route when there is no queue on it.
//!
//! The sessions of a route share one estimate. With one each, a session that started behind the
//! others' queue would take that for the path, and keep more than its share.

use alloc::collections::BTreeMap;
use alloc::rc::{Rc, Weak};
use core::cell::Cell;

use crate::time::Instant;
use crate::transport::RouteId;

/// While samples come, each is forgotten after one to two of these, so that a longer path is noticed.
const WINDOW: u64 = 10_000_000_000;

/// All times are in nanoseconds.
#[derive(Debug)]
pub(super) struct BaseRtt {
    /// The least sample in this window, and in the one before.
    least: Cell<[u64; 2]>,
    window_end: Cell<Instant>,
}

impl Default for BaseRtt {
    fn default() -> Self {
        Self {
            least: Cell::new([u64::MAX; 2]),
            window_end: Cell::default(),
        }
    }
}

impl BaseRtt {
    /// Takes in a sample, and returns the estimate.
    pub(super) fn sample(&self, now: Instant, rtt: u64) -> u64 {
        let [mut least, mut before] = self.least.get();
        if now >= self.window_end.get() {
            self.window_end.set(now.plus(WINDOW));
            (least, before) = (u64::MAX, least);
        }
        self.least.set([least.min(rtt), before]);
        least.min(rtt).min(before)
    }
}

/// The estimate of each route that has a client session.
#[derive(Default)]
pub(super) struct BaseRtts(BTreeMap<u32, Weak<BaseRtt>>);

impl BaseRtts {
    /// The estimate for a new session on `route`.
    pub(super) fn join(&mut self, route: RouteId) -> Rc<BaseRtt> {
        let known = self.0.entry(route.0).or_default();
        known.upgrade().unwrap_or_else(|| {
            let new = Rc::default();
            *known = Rc::downgrade(&new);
            new
        })
    }

    /// Forgets the estimate of `route` if the session that is ending is the last to have it.
    pub(super) fn leave(&mut self, route: RouteId, estimate: &Rc<BaseRtt>) {
        let is_last =
            |known: &Weak<_>| known.as_ptr() == Rc::as_ptr(estimate) && known.strong_count() == 1;
        if self.0.get(&route.0).is_some_and(is_last) {
            self.0.remove(&route.0);
        }
    }
}
