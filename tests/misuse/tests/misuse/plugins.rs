//! Implementations of the library's extension traits that panic, or give absurd answers.

use std::cell::Cell;
use std::sync::Arc;
use std::task::Wake;

use erpc_net_core::congestion::{CongestionControl, Controller, Feedback, Flow, Pace};
use erpc_net_core::{Clock, Instant, MemoryRegion, MemorySource};

use crate::misuse::{Misuse, PanicsOnDrop};

/// A virtual clock, in nanoseconds.
#[derive(Default)]
pub struct BadClock(Cell<u64>);

impl BadClock {
    /// Moves the clock on, and returns the true time.
    pub fn advance(&self, nanos: u64) -> Instant {
        self.0.update(|now| now + nanos);
        Instant::from_nanos(self.0.get())
    }
}

impl Clock for BadClock {
    fn now(&self) -> Instant {
        Misuse::PanicInClock.may_panic();
        if !Misuse::ErraticClock.strikes() {
            self.advance(100)
        } else if fastrand::u8(..4) == 0 {
            self.advance(fastrand::u64(..5_000_000_000))
        } else {
            Instant::from_nanos(fastrand::u64(..=self.0.get()))
        }
    }
}

pub struct BadMemory(pub PanicsOnDrop);

impl MemorySource for BadMemory {
    fn region(&mut self, at_least: usize, _: usize) -> Option<MemoryRegion> {
        Misuse::PanicInMemorySource.may_panic();
        let mut len = at_least;
        if Misuse::ErraticMemory.strikes() {
            len = fastrand::choice([None, Some(0), Some(at_least / 2), Some(at_least + 1)])??;
        }
        Some(Box::new(BadRegion(vec![0; len], PanicsOnDrop)))
    }
}

struct BadRegion(Vec<u8>, PanicsOnDrop);

impl AsMut<[u8]> for BadRegion {
    fn as_mut(&mut self) -> &mut [u8] {
        Misuse::PanicInAsMut.may_panic();
        &mut self.0
    }
}

#[derive(Debug)]
pub struct BadCongestionControl;

impl CongestionControl for BadCongestionControl {
    fn start(&self, _: &Flow) -> Box<dyn Controller> {
        Misuse::PanicInStart.may_panic();
        Box::new(BadController(PanicsOnDrop))
    }
}

struct BadController(PanicsOnDrop);

impl Controller for BadController {
    fn pace(&self) -> Pace {
        Misuse::PanicInPace.may_panic();
        let mut pace = Pace::default();
        if Misuse::ErraticPace.strikes() {
            pace.rate = fastrand::choice([0, 1, 10_000_000, 1_000_000_000, u64::MAX]);
            pace.window = fastrand::choice([0, 1, 3, usize::MAX]);
        }
        pace
    }

    fn update(&mut self, _: &Feedback) {
        Misuse::PanicInUpdate.may_panic();
    }
}

pub struct BadWaker;

impl Wake for BadWaker {
    fn wake(self: Arc<Self>) {
        Misuse::PanicInWaker.may_panic();
    }
}

/// A request that the library reaches through `AsRef`.
pub struct BadPayload(pub Vec<u8>);

impl AsRef<[u8]> for BadPayload {
    fn as_ref(&self) -> &[u8] {
        Misuse::PanicInAsRef.may_panic();
        &self.0
    }
}
