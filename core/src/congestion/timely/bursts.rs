//! Queues that come and go within a round.
//!
//! A session that sends in bursts finds the queue short at the start of each, so its least sample
//! shows none. A slow session has one sample to a round, and meets that queue half of the time. Left
//! alone, it would yield for ever. So a session also yields when a fair part of its packets keep
//! meeting a queue. Jitter looks the same, so this applies only after a delay too long for jitter.

use core::mem;

use super::round::Round;
use crate::congestion::Feedback;
use crate::time::Instant;

/// For how many nanoseconds a long delay shows that the path has a real queue.
const WATCH: u64 = 1_000_000_000;
/// At full speed, a packet that meets a queue counts for this many that do not.
const WEIGHT: u32 = 8;
/// So many packets more must have met it: two windows of the default credits.
const PACKETS: u32 = 64;
/// While paced, this share of a round's packets may meet a queue.
const TOLERATED_SHARE: f32 = 0.15;
/// The shares beyond that must add up to this.
const ROUNDS: f32 = 0.7;
/// In a round with fewer packets, the least sample is a fair one.
const BURST: u16 = 4;

#[derive(Default)]
pub(super) struct Bursts {
    watch_until: Instant,
    /// The evidence of a queue since the last decrease: at full speed, and while paced.
    packets: u32,
    rounds: f32,
    /// The low bits of [`Feedback::delivered`] when `packets` was last updated.
    counted_bytes: u32,
}

impl Bursts {
    pub(super) fn note_long_delay(&mut self, now: Instant) {
        self.watch_until = now.plus(WATCH);
    }

    pub(super) fn is_watching(&self, now: Instant) -> bool {
        now < self.watch_until
    }

    pub(super) fn forget(&mut self) {
        self.packets = 0;
        self.rounds = 0.0;
    }

    /// Counts the full packets of a session at full speed, and says whether it should slow down.
    pub(super) fn add_packets(&mut self, feedback: &Feedback, met_queue: bool, mtu: u32) -> bool {
        // Packets that met no queue may not have been reported.
        let delivered = feedback.delivered as u32;
        let all = delivered.wrapping_sub(mem::replace(&mut self.counted_bytes, delivered)) / mtu;
        let queued = all.min(feedback.packets as u32) * u32::from(met_queue);
        self.packets = (self.packets + WEIGHT * queued)
            .saturating_sub(all - queued)
            .min(WEIGHT * PACKETS);
        met_queue && self.packets == WEIGHT * PACKETS && self.is_watching(feedback.now)
    }

    /// Counts a paced session's round whose least sample showed no queue, and says whether it should
    /// slow down all the same.
    pub(super) fn add_round(&mut self, now: Instant, round: &Round) -> bool {
        let share = f32::from(round.queued) / f32::from(round.packets.max(1));
        self.rounds = (self.rounds + share - TOLERATED_SHARE).clamp(0.0, ROUNDS);
        self.rounds == ROUNDS
            && round.packets >= BURST
            && round.is_sampled()
            && self.is_watching(now)
    }
}
