//! What a server does when a slot has waited: it sheds, reminds, or notes a stall.
//!
//! A client that has been told to wait hardly polls, and one that has its response says so only
//! with the slot's next request. So a slot whose answer may have been lost, or which holds memory,
//! reminds its client at doubling intervals. The client then asks again, or releases the call.

use super::Server;
use super::session::{Session, Stage};
use crate::random::jitter;
use crate::shared::Shared;
use crate::time::Instant;
use crate::wire::fault::{Failure, Fault};
use crate::wire::header::Status;

impl Server {
    pub(crate) fn on_timer(&mut self, number: u16, shared: &mut Shared) {
        let Some(session) = self.sessions.get_mut(number) else {
            return;
        };
        session.timer.fired();
        for index in 0..session.slots.len() {
            let slot = &mut session.slots[index];
            if slot.due > shared.now {
                shared.timers.fire_by(&mut session.timer, slot.due);
                continue;
            }
            slot.due = Instant::NEVER;
            let (stage, needs_reminder) =
                (slot.stage, slot.is_client_waiting || slot.buffer.is_some());
            match stage {
                Stage::Queued => session.fail(
                    index,
                    Failure::refused(Fault::Busy),
                    &mut self.ready,
                    shared,
                ),
                Stage::HandedOff if session.withdraw(index) => {
                    session.fail(
                        index,
                        Failure::refused(Fault::Busy),
                        &mut self.ready,
                        shared,
                    );
                }
                Stage::Receiving => {
                    if session.slots[index].is_client_waiting {
                        session.remind(index, &mut self.ready, shared);
                    }
                    self.reassembly.watch(session, index, shared);
                }
                Stage::MissedItsTurn | Stage::Postponed | Stage::Responded | Stage::Failed
                    if needs_reminder =>
                {
                    session.remind(index, &mut self.ready, shared);
                }
                _ => {}
            }
        }
    }
}

impl Session {
    /// Schedules a slot's first reminder, if it needs any.
    #[inline]
    pub(super) fn start_reminders(&mut self, index: usize, shared: &mut Shared) {
        let slot = &mut self.slots[index];
        slot.due = Instant::NEVER;
        if !self.link.has_reminders() {
            return;
        }
        slot.reminder_interval = match (slot.buffer.is_some(), slot.is_client_waiting) {
            (true, _) if shared.pool.is_filling() => shared.timeouts.min_probe,
            (_, true) => shared.timeouts.rto,
            (true, false) => shared.timeouts.max_rto,
            (false, false) => return,
        };
        let due = shared.now.plus(slot.reminder_interval);
        self.set_due(index, due, shared);
    }

    pub(super) fn remind(&mut self, index: usize, ready: &mut super::Ready, shared: &mut Shared) {
        if !self.link.has_reminders() {
            return;
        }
        self.send_status(index, Status::Reminder, ready, shared);
        let slot = &mut self.slots[index];
        slot.reminder_interval = slot.reminder_interval.saturating_mul(2);
        // Reminders that left together may have been lost for that reason.
        let salt = shared.now.0 ^ slot.request.to_bits().rotate_right(20);
        let due = shared.now.plus(jitter(slot.reminder_interval, salt));
        self.set_due(index, due, shared);
    }
}
