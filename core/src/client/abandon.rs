//! Ending a call early, and getting its slot back.

use super::calls::{CallId, Phase};
use super::records::Record;
use super::{Action, Client};
use crate::error::{CallError, CloseReason, Error};
use crate::memory::View;
use crate::shared::Shared;
use crate::time::Instant;

impl<C> Client<C> {
    /// The record of a call that has not ended.
    pub(crate) fn find(&self, call: CallId) -> Option<Record> {
        self.calls.find(call)
    }

    /// Fails a pending call.
    #[cold]
    #[must_use]
    pub(crate) fn abandon(
        &mut self,
        record: Record,
        error: Error,
        shared: &mut Shared,
    ) -> Option<Action> {
        let call = &mut self.calls[record];
        let session = self.sessions.get_mut(call.session.number())?;
        session.unsend(call, shared);
        call.leave_short_path();
        let error = CallError::new(error, call.request_is_out());
        match call.phase {
            Phase::Backlog => {
                self.calls.dequeue(&mut session.backlog, record);
                self.calls.fail(record, error, shared);
            }
            Phase::Unsent => {
                session.reclaim(call, &mut self.spares);
                session.vacate(call.slot.into(), false);
                session.refill(&mut self.calls, record, false, shared.now);
                self.calls.fail(record, error, shared);
            }
            _ if session.link.control => {
                session.reclaim(call, &mut self.spares);
                session.wants |= 1 << call.slot;
                call.phase = Phase::Cancelling;
                call.deadline = Instant::NEVER;
                call.buffer
                    .take()
                    .into_iter()
                    .for_each(|buffer| shared.pool.free(buffer));
                self.calls.abandon(record, error, shared);
            }
            // A classic server cannot be told to stop, and takes no new request in a slot before
            // it has answered the last. So the exchange goes on, from a copy of the request.
            phase => {
                let mut copy = None;
                if phase != Phase::Fetching {
                    let Ok(buffer) = shared.pool.alloc(call.request.len as usize) else {
                        // The session's end gives up the request itself, after a flush.
                        session.reclaim(call, &mut self.spares);
                        session.vacate(call.slot.into(), true);
                        self.calls.fail(record, error, shared);
                        return Some(Action::End(session.id, CloseReason::OutOfMemory));
                    };
                    // SAFETY: the call has not completed, so its continuation holds the request.
                    copy.insert(buffer)
                        .copy_from_slice(unsafe { call.request.bytes() });
                }
                call.request = copy.as_ref().map_or(View::of_slice(&[]), View::of_buffer);
                core::mem::replace(&mut call.buffer, copy)
                    .into_iter()
                    .for_each(|buffer| shared.pool.free(buffer));
                call.deadline = shared.now.plus(shared.timeouts.call);
                shared.timers.fire_by(&mut call.timer, call.deadline);
                self.calls
                    .abandon(record, CallError::new(error.error, true), shared);
            }
        }
        self.queues.wake(session);
        None
    }

    /// A classic server has not answered a call that we gave up. Close the session if no live call
    /// is left and either every slot is taken or the server is silent.
    pub(super) fn abandoned_call_expired(
        &mut self,
        record: Record,
        shared: &mut Shared,
    ) -> Option<Action> {
        let call = &mut self.calls[record];
        call.deadline = shared.now.plus(shared.timeouts.call);
        let session = self.sessions.get(call.session.number())?;
        let is_silent = shared.now.since(session.heard) >= shared.timeouts.call;
        let is_useless = (session.free == 0 || is_silent) && !session.has_live_call(&self.calls);
        is_useless.then_some(Action::End(session.id, CloseReason::Unresponsive))
    }
}
