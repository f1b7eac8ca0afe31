//! DCQCN (Zhu et al., SIGCOMM 2015): rate control by ECN marks.
//!
//! The server echoes each mark in its answer, so the client plays both the notification point and
//! the reaction point. Timers are worked out when feedback comes, so an idle session costs nothing.

use alloc::boxed::Box;
use core::time::Duration;

use super::timely::initial_window;
use super::{CongestionControl, Controller, Feedback, Flow, Pace, RATES, Timely};
use crate::setting::{ConfigError, TIMEOUTS};
use crate::time::{Instant, nanos};

/// DCQCN. It needs switches that mark packets, and a transport that carries the marks.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Dcqcn {
    /// The time between increases, and the least between decreases. A longer round trip takes its
    /// place. Default: 55 µs.
    pub period: Duration,
    /// The weight `g` of the newest period in the estimate of congestion. Default: 1/256.
    pub gain: f64,
    /// The additive increase per period, in bytes per second. Default: 0.5 MB/s.
    pub step: u64,
    /// The least rate, in bytes per second. Default: 1 MB/s.
    pub min_rate: u64,
    /// Runs the sessions whose server does not echo marks.
    pub fallback: Timely,
}

impl Default for Dcqcn {
    fn default() -> Self {
        Self {
            period: Duration::from_micros(55),
            gain: 1.0 / 256.0,
            step: 500_000,
            min_rate: 1_000_000,
            fallback: Timely::default(),
        }
    }
}

/// From 1, every cut would halve the rate for the hundreds of periods that `alpha` takes to settle.
const FIRST_ALPHA: f64 = 0.5;
/// Periods of fast recovery after a decrease.
const FAST_RECOVERY: u32 = 5;
/// Periods after a decrease from which each step is larger than the last.
const HYPER_INCREASE: u32 = 100;
/// The most periods that one feedback makes up for.
const MAX_PERIODS: u64 = 64;

impl CongestionControl for Dcqcn {
    fn start(&self, flow: &Flow) -> Box<dyn Controller> {
        if !flow.ecn {
            return self.fallback.start(flow);
        }
        Box::new(State {
            settings: *self,
            credits: flow.credits as u32,
            mtu: flow.mtu as u32,
            is_starting: true,
            rate: None,
            target: 0.0,
            alpha: FIRST_ALPHA,
            periods: 0,
            period_start: flow.now,
            decreased: flow.now,
        })
    }

    fn uses_ecn(&self) -> bool {
        true
    }

    fn validate(&self) -> Result<(), ConfigError> {
        ConfigError::check("dcqcn.period", self.period, TIMEOUTS)?;
        ConfigError::check("dcqcn.gain", self.gain, 1e-6..=1.0)?;
        ConfigError::check("dcqcn.step", self.step, RATES)?;
        ConfigError::check("dcqcn.min_rate", self.min_rate, RATES)?;
        self.fallback.validate()
    }
}

/// Rates are in bytes per second.
struct State {
    settings: Dcqcn,
    credits: u32,
    mtu: u32,
    /// Whether the session still keeps to its initial window, which it does until its first feedback.
    is_starting: bool,
    /// `None` at full speed.
    rate: Option<f64>,
    /// The rate to recover to.
    target: f64,
    /// The share of recent periods that had a mark.
    alpha: f64,
    /// Since the last decrease.
    periods: u32,
    period_start: Instant,
    decreased: Instant,
}

impl State {
    /// The most packets in flight.
    fn window(&self) -> u32 {
        if self.is_starting {
            initial_window(self.credits, self.mtu)
        } else {
            self.credits
        }
    }

    /// Ends a period without marks. Credits alone hold the session to `full`.
    fn increase(&mut self, full: f64) {
        self.alpha *= 1.0 - self.settings.gain;
        let Some(rate) = self.rate else { return };
        self.periods = self.periods.saturating_add(1);
        if self.periods > FAST_RECOVERY {
            let steps = 1 + self.periods.saturating_sub(HYPER_INCREASE);
            self.target += self.settings.step as f64 * f64::from(steps);
        }
        self.rate = Some((rate + self.target) / 2.0).filter(|&rate| rate < full);
    }

    /// The line rate is unknown, so a decrease starts from the most that the window lets through.
    fn decrease(&mut self, clocked: f64) {
        self.target = self.rate.map_or(clocked, |rate| rate.min(clocked));
        let rate = self.target * (1.0 - self.alpha / 2.0);
        self.rate = Some(rate.max(self.settings.min_rate as f64));
        self.alpha += self.settings.gain * (1.0 - self.alpha);
        self.periods = 0;
    }
}

impl Controller for State {
    fn pace(&self) -> Pace {
        Pace {
            rate: self.rate.map(|rate| rate as u64),
            window: Some(self.window() as usize),
            ignore_below: self.rate.map_or(Duration::MAX, |_| Duration::ZERO),
        }
    }

    fn update(&mut self, feedback: &Feedback) {
        let window_bytes = f64::from(self.window()) * f64::from(self.mtu);
        self.is_starting = false;
        let Some(base) = feedback.base_rtt.map(nanos) else {
            return;
        };
        let (now, rtt) = (feedback.now, feedback.rtt.map_or(base, nanos));
        let period = nanos(self.settings.period).max(rtt);
        let periods = now.since(self.period_start) / period;
        if !feedback.congested {
            for _ in 0..periods.min(MAX_PERIODS) {
                self.increase(window_bytes * 1e9 / base as f64);
            }
            self.period_start = self.period_start.plus(periods * period);
            return;
        }
        self.period_start = now;
        if now.since(self.decreased) >= period {
            self.decrease(window_bytes * 1e9 / rtt as f64);
            self.decreased = now;
        }
    }
}
