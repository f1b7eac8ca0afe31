//! Turns a session's answers into feedback for its controller, and spaces its packets.

use alloc::boxed::Box;
use core::time::Duration;

use super::rtt::Rtt;
use crate::config::{Optimizations, Timeouts};
use crate::congestion::{Controller, Feedback, Pace};
use crate::memory::prefetch;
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
/// While round trips are short and steady, one is sampled in this many nanoseconds.
const SAMPLE_INTERVAL: u64 = 16_000;

#[repr(C)]
pub(super) struct Pacer {
    /// The most packets in flight.
    pub(super) window: u32,
    /// The same, or 0 while packets must wait for their pace, or for the controller to have its say.
    pub(super) unpaced_window: u32,
    /// Whether feedback is waiting for the controller, which may then want to hear more.
    has_feedback: bool,
    /// Bytes per second, or 0 while packets bypass the rate limiter.
    rate: u64,
    /// A time at which an answer came that the controller did not need to hear of. The others in
    /// its batch say the same.
    quiet_at: Instant,
    /// Until this time, round trips in `quiet_rtts` are not even sampled.
    quiet_until: Instant,
    /// The start and the length of a range: neither a new least, nor of interest to the controller.
    quiet_rtts: (u64, u64),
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
            unpaced_window: 0,
            has_feedback: false,
            rate: 0,
            quiet_at: Instant::NEVER,
            quiet_until: Instant::default(),
            quiet_rtts: (0, 0),
            delivered: 0,
            ignore_below: u64::MAX,
            rtt,
            next: Instant::default(),
            controller: None,
            credits,
        }
    }

    /// Starts loading what an answer will need. Sending a request does not touch that line.
    #[inline(always)]
    pub(super) fn prefetch(&self) {
        prefetch(&self.delivered, 1);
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
        let may_send_at_once =
            self.rate == 0 && optimizations.contains(Optimizations::BATCHED_TIMESTAMPS);
        self.unpaced_window = if may_send_at_once { self.window } else { 0 };
        let bypass = optimizations.contains(Optimizations::TIMELY_BYPASS);
        self.ignore_below = match self.controller {
            None => u64::MAX,
            Some(_) if bypass => nanos(pace.ignore_below),
            Some(_) => 0,
        };
        self.has_feedback = false;
        self.end_quiet();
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

    /// Counts an answer with no congestion mark, and says whether that is all there is to do.
    /// Otherwise [`acked`](Self::acked) must follow, with no bytes.
    #[inline(always)]
    pub(super) fn acked_quietly(&mut self, now: Instant, sent: Instant, bytes: u32) -> bool {
        self.delivered += u64::from(bytes);
        if self.is_quiet_at(now) {
            return true;
        }
        let above_least = now.0.wrapping_sub(sent.0).wrapping_sub(self.quiet_rtts.0);
        let is_quiet = now < self.quiet_until && above_least < self.quiet_rtts.1;
        if is_quiet {
            self.quiet_at = now;
        }
        is_quiet
    }

    #[inline(always)]
    pub(super) fn is_quiet_at(&self, now: Instant) -> bool {
        self.quiet_at == now
    }

    fn end_quiet(&mut self) {
        self.quiet_at = Instant::NEVER;
        self.quiet_until = Instant::default();
    }

    /// Takes in an answer or a timeout, and gives `report` what the controller must hear of it.
    #[inline]
    pub(super) fn acked(
        &mut self,
        now: Instant,
        ack: Ack,
        timeouts: &Timeouts,
        report: impl FnOnce(Feedback),
    ) {
        self.delivered += u64::from(ack.bytes);
        if self.is_quiet_at(now) && ack.lost == 0 && !ack.marks.contains(Marks::CONGESTED) {
            return;
        }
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
        if is_news && let Some(controller) = self.controller.as_deref() {
            core::hint::cold_path();
            prefetch(controller, 3);
            self.end_quiet();
            self.has_feedback = true;
            self.unpaced_window = 0;
            report(Feedback {
                now,
                rtt: (rtt != 0).then(|| Duration::from_nanos(rtt)),
                base_rtt: self.rtt.base().map(Duration::from_nanos),
                delivered: self.delivered,
                packets: ack.packets as usize,
                congested,
                lost: ack.lost as usize,
            });
        } else if ack.sent.is_some() {
            let least = self.rtt.base().unwrap_or(0);
            self.quiet_at = now;
            self.quiet_until = now.plus(SAMPLE_INTERVAL);
            self.quiet_rtts = (least, self.ignore_below.saturating_sub(least));
        }
    }
}
