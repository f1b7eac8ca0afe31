//! Retransmission timeouts and deadlines.

use super::calls::{Call, Phase};
use super::pacer::Ack;
use super::session::Session;
use super::{Action, Client, Queues};
use crate::error::Error;
use crate::random::jitter;
use crate::shared::Shared;
use crate::time::Instant;
use crate::wire::terms::Extensions;

const MAX_BACKOFF: u8 = 24;
/// A call that the server has promised to remind polls at least once in this many path timeouts.
const PATH_TIMEOUTS_BETWEEN_POLLS: u64 = 4;

impl<C> Client<C> {
    /// Acts on a call's deadline or its retransmission timeout, if either has passed. With
    /// `is_behind`, the answer may be in the receive queue, so a resend waits a little longer.
    #[must_use]
    pub(crate) fn on_call_timer(
        &mut self,
        index: u32,
        is_behind: bool,
        shared: &mut Shared,
    ) -> Option<Action> {
        let record = self.calls.by_index(index)?;
        let (call, now) = (&mut self.calls[record], shared.now);
        call.timer.fired();
        let is_waiting =
            |call: &Call<C>| !matches!(call.phase, Phase::Over | Phase::Backlog | Phase::Unsent);
        let mut action = None;
        if call.phase == Phase::Over {
            return None;
        } else if call.deadline <= now {
            // If the memory source panics below, the deadline is looked at again.
            shared
                .timers
                .fire_by(&mut call.timer, now.plus(shared.timeouts.min_rto));
            action = match call.recovery.is_abandoned {
                true => self.abandoned_call_expired(record, shared),
                false => self.abandon(record, Error::TimedOut, shared),
            };
        } else if is_waiting(call) && call.resend_at <= now {
            let session = self.sessions.get_mut(call.session.number())?;
            if is_behind {
                call.resend_at = now.plus(shared.timeouts.min_probe);
            } else {
                session.time_out(call, &mut self.queues, shared);
                action = session.watch_silence(&self.calls, shared);
            }
        }
        let call = &mut self.calls[record];
        if call.phase != Phase::Over {
            let resend_at = if is_waiting(call) {
                call.resend_at
            } else {
                Instant::NEVER
            };
            shared
                .timers
                .fire_by(&mut call.timer, call.deadline.min(resend_at));
        }
        action
    }
}

impl Session {
    /// Starts a call's wait for the server again.
    #[inline]
    pub(super) fn restart_timer<C>(&self, call: &mut Call<C>, shared: &mut Shared) {
        let mut most = shared.timeouts.max_rto;
        if call.recovery.backoff != 0 && self.link.has(Extensions::SELECTIVE) {
            // Calls that lost their packets together must not keep resending them together.
            most = jitter(most, shared.now.0 ^ self.id.to_bits());
        }
        self.wait_at_most(most, call, shared);
    }

    /// Starts the wait of a call that the server has told to wait. If the server will send a
    /// reminder, polls are only a last resort, and grow rare.
    pub(super) fn wait_for_server<C>(&self, call: &mut Call<C>, shared: &mut Shared) {
        let mut most = shared.timeouts.max_rto;
        if self.link.has_reminders() {
            most = most.max(PATH_TIMEOUTS_BETWEEN_POLLS * shared.timeouts.path);
        }
        self.wait_at_most(most, call, shared);
    }

    #[inline]
    fn wait_at_most<C>(&self, most: u64, call: &mut Call<C>, shared: &mut Shared) {
        let wait = match &call.recovery.transfer {
            Some(transfer) if !transfer.is_paused() => self.pacer.rtt.probe,
            _ => self.pacer.rtt.timeout,
        };
        call.resend_at = shared
            .now
            .plus(wait.saturating_mul(1 << call.recovery.backoff).min(most));
        shared.timers.fire_by(&mut call.timer, call.resend_at);
    }

    /// Takes back a call's credits for what may be lost, and has it sent again.
    pub(super) fn time_out<C>(
        &mut self,
        call: &mut Call<C>,
        queues: &mut Queues,
        shared: &mut Shared,
    ) {
        let selective = self.link.has(Extensions::SELECTIVE);
        call.leave_short_path();
        call.resend_at = Instant::NEVER;
        let recovery = &mut call.recovery;
        let mut lost = 0;
        let credits = match &mut recovery.transfer {
            Some(transfer) if transfer.is_paused() => transfer.poll_paused(),
            // A probe is only a question, so it is no sign of loss.
            Some(transfer) if transfer.is_waiting() && selective => {
                transfer.probe(self.in_flight.saturating_sub(self.pacer.window))
            }
            Some(transfer) if transfer.is_waiting() => {
                lost = transfer.rewind();
                lost
            }
            // It is waiting for a credit or for its pace, not for the server.
            Some(transfer) if transfer.wants() => return,
            // Every packet was answered, yet no response came: poll for it.
            Some(_) => {
                recovery.transfer = None;
                recovery.resent = true;
                call.phase = Phase::Awaiting;
                0
            }
            // Nor is this a sign of loss: a lone packet may be waiting for a slow handler.
            None => {
                if !recovery.resent {
                    let doubled = self.pacer.rtt.timeout.min(shared.now.since(call.sent)) * 2;
                    self.pacer
                        .rtt
                        .back_off(doubled.min(shared.timeouts.max_rto));
                }
                recovery.resent = true;
                u32::from(core::mem::take(&mut recovery.holds_credit))
            }
        };
        if lost != 0 {
            queues.acked(
                self,
                Ack {
                    lost,
                    ..Ack::default()
                },
                shared,
            );
        }
        recovery.backoff = (recovery.backoff + 1).min(MAX_BACKOFF);
        self.in_flight -= credits;
        self.wants |= 1 << call.slot;
        queues.wake(self);
        // Another slot may take the probe's credit, so those still held need a timer of their own.
        if recovery
            .transfer
            .as_ref()
            .is_some_and(|transfer| transfer.is_waiting())
        {
            self.restart_timer(call, shared);
        }
    }
}
