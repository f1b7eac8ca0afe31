//! How long a handler takes.

use crate::time::Instant;

/// Times that are older than this, and than a few runs, say nothing of the next run.
const STALE: u64 = 1_000_000_000;
/// The least time is taken over the last one to two windows of this many runs.
const WINDOW: u64 = 8;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ServiceTime {
    mean: u64,
    deviation: u64,
    /// In this window and in the one before.
    least: [u64; 2],
    runs: u64,
    last_run: Instant,
    /// How long after the last run its client could have the whole response.
    pub(super) fetch: u64,
}

impl ServiceTime {
    pub(super) fn record(&mut self, now: Instant, took: u64) {
        self.last_run = now;
        let took = took.min(u64::MAX >> 24);
        if self.runs == 0 {
            self.mean = took;
            self.least = [took; 2];
        } else if self.runs.is_multiple_of(WINDOW) {
            self.least = [took, self.least[0]];
        }
        self.least[0] = self.least[0].min(took);
        self.deviation = (7 * self.deviation + self.mean.abs_diff(took)) / 8;
        self.mean = (7 * self.mean + took) / 8;
        self.runs += 1;
    }

    /// A time that the next run is unlikely to beat. One run alone shows nothing: it may have been
    /// the one that warmed the handler up. Nor do old ones: a handler whose requests are all shed must
    /// get to run again.
    pub(super) fn least(&self, now: Instant) -> u64 {
        if self.runs < 2 || now.since(self.last_run) > STALE + 2 * self.mean {
            0
        } else {
            self.least[0].min(self.least[1])
        }
    }

    /// Whether recent runs have shown that it takes less than `time`.
    pub(super) fn is_below(&self, time: u64) -> bool {
        self.runs >= WINDOW && self.mean < time
    }

    pub(super) fn mean(&self) -> u64 {
        self.mean
    }

    /// A time that the next run is unlikely to exceed.
    pub(super) fn most(&self) -> u64 {
        self.mean + 3 * self.deviation
    }
}
