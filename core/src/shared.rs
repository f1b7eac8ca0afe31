//! What the client and the server are both lent: the time, the timers, memory and room to send.

use crate::config::{Config, Timeouts};
use crate::memory::{MsgBuf, Pool, Quarantine};
use crate::stats::Stats;
use crate::time::{Instant, nanos};
use crate::timers::{Owner, Timer, Timers};
use crate::tx::TxBatch;

/// Nanoseconds between giving back one region and the next, so that no poll unmaps much.
const RETURN_INTERVAL: u64 = 2_000_000;

pub(crate) struct Shared {
    /// The last reading of the clock.
    pub(crate) now: Instant,
    /// The reading before that.
    pub(crate) before: Instant,
    /// When the clock last moved by over a millisecond between two readings, and by how much.
    pub(crate) long_step: (Instant, u64),
    /// Whether the last packets may have taken long enough to handle for their answers to be late.
    pub(crate) was_slow: bool,
    pub(crate) tx: TxBatch,
    pub(crate) timers: Timers,
    pub(crate) pool: Pool,
    pub(crate) quarantine: Quarantine,
    pub(crate) stats: Stats,
    pub(crate) timeouts: Timeouts,
    pub(crate) config: Config,
    memory_timer: Timer,
    next_sweep: Instant,
}

impl Shared {
    pub(crate) fn new(config: Config, pool: Pool) -> Self {
        let mut timers = Timers::new();
        Self {
            now: Instant::default(),
            before: Instant::default(),
            long_step: (Instant::default(), 0),
            was_slow: false,
            tx: TxBatch::new(),
            memory_timer: timers.create(Owner::Memory),
            next_sweep: Instant::NEVER,
            timers,
            pool,
            quarantine: Quarantine::default(),
            stats: Stats::default(),
            timeouts: Timeouts::from(&config),
            config,
        }
    }

    /// Has this poll, or the next, do its slow part.
    #[inline]
    pub(crate) fn needs_upkeep(&mut self) {
        self.timers.wake_by(Instant::default());
    }

    /// Frees a buffer that has been sent from, once no NIC can be reading it.
    #[inline]
    pub(crate) fn free_sent(&mut self, buffer: MsgBuf) {
        self.quarantine.hold_buffer(&mut self.pool, buffer);
        if self.quarantine.is_urgent() {
            self.needs_upkeep();
        }
    }

    /// Starts the sweeps for unused memory, unless they are running.
    pub(crate) fn watch_memory(&mut self) {
        let next = self.now.plus(nanos(self.config.memory_retention));
        self.next_sweep = self.next_sweep.min(next);
        self.timers.fire_by(&mut self.memory_timer, self.next_sweep);
    }

    /// Sweeps if it is time to, and gives back a region that has lain unused.
    pub(crate) fn on_memory_timer(&mut self) {
        self.memory_timer.fired();
        if self.next_sweep <= self.now {
            self.next_sweep = Instant::NEVER;
            if !self.pool.sweep() {
                return;
            }
        }
        self.watch_memory();
        if self.pool.return_idle_region() {
            self.timers
                .fire_by(&mut self.memory_timer, self.now.plus(RETURN_INTERVAL));
        }
    }
}
