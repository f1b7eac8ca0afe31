//! Timely: rate control by the round-trip time and its gradient.
//!
//! It keeps the original's two thresholds, its gradient, and its additive and hyperactive increase.
//! `docs/congestion.md` says where it departs from the original, and why.

use alloc::boxed::Box;
use core::time::Duration;

use super::{CongestionControl, Controller, Feedback, Flow, Pace, RATES};
use crate::setting::{ConfigError, TIMEOUTS};
use crate::time::{Instant, nanos};

/// Timely, with its thresholds counted from the path's measured base RTT.
///
/// It slows a session for a queue that stands for several round trips. Loss, outliers and time
/// spent in either host leave the session at full speed.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Timely {
    /// With less queueing delay than this, or than an eighth of the base RTT, there is no
    /// queue to slow down for. Default: 50 µs.
    pub low: Duration,
    /// With more than this, the rate falls even while the queue drains. Default: 1 ms.
    pub high: Duration,
    /// The additive increase per round, in bytes per second. Default: 2 MB/s.
    pub step: u64,
    /// The least rate, in bytes per second. Default: 5 MB/s.
    pub min_rate: u64,
}

impl Default for Timely {
    fn default() -> Self {
        Self {
            low: Duration::from_micros(50),
            high: Duration::from_millis(1),
            step: 2_000_000,
            min_rate: 5_000_000,
        }
    }
}

/// The weight of the newest round in the gradient.
const WEIGHT: f64 = 0.46;
/// The share of its achieved rate that a session gives up when the queue is level, and when it
/// grows by `low` in a round. The first is what makes a standing queue drain.
const DECREASE: [f64; 2] = [0.1, 0.26];
/// After this many rounds of increase, each step is larger than the last.
const HYPERACTIVE: u32 = 10;
/// Each increase also multiplies the rate by this, since the step means little to a fast session.
const GROWTH: f64 = 1.016;
/// After a decrease, the rate is held until the round trip has not fallen for this many rounds.
const HOLD: u32 = 2;
/// A time has fallen once it is shorter by one part in this many.
const FALL: u64 = 32;
/// Rounds for which a queue must stand to slow a session that is at full speed.
const PATIENCE: u32 = 4;
/// Delay that outlasts this many rounds of slowing down is not of the session's making.
const FUTILE: u32 = 40;
/// One packet can be on the wire while the other is answered.
const MIN_WINDOW: usize = 2;

impl CongestionControl for Timely {
    fn start(&self, flow: &Flow) -> Box<dyn Controller> {
        Box::new(State {
            settings: *self,
            credits: flow.credits,
            mtu: flow.mtu as f64,
            rate: None,
            base: 0,
            trusted: u64::MAX,
            excused: 0,
            hold: 0,
            trough: 0,
            round: None,
            decreased: flow.now,
            queued_rounds: 0,
            calm_rounds: 0,
            previous: 0,
            gradient: 0.0,
        })
    }

    fn validate(&self) -> Result<(), ConfigError> {
        ConfigError::check("timely.high", self.high, TIMEOUTS)?;
        ConfigError::check("timely.low", self.low, *TIMEOUTS.start()..=self.high)?;
        ConfigError::check("timely.step", self.step, RATES)?;
        ConfigError::check("timely.min_rate", self.min_rate, RATES)
    }
}

/// The samples of one round trip. Noise only ever adds delay, so the least one speaks for them.
#[derive(Clone, Copy)]
struct Round {
    start: Instant,
    least: u64,
    most: u64,
    /// Packets that gave a sample, less those that gave none.
    sampled: isize,
}

impl Round {
    fn new(start: Instant) -> Self {
        Self {
            start,
            least: u64::MAX,
            most: 0,
            sampled: 0,
        }
    }
}

/// Times are in nanoseconds, and rates in bytes per second.
struct State {
    settings: Timely,
    credits: usize,
    mtu: f64,
    /// `None` at full speed.
    rate: Option<f64>,
    base: u64,
    /// The floor when it last rose, or last fell far enough to matter.
    trusted: u64,
    /// Delay that slowing down did not remove, which counts as part of the path.
    excused: u64,
    /// `None` while there is nothing to watch.
    round: Option<Round>,
    decreased: Instant,
    /// Rounds for which the rate may yet be held, for the queue to empty.
    hold: u32,
    /// The least round trip since the last decrease.
    trough: u64,
    queued_rounds: u32,
    calm_rounds: u32,
    /// The last round's least sample.
    previous: u64,
    gradient: f64,
}

impl State {
    /// The round trip without a queue.
    fn floor(&self) -> u64 {
        self.base + self.excused
    }

    /// The round trip from which there is a queue.
    fn threshold(&self) -> u64 {
        self.floor() + self.tolerance()
    }

    fn tolerance(&self) -> u64 {
        nanos(self.settings.low).max(self.floor() / 8)
    }

    /// What `rate` keeps in flight at the threshold. Beyond it the window slows the session at
    /// once, however long the next round takes.
    fn window(&self) -> usize {
        self.rate.map_or(self.credits, |rate| {
            let packets = rate * self.threshold() as f64 / 1e9 / self.mtu;
            (packets as usize + 1).max(MIN_WINDOW).min(self.credits)
        })
    }

    /// Keeps the gradient and the excused delay up to date with a round that had samples.
    fn learn(&mut self, round: Round) {
        let change = round.least as f64 - self.previous as f64;
        self.gradient += WEIGHT * (change - self.gradient);
        self.previous = round.least;
        let excess = self.floor().saturating_sub(round.most);
        self.excused -= excess.min(self.excused).div_ceil(2);
    }

    fn end_round(&mut self, now: Instant, round: Round) {
        if round.most != 0 {
            self.learn(round);
        }
        if self.hold != 0 && round.least < self.trough - self.trough / FALL {
            (self.hold, self.trough) = (HOLD, round.least);
        } else {
            self.hold = self.hold.saturating_sub(1);
        }
        // Where most packets waited in a host, the host is the bottleneck, and credits protect it.
        if round.least < self.threshold() || round.sampled <= 0 {
            self.queued_rounds = 0;
            return self.increase();
        }
        self.queued_rounds += 1;
        let delay = round.least - self.floor();
        if self.queued_rounds >= FUTILE {
            (self.excused, self.queued_rounds) = (self.excused + delay, 0);
            self.calm_rounds = HYPERACTIVE;
        } else if self.rate.is_some() || self.queued_rounds >= PATIENCE {
            let is_draining = self.rate.is_some() && self.queued_rounds > 1 && self.gradient < 0.0;
            if !is_draining || delay > nanos(self.settings.high) {
                let growth = self.gradient / self.tolerance() as f64;
                let share = (growth * DECREASE[1]).clamp(DECREASE[0], DECREASE[1]);
                // On a long path less will do: this much drains the queue in two rounds.
                let enough = delay as f64 / round.least as f64 / 2.0;
                self.decrease(now, round.least, share.min(enough));
            }
        }
    }

    fn increase(&mut self) {
        let Some(rate) = self.rate.filter(|_| self.hold == 0) else {
            return;
        };
        self.calm_rounds = self.calm_rounds.saturating_add(1);
        let step = self.settings.step as f64;
        let doublings = self.calm_rounds.saturating_sub(HYPERACTIVE).min(32);
        let rate = rate * GROWTH + (step * (1u64 << doublings) as f64).min(step + rate / 4.0);
        // From here on credits bind first, so pacing would only cost time.
        let full = self.credits as f64 * self.mtu * 1e9 / self.floor() as f64;
        self.rate = (rate < full).then_some(rate);
    }

    /// Goes `share` below the rate that the session achieves at this round trip, which may be far
    /// below the rate that it is allowed.
    fn decrease(&mut self, now: Instant, rtt: u64, share: f64) {
        let clocked = self.window() as f64 * self.mtu * 1e9 / rtt as f64;
        let achieved = self.rate.map_or(clocked, |rate| rate.min(clocked));
        self.rate = Some((achieved * (1.0 - share)).max(self.settings.min_rate as f64));
        (self.decreased, self.round, self.calm_rounds) = (now, None, 0);
        (self.hold, self.trough) = (HOLD, rtt);
    }

    /// A floor that falls was measured behind a queue, so the rest of it may be queue too, and so
    /// may a session's first. Every session behind that queue sees it fall and slows down, until it
    /// is gone. On a path that is merely long, this costs a tenth of the rate for a few rounds.
    fn doubt_floor(&mut self, now: Instant) {
        let (floor, low) = (self.floor(), nanos(self.settings.low));
        if floor > self.trusted || floor < low / 4 {
            self.trusted = floor;
        }
        let has_fallen = self.trusted - floor > (floor / FALL).max(low / 8);
        if has_fallen && now.since(self.decreased) >= floor {
            self.trusted = floor;
            self.decrease(now, floor, DECREASE[0]);
        }
    }

    fn is_at_ease(&self) -> bool {
        self.rate.is_none() && self.excused == 0
    }
}

impl Controller for State {
    fn pace(&self) -> Pace {
        let bypass = self.is_at_ease() && self.round.is_none();
        Pace {
            rate: self.rate.map(|rate| rate as u64),
            window: Some(self.window()),
            ignore_below: Duration::from_nanos(if bypass { self.threshold() } else { 0 }),
        }
    }

    fn update(&mut self, feedback: &Feedback) {
        let Some(base) = feedback.base_rtt else {
            return;
        };
        // What was excused is an absolute level, so a base that rises takes its place.
        self.excused = self
            .excused
            .saturating_sub(nanos(base).saturating_sub(self.base));
        self.base = nanos(base);
        let (now, rtt) = (feedback.now, feedback.rtt.map(nanos));
        self.doubt_floor(now);
        if self.is_at_ease() && rtt.map_or(self.round.is_none(), |rtt| rtt < self.threshold()) {
            (self.round, self.queued_rounds) = (None, 0);
            (self.previous, self.gradient) = (self.base, 0.0);
            return;
        }
        // A packet from before the last decrease says nothing of its effect.
        if rtt.is_some_and(|rtt| rtt > now.since(self.decreased)) {
            return;
        }
        let mut round = self.round.unwrap_or(Round::new(now));
        match rtt {
            Some(rtt) => {
                (round.least, round.most) = (round.least.min(rtt), round.most.max(rtt));
                round.sampled += feedback.packets as isize;
            }
            None => round.sampled -= feedback.packets as isize,
        }
        self.round = Some(round);
        if now.since(round.start) >= rtt.unwrap_or(round.most).max(self.threshold()) {
            self.end_round(now, round);
            let goes_on = self.decreased != now && !(self.is_at_ease() && self.queued_rounds == 0);
            self.round = goes_on.then_some(Round::new(now));
        }
    }
}
