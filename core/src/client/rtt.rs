//! A session's round-trip estimates, and the timeouts that follow from them.

use alloc::rc::Rc;

use super::base_rtt::BaseRtt;
use crate::config::Timeouts;
use crate::time::Instant;

/// All times are in nanoseconds.
#[derive(Debug)]
pub(super) struct Rtt {
    /// When the last sample was taken. A batch of packets gives one sample.
    sampled: Instant,
    /// 0 before the first sample.
    smoothed: u64,
    variation: u64,
    /// The route's base RTT at the last sample, or 0 before the first.
    base: u64,
    pub(super) route: Rc<BaseRtt>,
    /// The wait before a single packet is sent again.
    pub(super) timeout: u64,
    /// The wait before a tail-loss probe.
    pub(super) probe: u64,
    /// Whether the two waits follow the samples. Go-back-N keeps the paper's fixed timeout.
    adaptive: bool,
}

impl Rtt {
    pub(super) fn new(timeouts: &Timeouts, adaptive: bool, route: Rc<BaseRtt>) -> Self {
        Self {
            sampled: Instant::NEVER,
            smoothed: 0,
            variation: 0,
            base: 0,
            route,
            timeout: timeouts.rto,
            probe: timeouts.rto,
            adaptive,
        }
    }

    /// Says whether the base RTT has changed.
    #[inline]
    pub(super) fn sample(&mut self, now: Instant, rtt: u64, timeouts: &Timeouts) -> bool {
        now != self.sampled && self.update(now, rtt.max(1), timeouts)
    }

    /// The smoothing of RFC 6298.
    fn update(&mut self, now: Instant, rtt: u64, timeouts: &Timeouts) -> bool {
        self.sampled = now;
        let base = self.route.sample(now, rtt);
        let rtt = rtt.min(timeouts.max_rto);
        if self.smoothed == 0 {
            (self.smoothed, self.variation) = (rtt, rtt / 2);
        } else {
            self.variation = (3 * self.variation + self.smoothed.abs_diff(rtt)) / 4;
            self.smoothed = (7 * self.smoothed + rtt) / 8;
        }
        if self.adaptive {
            let wait = (2 * self.smoothed + 4 * self.variation).min(timeouts.max_rto);
            self.timeout = wait.max(timeouts.min_rto);
            self.probe = wait.max(timeouts.min_probe);
        }
        core::mem::replace(&mut self.base, base) != base
    }

    /// Keeps a backed-off `wait` until the next sample. Otherwise a path slower than the timeout
    /// would have every packet sent twice, and never give one.
    pub(super) fn back_off(&mut self, wait: u64) {
        if self.adaptive {
            self.timeout = self.timeout.max(wait);
        }
    }

    pub(super) fn smoothed(&self) -> Option<u64> {
        (self.smoothed != 0).then_some(self.smoothed)
    }

    pub(super) fn base(&self) -> Option<u64> {
        (self.base != 0).then_some(self.base)
    }
}
