//! A limit on the calls that one handler has deferred, found from how long they take.
//!
//! A handler that defers its answer queues for something that we cannot see, such as a back end or
//! a lock. By Little's law, the latency of its next call is the number that it has in progress times
//! the interval between its answers. Only calls that state a deadline are counted or refused, and
//! only after such calls have been slowed down and have missed their deadlines, or are about to.

use crate::time::Instant;

/// So many slow answers in a row show a standing queue, as in CoDel, and not a few slow calls.
const STANDING: u32 = 4;
/// So many answers in a row at one interval show that the handler has a fixed capacity, if their
/// latency has grown by half meanwhile.
const STEADY: u32 = 8;
/// The limit is lifted when it has refused nothing, or no answer has renewed it, for this long.
const LIFT_AFTER: u64 = 1_000_000_000;

/// A deferred call that is being timed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Trial {
    started: Instant,
    /// The time that it had left then.
    budget: u64,
    /// The calls that were in progress then, with itself.
    running: u32,
}

/// A run of answers whose latencies are in proportion to the calls that were ahead of them.
#[derive(Clone, Copy, Debug)]
struct Trend {
    /// Those of the first answer.
    latency: u64,
    interval: u64,
    answers: u32,
}

impl Trend {
    /// Takes in an answer, and says whether the run shows a queue that grows.
    fn add(&mut self, latency: u64, interval: u64) -> bool {
        if interval.abs_diff(self.interval) > self.interval / 5 || latency < self.latency / 2 {
            *self = Self {
                latency,
                interval,
                answers: 0,
            };
        }
        self.answers = self.answers.saturating_add(1);
        self.answers >= STEADY && latency > self.latency + self.latency / 2
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limiter {
    running: u32,
    /// The latency without a queue.
    base: u64,
    /// The interval between answers while there is a queue.
    interval: u64,
    /// Below this many calls in progress, answers have been quick.
    quick_below: u32,
    slow_in_a_row: u32,
    trend: Trend,
    /// Whether a call has been refused since the last one was answered.
    has_refused: bool,
    limits_until: Instant,
}

impl Limiter {
    pub(crate) const NEW: Self = Self {
        running: 0,
        base: u64::MAX,
        interval: 0,
        quick_below: 1,
        slow_in_a_row: 0,
        trend: Trend {
            latency: 0,
            interval: 0,
            answers: 0,
        },
        has_refused: false,
        limits_until: Instant(0),
    };

    #[inline]
    pub(crate) fn is_limiting(&self, now: Instant) -> bool {
        now < self.limits_until
    }

    /// Whether a call with `left` of its time is likely to be answered within it.
    ///
    /// A session that has had no call admitted for long may use more of that time, so that it gets
    /// in ahead of sessions that retry at once.
    pub(crate) fn admits(&mut self, now: Instant, left: u64, since_last_admitted: u64) -> bool {
        if !self.is_limiting(now) || self.running < self.quick_below {
            return true;
        }
        let slack = left.saturating_sub(self.base);
        let bonus = (since_last_admitted / 64).min(slack / 4);
        let latency = self.interval.saturating_mul(u64::from(self.running) + 1);
        let admits = latency <= self.base.min(left) + slack / 8 * 5 + bonus;
        self.has_refused |= !admits;
        admits
    }

    pub(crate) fn start(&mut self, now: Instant, budget: u64) -> Trial {
        self.running += 1;
        Trial {
            started: now,
            budget,
            running: self.running,
        }
    }

    pub(crate) fn finish(&mut self, now: Instant, trial: Trial) {
        self.running -= 1;
        let latency = now.since(trial.started).min(u64::MAX >> 8);
        if trial.running == 1 && latency / 2 > self.base {
            // It ran alone and was slow all the same, so the handler has changed.
            self.base = latency;
            self.limits_until = now;
        }
        self.base = self.base.min(latency);
        let interval = latency / u64::from(trial.running);
        let is_limiting = self.is_limiting(now);
        self.interval = if is_limiting {
            (3 * self.interval + interval) / 4
        } else {
            interval
        };

        let is_quick = latency <= self.base + trial.budget.saturating_sub(self.base) / 4;
        self.quick_below = match is_quick {
            true => self.quick_below.max(trial.running + 1),
            false => self.quick_below.min(trial.running - 1).max(1),
        };
        let is_slow = !is_quick && latency > self.base + self.base / 2;
        self.slow_in_a_row = if is_slow {
            self.slow_in_a_row.saturating_add(1)
        } else {
            0
        };
        let is_needed = core::mem::take(&mut self.has_refused) && is_limiting;
        let is_late = self.slow_in_a_row >= STANDING && latency > trial.budget;
        let will_be_late = self.trend.add(latency, interval)
            && interval.saturating_mul(self.running.into()) > trial.budget;
        if is_needed || is_late || will_be_late {
            self.limits_until = now.plus(LIFT_AFTER);
        }
    }
}
