//! An open loop of checked echoes: calls arrive in a Poisson process, whatever became of earlier ones.
//!
//! Each call is timed from when it was due, so a stall counts against every call that it delays.
//! Calls that find no room need no queue: the time of the next arrival just falls behind the clock.

use std::cell::RefCell;
use std::time::Duration;

use erpc::{CallError, Clock, Context, Error, Instant, MsgBuf, Rpc, SessionId, TscClock};
use hdrhistogram::Histogram;

use super::args::Plan;
use super::interrupt;
use super::load::same;
use super::report::{Measured, Round, histogram};
use crate::serve::ECHO;

/// How long after the end of a round its overdue calls may still start.
const GRACE: Duration = Duration::from_millis(100);

/// A gap between arrivals is one of this many equally likely quantiles of its distribution. A
/// logarithm for each would slow the generator, which shares the client's core.
const QUANTILES: usize = 1024;

/// The times at which calls are due.
struct Arrivals {
    due: Instant,
    /// In nanoseconds, as is `next`, which counts from `start`.
    gaps: [f32; QUANTILES],
    next: f64,
    start: Instant,
    random: fastrand::Rng,
}

impl Arrivals {
    /// Arrivals from the time that `now` gives once the gaps have been worked out.
    fn new(rate: f64, random: fastrand::Rng, now: impl FnOnce() -> Instant) -> Self {
        let gap = |index| -((index as f64 + 0.5) / QUANTILES as f64).ln() * 1e9 / rate;
        let gaps = std::array::from_fn(|index| gap(index) as f32);
        let start = now();
        let mut arrivals = Self {
            due: start,
            gaps,
            next: 0.0,
            start,
            random,
        };
        arrivals.advance();
        arrivals
    }

    fn advance(&mut self) {
        self.next += f64::from(self.gaps[self.random.usize(..) % QUANTILES]);
        self.due = Instant::from_nanos(self.start.as_nanos() + self.next as i64 as u64);
    }
}

struct State {
    /// Requests that are not in flight.
    idle: Vec<(SessionId, MsgBuf)>,
    latencies: Histogram<u64>,
    replies: u64,
    errors: u64,
    first_error: Option<CallError>,
}

/// What the calls of one arm share. It is leaked, so that continuations need no reference count.
pub struct OpenLoop {
    state: RefCell<State>,
    window: usize,
    size: usize,
}

impl OpenLoop {
    pub fn new(
        plan: &Plan,
        sessions: &[SessionId],
        cx: &mut Context,
    ) -> Result<&'static Self, Error> {
        let mut idle = Vec::new();
        for &session in sessions.iter().cycle().take(plan.window) {
            let mut request = cx.alloc(plan.size)?;
            fastrand::fill(&mut request);
            idle.push((session, request));
        }
        let state = State {
            idle,
            latencies: histogram(),
            replies: 0,
            errors: 0,
            first_error: None,
        };
        Ok(Box::leak(Box::new(Self {
            state: RefCell::new(state),
            window: plan.window,
            size: plan.size,
        })))
    }

    /// Offers `rate` calls a second for `duration`, waits for those in flight, and adds a round to
    /// `measured`. At an infinite rate, the window is always full.
    pub fn run(
        &'static self,
        rpc: &mut Rpc,
        rate: f64,
        duration: Duration,
        measured: &mut Measured,
    ) {
        let (clock, interrupted) = (TscClock::new(), interrupt::flag());
        let retransmits = rpc.stats().retransmits;
        let mut arrivals = Arrivals::new(rate, fastrand::Rng::new(), || clock.now());
        let started = arrivals.start;
        let end = started + duration;
        let cutoff = end + GRACE.min(duration);
        let mut now = started;
        while now < cutoff && (now < end || arrivals.due < end) {
            while arrivals.due <= now.min(end) && self.call(rpc, arrivals.due) {
                arrivals.advance();
            }
            // With no room for a call that is due, only a response is worth waking for.
            let wake = if arrivals.due <= now {
                cutoff
            } else {
                arrivals.due.min(end)
            };
            rpc.turn(wake - now);
            now = clock.now();
            if interrupted.is_set() || self.state.borrow().errors != 0 {
                break;
            }
        }
        rpc.run_until(|_| self.state.borrow().idle.len() == self.window);

        let state = &mut *self.state.borrow_mut();
        if let Some(error) = state.first_error.take() {
            eprintln!("erpc: a call failed: {error}");
        }
        let round = Round {
            elapsed: clock.now() - started,
            replies: std::mem::take(&mut state.replies),
            bytes_each: self.size,
            retransmits: rpc.stats().retransmits - retransmits,
            errors: std::mem::take(&mut state.errors),
            unsent: ((now.min(end) - arrivals.due).as_secs_f64() * rate) as u64,
        };
        measured.add(round, &mut state.latencies);
    }

    /// Starts the call that was due at `due`, and says whether there was room for it.
    #[inline]
    fn call(&'static self, cx: &mut Context, due: Instant) -> bool {
        let Some((session, request)) = self.state.borrow_mut().idle.pop() else {
            return false;
        };
        let called = cx.call(session, ECHO, request, move |cx, mut request, response| {
            let state = &mut *self.state.borrow_mut();
            match response {
                Ok(response) if same(&response, &request) => {
                    state.replies += 1;
                    let latency = cx.now().as_nanos().saturating_sub(due.as_nanos());
                    state.latencies.saturating_record(latency);
                    // No two calls carry the same bytes, so a stale response cannot pass.
                    if let Some(stamp) = request.first_chunk_mut() {
                        *stamp = state.replies.to_le_bytes();
                    }
                }
                other => state.fail(other.err()),
            }
            state.idle.push((session, request));
        });
        let Err(rejected) = called else {
            return true;
        };
        let state = &mut *self.state.borrow_mut();
        if !matches!(rejected.error, Error::BacklogFull { .. }) {
            state.fail(Some(CallError::new(rejected.error, false)));
        }
        // Another session may have room, so this request goes to the back of the line.
        state.idle.insert(0, (session, rejected.request));
        false
    }
}

impl State {
    #[cold]
    fn fail(&mut self, error: Option<CallError>) {
        self.errors += 1;
        self.first_error = self.first_error.or(error);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_are_exponential_with_the_mean_that_was_asked_for() {
        let mut arrivals = Arrivals::new(1e6, fastrand::Rng::with_seed(1), Instant::default);
        let mut above_mean = 0;
        for _ in 0..100_000 {
            let before = arrivals.due;
            arrivals.advance();
            above_mean += u32::from(arrivals.due - before > Duration::from_micros(1));
        }
        assert!((99_000_000..101_000_000).contains(&arrivals.due.as_nanos()));
        // The share of an exponential distribution above its mean is 1/e.
        assert!((36_000..37_600).contains(&above_mean), "{above_mean}");
    }
}
