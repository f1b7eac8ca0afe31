//! A host's thread: the time that its work takes, and the times when it does not run.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::{Clock, Instant};

use crate::{Rng, nanos, planted_panic};

/// Interruptions at random times.
#[derive(Clone, Copy, Debug)]
pub struct Stalls {
    /// The mean time from the end of one to the start of the next.
    pub every: Duration,
    /// The shortest.
    pub least: Duration,
    /// The longest. Each doubling of the length is about as likely as any other.
    pub most: Duration,
}

/// What a shared machine does to timing. The default is none of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Noise {
    /// The endpoint's thread is preempted, which it can tell from its clock.
    pub preemption: Option<Stalls>,
    /// A kernel or hypervisor holds up arriving packets, which the endpoint cannot tell.
    pub delivery: Option<Stalls>,
    /// Each arriving packet is held for up to this long, without reordering.
    pub jitter: Duration,
}

/// The current or next of a series of stalls.
pub(crate) struct Staller {
    stalls: Option<Stalls>,
    start: u64,
    end: u64,
    rng: Rng,
}

impl Staller {
    pub(crate) fn new(stalls: Option<Stalls>, now: u64, rng: Rng) -> Self {
        Self {
            stalls,
            start: now,
            end: now,
            rng,
        }
    }

    /// The first time from `now` on that is in no stall.
    pub(crate) fn clear(&mut self, now: u64) -> u64 {
        let Some(stalls) = self.stalls else {
            return now;
        };
        while self.end <= now {
            self.start = self.end + self.rng.below(2 * nanos(stalls.every));
            self.end = self.start + nanos(self.rng.spread(stalls.least, stalls.most));
        }
        if now < self.start { now } else { self.end }
    }
}

/// A host's clock. It runs ahead of the world's while the host works.
#[derive(Clone)]
pub struct Cpu(Rc<State>);

struct State {
    now: Cell<u64>,
    /// Work that starts after the next reading of the clock.
    owed: Cell<u64>,
    preemption: RefCell<Staller>,
    /// How many more readings succeed before one panics.
    readings_left: Cell<Option<u32>>,
}

impl Cpu {
    pub(crate) fn new(now: u64, preemption: Staller) -> Self {
        Self(Rc::new(State {
            now: Cell::new(now),
            owed: Cell::new(0),
            preemption: RefCell::new(preemption),
            readings_left: Cell::new(None),
        }))
    }

    /// Keeps the endpoint's thread busy, as a slow handler or continuation does.
    pub fn spend(&self, duration: Duration) {
        self.work(nanos(duration));
    }

    /// Has one reading of the clock end in a [`planted_panic`], after this many that succeed.
    /// `None` calls that off.
    pub fn panic_after(&self, readings: Option<u32>) {
        self.0.readings_left.set(readings);
    }

    pub(crate) fn time(&self) -> u64 {
        self.0.now.get()
    }

    /// Returns when the work is done.
    pub(crate) fn work(&self, nanos: u64) -> u64 {
        self.reach(self.time() + nanos)
    }

    /// Moves on to the first moment from `time` at which the thread runs.
    pub(crate) fn reach(&self, time: u64) -> u64 {
        let time = time.max(self.time());
        self.0.now.set(self.0.preemption.borrow_mut().clear(time));
        self.time()
    }

    /// An endpoint reads the clock between taking packets and working on them.
    pub(crate) fn owe(&self, nanos: u64) {
        self.0.owed.set(nanos);
    }
}

impl Clock for Cpu {
    fn now(&self) -> Instant {
        if let Some(left) = self.0.readings_left.get() {
            self.0.readings_left.set(left.checked_sub(1));
            if left == 0 {
                planted_panic();
            }
        }
        let now = self.time();
        match self.0.owed.take() {
            0 => {}
            owed => _ = self.work(owed),
        }
        Instant::from_nanos(now)
    }
}
