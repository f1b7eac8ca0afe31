//! What a session has seen since its last decision.

use crate::congestion::Feedback;
use crate::time::{Instant, nanos};

/// The feedback between two decisions. A round lasts for one round trip, or until the session's
/// next packet is answered if that takes longer.
#[derive(Clone, Copy)]
pub(super) struct Round {
    pub(super) start: Instant,
    /// [`Feedback::delivered`] at the start.
    delivered_before: u64,
    /// The least sample, which stands for the round because noise only ever adds delay.
    pub(super) least_rtt: u64,
    /// The greatest sample, or 0 if there was none.
    pub(super) greatest_rtt: u64,
    /// The packets that gave a sample, less those that gave none.
    sample_surplus: i32,
    pub(super) has_loss: bool,
    pub(super) packets: u16,
    /// Those of them that met a queue.
    pub(super) queued: u16,
}

impl Round {
    pub(super) fn new(start: Instant, feedback: &Feedback) -> Self {
        Self {
            start,
            delivered_before: feedback.delivered,
            least_rtt: u64::MAX,
            greatest_rtt: 0,
            sample_surplus: 0,
            has_loss: false,
            packets: 0,
            queued: 0,
        }
    }

    pub(super) fn add(&mut self, feedback: &Feedback, met_queue: bool) {
        self.packets = self.packets.saturating_add(feedback.packets as u16);
        if met_queue {
            self.queued = self.queued.saturating_add(feedback.packets as u16);
        }
        let packets = feedback.packets as i32;
        self.has_loss |= feedback.lost != 0;
        if let Some(rtt) = feedback.rtt.map(nanos) {
            self.least_rtt = self.least_rtt.min(rtt);
            self.greatest_rtt = self.greatest_rtt.max(rtt);
            self.sample_surplus = self.sample_surplus.saturating_add(packets);
        } else {
            self.sample_surplus = self.sample_surplus.saturating_sub(packets);
        }
    }

    /// Whether most packets gave a sample. If they waited in a host instead, the host is the
    /// bottleneck, and credits protect it.
    pub(super) fn is_sampled(&self) -> bool {
        self.sample_surplus > 0
    }

    /// The bytes delivered since the start.
    pub(super) fn delivered(&self, feedback: &Feedback) -> f64 {
        feedback.delivered.saturating_sub(self.delivered_before) as f64
    }
}
