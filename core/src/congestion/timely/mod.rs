//! Timely: rate control by the round-trip time and its gradient.
//!
//! It keeps the original's two thresholds, its gradient, and its additive and hyperactive increase.
//! `docs/congestion.md` says where it departs from the original, and why.
//!
//! Sessions get equal shares only if they agree on when there is a queue, and gain rate equally
//! fast between queues. So a session probes a base RTT that may have been measured behind a queue,
//! and its increases go by elapsed time, however seldom it sends.

mod bursts;
mod round;

use alloc::boxed::Box;
use core::time::Duration;

use self::bursts::Bursts;
use self::round::Round;
use super::{CongestionControl, Controller, Feedback, Flow, Pace, RATES};
use crate::setting::{ConfigError, TIMEOUTS};
use crate::time::{Instant, nanos};

/// Timely, with its thresholds counted from the path's measured base RTT.
///
/// It slows a session for a queue that stands for several round trips. Loss, outliers and time
/// spent in either host leave the session at full speed, and so does sending little.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Timely {
    /// With less queueing delay than this, or than an eighth of the base RTT, there is no
    /// queue to slow down for. A busy session may still pause briefly to check its base RTT.
    /// Default: 50 µs.
    pub low: Duration,
    /// With more than this, the rate falls even while the queue drains. Default: 1 ms.
    pub high: Duration,
    /// The least increase per round trip, in bytes per second. Default: 1.5 MB/s.
    pub step: u64,
    /// The least rate, in bytes per second. Default: 5 MB/s.
    pub min_rate: u64,
}

impl Default for Timely {
    fn default() -> Self {
        Self {
            low: Duration::from_micros(50),
            high: Duration::from_millis(1),
            step: 1_500_000,
            min_rate: 5_000_000,
        }
    }
}

/// The weight of the newest round in the gradient.
const GRADIENT_WEIGHT: f64 = 0.46;
/// The share of its rate that a session gives up while the queue is level, so that it drains.
const MIN_DECREASE: f64 = 0.11;
/// The share that it gives up when the queue grows by `low` or more in a round trip.
const MAX_DECREASE: f64 = 0.25;
/// In each `low` of time without a queue, the rate grows by this share of the geometric mean of
/// itself and the step. A fast session thus recovers sooner than by the step alone, while a slower
/// one still gains more in proportion, so that their rates converge.
const INCREASE_GAIN: f64 = 0.18;
/// The most times `low` that one round trip counts for. On a long path the queue is seen late.
const MAX_ROUND_TRIP_WEIGHT: f64 = 3.0;
/// The most round trips that one increase makes up for.
const MAX_ROUND_TRIPS: f64 = 16.0;
/// From this many round trips after a decrease, the step doubles with each. Sessions that share a
/// link meet a queue sooner, which matters because the fastest would start doubling first.
const HYPERACTIVE_ROUND_TRIPS: u64 = 32;
/// It also takes this many increases with hardly any queue, since a session can miss a queue's peak.
const HYPERACTIVE_INCREASES: u8 = 8;
/// After a decrease, the rate is held until the RTT has not fallen for this many round trips.
const HOLD_ROUND_TRIPS: u8 = 2;
/// An RTT counts as having fallen once it is shorter by one part in this many.
const FALL_DIVISOR: u64 = 32;
/// A queue must stand for this many rounds to slow a session that is at full speed.
const ROUNDS_TO_SLOW_DOWN: u8 = 3;
/// A queue that outlasts this many rounds of pacing is kept up by something that does not yield.
const ROUNDS_TO_ACCEPT_DELAY: u8 = 40;
/// A session that uses under half of its rate for this many rounds returns to full speed.
const ROUNDS_TO_STOP_PACING: u8 = 3;
/// A round of this many round trips counts for all of those: the rate is from another time.
const IDLE_ROUND_TRIPS: f64 = 64.0;
/// The share of its rate that a session keeps while it probes for a shorter base RTT.
const PROBE_SHARE: f32 = 0.25;
/// How many queues a session answers with a probe, after its base RTT was measured or last fell.
const PROBES: u8 = 3;
/// Until it has moved this many bytes, a session at full speed probes only if its base RTT is at
/// least `low`. A probe would cost its first calls more than a shorter queue does.
const YOUNG_BYTES: u64 = 128 << 10;
/// One packet can be on the wire while the other is answered.
const MIN_WINDOW: f64 = 2.0;
/// The share of a packet that rounding a window up is taken to add. A decrease starts from this
/// average, or a session just short of one more packet would be cut harder than its neighbour.
const MEAN_ROUNDING: f64 = 0.6;

/// The packets that a new session may have in flight. With jumbo frames, the default credits of 40
/// sessions that start together would overflow a 12 MB switch buffer.
pub(super) fn initial_window(credits: u32, mtu: u32) -> u32 {
    /// The default credits, in packets for an MTU of 1500.
    const BYTES: u32 = 48_000;
    /// One small request in each of the default slots.
    const MIN_PACKETS: u32 = 8;
    (BYTES / mtu).max(MIN_PACKETS).clamp(credits / 4, credits)
}

impl CongestionControl for Timely {
    fn start(&self, flow: &Flow) -> Box<dyn Controller> {
        Box::new(State {
            low: nanos(self.low),
            high: nanos(self.high),
            step: self.step as f32,
            min_rate: self.min_rate as f32,
            credits: flow.credits as u32,
            mtu: flow.mtu as u32,
            rate: None,
            base_rtt: 0,
            accepted_delay: 0,
            checked_rtt: u64::MAX,
            phase: Phase::Starting,
            probes_left: PROBES,
            round: None,
            last_decrease: flow.now,
            hold: 0,
            least_since_decrease: 0,
            congested_rounds: 0,
            undrained_rounds: 0,
            increases: 0,
            underused_rounds: 0,
            previous_rtt: 0,
            gradient: 0.0,
            bursts: Bursts::default(),
        })
    }

    fn validate(&self) -> Result<(), ConfigError> {
        ConfigError::check("timely.high", self.high, TIMEOUTS)?;
        ConfigError::check("timely.low", self.low, *TIMEOUTS.start()..=self.high)?;
        ConfigError::check("timely.step", self.step, RATES)?;
        ConfigError::check("timely.min_rate", self.min_rate, RATES)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The session keeps to its initial window, until it knows whether it started behind a queue.
    Starting,
    /// The session sends at a fraction of its rate, to see whether the base RTT falls. It may
    /// return to full speed afterwards if it came from there and the base RTT has not fallen.
    Probing { may_return_to_full_speed: bool },
    /// The rate follows the queue.
    Running,
}

/// One session's controller. Times are in nanoseconds, and rates in bytes per second.
struct State {
    low: u64,
    high: u64,
    step: f32,
    min_rate: f32,
    credits: u32,
    mtu: u32,
    /// `None` at full speed.
    rate: Option<f32>,
    base_rtt: u64,
    /// Delay that slowing down did not remove, and that therefore counts as part of the path.
    accepted_delay: u64,
    /// The path RTT when it was last checked for a hidden queue, or when it last rose.
    checked_rtt: u64,
    phase: Phase,
    /// How many more queues the session will answer with a probe.
    probes_left: u8,
    /// `None` while the controller is bypassed, and just after a decrease.
    round: Option<Round>,
    last_decrease: Instant,
    /// The round trips for which the rate is still held, so that the queue can empty.
    hold: u8,
    /// The least RTT during the hold.
    least_since_decrease: u64,
    /// Rounds in a row that showed a queue.
    congested_rounds: u8,
    /// Rounds in a row in which the session was paced and the queue was never near empty.
    undrained_rounds: u8,
    /// Increases since the last decrease, and since the queue was last far from empty.
    increases: u8,
    /// Rounds in a row in which the session used under half of its rate.
    underused_rounds: u8,
    /// The last round's least sample.
    previous_rtt: u64,
    /// The smoothed change in RTT from round to round.
    gradient: f32,
    bursts: Bursts,
}

// Every client session has one, even when idle.
const _: () = assert!(size_of::<State>() <= 192);

impl State {
    /// The RTT without a queue.
    fn path_rtt(&self) -> u64 {
        self.base_rtt + self.accepted_delay
    }

    /// The most delay that does not count as a queue.
    fn tolerance(&self) -> u64 {
        self.low.max(self.path_rtt() / 8)
    }

    /// The RTT from which there is a queue. While the base RTT is in doubt, it is nearly that of a
    /// session with a short base RTT, so that all sessions behind one queue react to it together.
    fn threshold(&self) -> u64 {
        let path_rtt = self.path_rtt();
        if self.should_probe() {
            (path_rtt + (self.low / 4).max(path_rtt / 8)).max(self.low + self.low / 8)
        } else {
            path_rtt + self.tolerance()
        }
    }

    /// Whether the path RTT is long enough to include a queue that matters. A probe would cost a
    /// session with long gaps between its packets more than such a queue does.
    fn may_hide_queue(&self) -> bool {
        let packet_gap = self.rate.map_or(0.0, |rate| self.mtu as f32 * 1e9 / rate);
        self.path_rtt() >= self.low.max(packet_gap as u64) / 4
    }

    fn should_probe(&self) -> bool {
        self.probes_left != 0 && self.may_hide_queue()
    }

    /// The rate at which packets leave now.
    fn pacing_rate(&self) -> Option<f32> {
        let rate = self.rate?;
        Some(match self.phase {
            Phase::Probing { .. } => (rate * PROBE_SHARE).max(self.min_rate),
            _ => rate,
        })
    }

    /// The packets that the rate keeps in flight at the threshold RTT, plus `rounding`. If the RTT
    /// grows beyond that, this window slows the session without waiting for the round to end.
    fn window(&self, rounding: f64) -> f64 {
        let credits = f64::from(self.credits);
        match self.pacing_rate() {
            Some(rate) => {
                let bytes = f64::from(rate) * self.threshold() as f64 / 1e9;
                let packets = bytes / f64::from(self.mtu) + rounding;
                packets.max(MIN_WINDOW).min(credits)
            }
            None if self.phase == Phase::Starting => initial_window(self.credits, self.mtu).into(),
            None => credits,
        }
    }

    /// The rate of a session that sends `packets` full packets every `rtt`.
    fn rate_of(&self, packets: f64, rtt: u64) -> f64 {
        packets * f64::from(self.mtu) * 1e9 / rtt as f64
    }

    /// Whether only a sample above the threshold, or a new base RTT, could change anything.
    fn is_uncongested(&self) -> bool {
        self.rate.is_none() && self.accepted_delay == 0 && !self.has_path_rtt_fallen()
    }

    /// Whether the path RTT is new, or clearly shorter than when it was last checked.
    fn has_path_rtt_fallen(&self) -> bool {
        let path_rtt = self.path_rtt();
        self.checked_rtt.saturating_sub(path_rtt) > (path_rtt / FALL_DIVISOR).max(self.low / 8)
    }

    fn set_base_rtt(&mut self, base_rtt: u64) {
        // A base RTT that rises now includes the accepted delay, which must not count twice.
        let rise = base_rtt.saturating_sub(self.base_rtt);
        self.accepted_delay = self.accepted_delay.saturating_sub(rise);
        self.base_rtt = base_rtt;
        if matches!(self.phase, Phase::Probing { .. }) && self.has_path_rtt_fallen() {
            self.phase = Phase::Probing {
                may_return_to_full_speed: false,
            };
            self.checked_rtt = self.path_rtt();
        }
        if self.path_rtt() > self.checked_rtt || !self.may_hide_queue() {
            self.checked_rtt = self.path_rtt();
            self.leave_initial_window();
        }
    }

    fn leave_initial_window(&mut self) {
        if self.phase == Phase::Starting {
            self.phase = Phase::Running;
        }
    }

    /// The base RTT is too high if a queue stood while it was measured, and the session then takes
    /// more than its share. So when it is first measured, or falls, probe to let any queue drain.
    /// Every session behind that queue sees the fall and does the same, until the queue is gone.
    ///
    /// A session at full speed does so only once it has used half its window in a round. One that
    /// sends less is not what keeps a queue up, and would need many calls to finish a probe.
    fn drain_hidden_queue(&mut self, feedback: &Feedback) {
        let half_window = self.window(0.0) * f64::from(self.mtu) / 2.0;
        let delivered = self.round.map_or(0.0, |round| round.delivered(feedback));
        let path_rtt = self.path_rtt();
        let is_worth_it = feedback.delivered >= YOUNG_BYTES || path_rtt >= self.low;
        let is_busy = self.rate.is_some() || (delivered >= half_window && is_worth_it);
        if is_busy && feedback.now.since(self.last_decrease) >= path_rtt {
            self.probes_left = PROBES;
            let rtt = feedback.rtt.map_or(0, nanos).max(path_rtt);
            self.start_probe(feedback.now, rtt, MIN_DECREASE);
        }
    }

    /// Decreases the rate by `share`, and sends at a fraction of the new rate while it is held.
    fn start_probe(&mut self, now: Instant, rtt: u64, share: f64) {
        let may_return_to_full_speed = self.rate.is_none();
        self.decrease(now, rtt, share);
        self.phase = Phase::Probing {
            may_return_to_full_speed,
        };
        self.checked_rtt = self.path_rtt();
    }

    fn end_probe(&mut self, round: &Round, may_return_to_full_speed: bool) {
        self.phase = Phase::Running;
        self.congested_rounds = 0;
        if !may_return_to_full_speed {
            return;
        }
        if round.least_rtt < self.path_rtt() + self.tolerance() || !round.is_sampled() {
            self.rate = None;
        }
        // A queue would have moved when most of this session's packets left it.
        if round.least_rtt.abs_diff(self.checked_rtt) < self.low / 64 {
            self.probes_left = 0;
        }
    }

    fn update_gradient(&mut self, rtt: u64) {
        let change = rtt as f64 - self.previous_rtt as f64;
        self.gradient += (GRADIENT_WEIGHT * (change - f64::from(self.gradient))) as f32;
        self.previous_rtt = rtt;
    }

    /// A longer route, or sessions with a higher threshold, would starve a session that went on
    /// yielding. So delay that pacing does not remove counts as path, until it goes away.
    fn update_accepted_delay(&mut self, now: Instant, round: &Round) {
        // A session's own bursts must not keep up the delay that it accepts, so the wider they spread
        // its samples, the sooner it lets go.
        let rtt = match self.bursts.is_watching(now) {
            true => round
                .least_rtt
                .saturating_sub((round.greatest_rtt - round.least_rtt) / 2),
            false => round.greatest_rtt,
        };
        let gone = self.path_rtt().saturating_sub(rtt);
        self.accepted_delay -= gone.min(self.accepted_delay) / 2;
        // A remainder would keep the controller from being bypassed.
        if self.accepted_delay <= self.low / 8 {
            self.accepted_delay = 0;
        }
        let delay = round.least_rtt.saturating_sub(self.path_rtt());
        let short_queue = self.tolerance() / 2;
        if self.rate.is_none() || delay < short_queue || !round.is_sampled() {
            self.undrained_rounds = 0;
        } else if self.undrained_rounds < ROUNDS_TO_ACCEPT_DELAY {
            self.undrained_rounds += 1;
        } else {
            self.accepted_delay += (delay - short_queue).max(short_queue);
            self.undrained_rounds = 0;
        }
    }

    /// Counts down the hold after a decrease, or starts it again if the RTT is still falling.
    fn update_hold(&mut self, rtt: u64, round_trips: f64) {
        let least = self.least_since_decrease;
        let has_fallen = rtt < least - least / FALL_DIVISOR;
        // After a long round, a shorter RTT does not show that the queue is draining now.
        if self.hold != 0 && has_fallen && round_trips < f64::from(HOLD_ROUND_TRIPS) {
            self.hold = HOLD_ROUND_TRIPS;
            self.least_since_decrease = rtt;
        } else {
            self.hold = self.hold.saturating_sub(round_trips as u8);
        }
    }

    /// Whether a round shows a queue that the session should yield to.
    fn shows_queue(&self, round: &Round, used_rate: f64) -> bool {
        if !round.is_sampled() {
            return false;
        }
        if self.rate.is_some() {
            return round.least_rtt >= self.threshold();
        }
        // The least rate and window would not slow such a session, so pacing it gains nothing.
        let slowest = f64::from(self.min_rate).min(self.rate_of(MIN_WINDOW, round.least_rtt));
        let is_light = used_rate < slowest && !round.has_loss;
        // Samples that lie far apart point to jitter, since a standing queue changes slowly.
        let spread = round.greatest_rtt - round.least_rtt;
        let jitter = spread.saturating_sub(self.low / 4).min(self.low);
        !is_light && round.least_rtt >= self.threshold() + jitter
    }

    /// Decides on the rate after a round that lasted `round_trips` round trips, which is 1 or more.
    fn end_round(&mut self, feedback: &Feedback, round: &Round, round_trips: f64) {
        if round.greatest_rtt != 0 {
            self.update_gradient(round.least_rtt);
            self.update_accepted_delay(feedback.now, round);
        }
        self.update_hold(round.least_rtt, round_trips);
        if let Phase::Probing {
            may_return_to_full_speed,
        } = self.phase
        {
            if self.hold == 0 {
                self.end_probe(round, may_return_to_full_speed);
            }
            return;
        }
        let used_rate = round.delivered(feedback) * 1e9 / feedback.now.since(round.start) as f64;
        if self.shows_queue(round, used_rate) {
            self.underused_rounds = 0;
            return self.respond_to_queue(feedback.now, round.least_rtt);
        }
        self.congested_rounds = 0;
        let Some(rate) = self.rate.map(f64::from) else {
            return;
        };
        if self.bursts.add_round(feedback.now, round) {
            return self.decrease(feedback.now, self.threshold(), MIN_DECREASE);
        }
        let is_bursting = round.queued != 0 && self.bursts.is_watching(feedback.now);
        if used_rate < rate / 2.0 && !round.has_loss && !is_bursting {
            self.underused_rounds += match round_trips < IDLE_ROUND_TRIPS {
                true => 1,
                false => ROUNDS_TO_STOP_PACING,
            };
        } else {
            self.underused_rounds = 0;
        }
        if self.underused_rounds >= ROUNDS_TO_STOP_PACING {
            self.rate = None;
        } else if self.hold == 0 {
            self.increase(feedback.now, rate, round_trips);
        }
    }

    fn respond_to_queue(&mut self, now: Instant, rtt: u64) {
        self.congested_rounds = self.congested_rounds.saturating_add(1);
        let delay = rtt - self.path_rtt();
        let should_decrease = if self.rate.is_some() {
            let is_draining = self.congested_rounds > 1 && self.gradient < 0.0;
            !is_draining || delay > self.high
        } else {
            self.congested_rounds >= ROUNDS_TO_SLOW_DOWN
        };
        if should_decrease {
            let growth = f64::from(self.gradient) / self.tolerance() as f64;
            let share = (growth * MAX_DECREASE).clamp(MIN_DECREASE, MAX_DECREASE);
            // On a long path less will do: this much drains the queue in two round trips.
            let enough = delay as f64 / rtt as f64 / 2.0;
            if self.should_probe() {
                self.probes_left -= 1;
                self.start_probe(now, rtt, share.min(enough));
            } else {
                self.decrease(now, rtt, share.min(enough));
            }
        }
    }

    /// The increase is for the time that has passed, not for the round. Otherwise a slow session,
    /// whose rounds are long, would gain less than a fast one between two decreases and stay slow.
    fn increase(&mut self, now: Instant, rate: f64, round_trips: f64) {
        self.increases = match self.undrained_rounds {
            0 => self.increases.saturating_add(1),
            _ => 0,
        };
        let step = f64::from(self.step);
        let threshold = self.threshold();

        let mean = ((step as u64).isqrt() * (rate as u64).isqrt()) as f64;
        let weight = (threshold as f64 / self.low as f64).min(MAX_ROUND_TRIP_WEIGHT);
        let by_time = INCREASE_GAIN * mean * weight * round_trips.min(MAX_ROUND_TRIPS);

        let calm_round_trips = now.since(self.last_decrease) / threshold;
        let doublings = calm_round_trips
            .saturating_sub(HYPERACTIVE_ROUND_TRIPS)
            .min(self.increases.saturating_sub(HYPERACTIVE_INCREASES).into())
            .min(32);
        let by_step = (step * (1u64 << doublings) as f64).min(step + rate / 4.0);

        let rate = rate + by_time.max(by_step);
        // Beyond this rate the credits bind first, so pacing would only cost time.
        let full_speed = self.rate_of(self.credits.into(), self.path_rtt());
        self.rate = (rate < full_speed).then_some(rate as f32);
    }

    /// Goes `share` below the rate that the session achieves at this RTT. Its window may hold that
    /// far below the rate that it is allowed.
    fn decrease(&mut self, now: Instant, rtt: u64, share: f64) {
        let allowed = self.rate.map_or(f64::INFINITY, f64::from);
        let achieved = allowed.min(self.rate_of(self.window(MEAN_ROUNDING), rtt));
        self.rate = Some(((achieved * (1.0 - share)) as f32).max(self.min_rate));
        self.last_decrease = now;
        self.least_since_decrease = rtt;
        self.hold = HOLD_ROUND_TRIPS;
        self.round = None;
        self.bursts.forget();
        self.increases = 0;
        self.underused_rounds = 0;
        self.phase = Phase::Running;
    }
}

impl Controller for State {
    fn pace(&self) -> Pace {
        let bypass = self.is_uncongested() && self.round.is_none();
        Pace {
            rate: self.pacing_rate().map(|rate| rate as u64),
            window: Some(self.window(1.0) as usize),
            ignore_below: Duration::from_nanos(if bypass { self.threshold() } else { 0 }),
        }
    }

    fn update(&mut self, feedback: &Feedback) {
        let Some(base_rtt) = feedback.base_rtt else {
            // A classic server returns no credit before it responds, so calls that wait for a later
            // call could fill the initial window for good. They time out, which lifts it.
            if feedback.lost != 0 {
                self.leave_initial_window();
            }
            return;
        };
        let now = feedback.now;
        let rtt = feedback.rtt.map(nanos);
        self.set_base_rtt(nanos(base_rtt));
        if self.has_path_rtt_fallen() {
            self.drain_hidden_queue(feedback);
        }
        let met_queue = rtt.is_some_and(|rtt| rtt >= self.threshold());
        if let Some(rtt) = rtt {
            // Jitter of `low` in each direction could add twice that. On a long path, a round
            // outlasts any burst.
            if rtt > self.base_rtt + self.low * 17 / 8 && self.base_rtt < 8 * self.low {
                self.bursts.note_long_delay(now);
            }
            if self.rate.is_none() && self.bursts.add_packets(feedback, met_queue, self.mtu) {
                self.congested_rounds = ROUNDS_TO_SLOW_DOWN;
                return self.respond_to_queue(now, rtt);
            }
        }
        if self.is_uncongested() && rtt.map_or(self.round.is_none(), |rtt| rtt < self.threshold()) {
            self.round = None;
            self.congested_rounds = 0;
            self.previous_rtt = self.base_rtt;
            self.gradient = 0.0;
            return;
        }
        // A packet sent before the last decrease says nothing of its effect.
        if rtt.is_some_and(|rtt| rtt > now.since(self.last_decrease)) {
            return;
        }
        // The round after a decrease starts as soon as the effect could have been seen.
        let start = match (self.rate, rtt) {
            (Some(_), Some(rtt)) => self.last_decrease.plus(rtt),
            _ => now,
        };
        let mut round = self.round.unwrap_or(Round::new(start, feedback));
        round.add(feedback, met_queue);
        let round_trip = rtt.unwrap_or(round.greatest_rtt).max(self.threshold());
        let round_trips = now.since(round.start) as f64 / round_trip as f64;
        if round_trips < 1.0 {
            self.round = Some(round);
            return;
        }
        // A session at full speed that sent too little in this round to probe has no need to.
        if self.rate.is_none() {
            self.checked_rtt = self.checked_rtt.min(self.path_rtt());
            self.leave_initial_window();
        }
        self.round = Some(Round::new(now, feedback));
        self.end_round(feedback, &round, round_trips);
        if self.is_uncongested() && self.congested_rounds == 0 {
            self.round = None;
        }
    }
}
