//! Turns a session's answers into feedback for its controller, and spaces its packets.

use alloc::boxed::Box;
use core::time::Duration;

use super::rtt::Rtt;
use crate::config::{Optimizations, Timeouts};
use crate::congestion::{Controller, Feedback, Pace};
use crate::time::{Instant, nanos};
use crate::wire::header::Marks;

/// What one packet from the server, or one timeout, settled.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ack {
    /// When the newest answered packet left, unless it was sent twice.
    pub(super) sent: Option<Instant>,
    pub(super) packets: u32,
    pub(super) bytes: u32,
    pub(super) lost: u32,
    pub(super) marks: Marks,
}

/// A paced session that is polled late may catch up by this many nanoseconds at most.
const MAX_CATCH_UP: u64 = 100_000;
/// Nanoseconds of unused time that are never forfeited. Without them the wheel's rounding and the
/// work of each poll would come off the rate.
const SLACK: u64 = 4_000;

#[repr(C)]
pub(super) struct Pacer {
    /// The most packets in flight.
    pub(super) window: u32,
    /// The marks of the answer in `ignored`.
    ignored_marks: Marks,
    /// Whether feedback is waiting for the controller, which may then want to hear more.
    has_feedback: bool,
    /// Bytes per second, or 0 while packets bypass the rate limiter.
    rate: u64,
    /// When the last answer came and when its packet left, if the controller was not told of it.
    ignored: (Instant, Instant),
    delivered: u64,
    ignore_below: u64,
    pub(super) rtt: Rtt,
    /// When the next packet may leave.
    pub(super) next: Instant,
    pub(super) controller: Option<Box<dyn Controller>>,
    credits: u32,
}

impl Pacer {
    /// A pacer with no controller, which leaves only the credits.
    pub(super) fn new(credits: u32, rtt: Rtt) -> Self {
        Self {
            window: credits,
            ignored_marks: Marks::empty(),
            has_feedback: false,
            rate: 0,
            ignored: (Instant::NEVER, Instant::NEVER),
            delivered: 0,
            ignore_below: u64::MAX,
            rtt,
            next: Instant::default(),
            controller: None,
            credits,
        }
    }

    pub(super) fn adopt(&mut self, pace: Pace, optimizations: Optimizations) {
        let credits = self.credits as usize;
        self.window = pace
            .window
            .map_or(credits, |window| window.clamp(1, credits)) as u32;
        self.rate = match pace.rate {
            Some(rate) => rate.max(1),
            None if optimizations.contains(Optimizations::RATE_LIMITER_BYPASS) => 0,
            None => u64::MAX,
        };
        let bypass = optimizations.contains(Optimizations::TIMELY_BYPASS);
        self.ignore_below = if bypass { nanos(pace.ignore_below) } else { 0 };
        self.has_feedback = false;
    }

    #[inline]
    pub(super) fn is_paced(&self) -> bool {
        self.rate != 0
    }

    pub(super) fn rate(&self) -> Option<u64> {
        Some(self.rate).filter(|&rate| rate != 0 && rate != u64::MAX)
    }

    /// Forfeits the time in which the session had nothing to send, up to the poll `before` this.
    pub(super) fn resume(&mut self, before: Instant, now: Instant) {
        self.next = self
            .next
            .max(Instant(before.0.saturating_sub(SLACK)))
            .max(Instant(now.0.saturating_sub(MAX_CATCH_UP)));
    }

    /// How many packets of `size` bytes are due by `now`, the first of which is.
    pub(super) fn due(&self, now: Instant, size: u32) -> u32 {
        let bytes = now.since(self.next).saturating_mul(self.rate) / 1_000_000_000;
        (bytes / u64::from(size)).min(self.credits.into()) as u32 + 1
    }

    pub(super) fn charge(&mut self, bytes: u32) {
        self.next = self.next.plus(u64::from(bytes) * 1_000_000_000 / self.rate);
    }

    /// Takes in an answer or a timeout, and gives `report` what the controller must hear of it.
    #[inline(always)]
    pub(super) fn acked(
        &mut self,
        now: Instant,
        ack: Ack,
        timeouts: &Timeouts,
        report: impl FnOnce(Feedback),
    ) {
        self.delivered += u64::from(ack.bytes);
        // Packets that leave in one batch and are answered in one batch all say the same.
        let sample = (now, ack.sent.unwrap_or(Instant::NEVER));
        if ack.lost == 0 && sample == self.ignored && ack.marks == self.ignored_marks {
            return;
        }
        self.ignored = sample;
        self.ignored_marks = ack.marks;
        // A late answer still says how long to wait for one, but not how full the path is.
        let has_new_base = ack
            .sent
            .is_some_and(|sent| self.rtt.sample(now, now.since(sent), timeouts));
        let rtt = match ack.sent {
            Some(sent) if !ack.marks.contains(Marks::LATE) => now.since(sent),
            _ => 0,
        };
        let congested = ack.marks.contains(Marks::CONGESTED);
        let is_news = has_new_base
            || congested
            || ack.lost != 0
            || rtt >= self.ignore_below
            || self.has_feedback;
        if is_news && self.controller.is_some() {
            core::hint::cold_path();
            self.ignored.0 = Instant::NEVER;
            self.has_feedback = true;
            report(Feedback {
                now,
                rtt: (rtt != 0).then(|| Duration::from_nanos(rtt)),
                base_rtt: self.rtt.base().map(Duration::from_nanos),
                delivered: self.delivered,
                packets: ack.packets as usize,
                congested,
                lost: ack.lost as usize,
            });
        }
    }
}
