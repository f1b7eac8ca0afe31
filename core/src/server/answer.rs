//! Taking in the answers that handlers give.

use super::Server;
use super::send::Ready;
use super::session::{Session, Stage, Ticket};
use crate::memory::{MsgBuf, copy};
use crate::shared::Shared;
use crate::wire::fault::{Failure, Fault};
use crate::wire::header::{Header, Kind, Marks};

impl Server {
    /// Answers with the `len` bytes that `fill` writes, if the request still waits for an answer.
    /// Nothing changes before `fill` has returned.
    #[inline(always)]
    pub(crate) fn answer_with(
        &mut self,
        ticket: Ticket,
        marks: Marks,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
        shared: &mut Shared,
    ) {
        if let Some((session, index)) = self
            .sessions
            .at_stage(ticket, |stage| stage == Stage::Handling)
            && let (link, slot) = (&session.link, &mut session.slots[index])
            && let Some(buffer) = &mut slot.preallocated
            && link.is_short(len)
            && buffer.resize(len).is_ok()
        {
            let response = &mut buffer[..];
            fill(response);
            let marks = marks | slot.marks;
            let mut header = Header::new(
                Kind::Response,
                link.remote,
                slot.request_type,
                ticket.request,
            )
            .with_size(len as u32);
            if !marks.is_empty() && link.control {
                header = header.with_marks(marks);
            }
            if slot.last == 0
                && !slot.is_client_waiting
                && shared.tx.copy_quickly(link, header, response)
            {
                slot.stage = Stage::RespondedShort;
                return;
            }
            return session.responded(index, marks, &mut self.ready, shared);
        }
        self.answer_in_any_buffer(ticket, marks, len, fill, shared);
    }

    /// Apart, so that the short path keeps nothing in registers across a call.
    #[inline(never)]
    fn answer_in_any_buffer(
        &mut self,
        ticket: Ticket,
        marks: Marks,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
        shared: &mut Shared,
    ) {
        let Some((session, index)) = self.sessions.at_stage(ticket, Stage::is_unanswered) else {
            return;
        };
        match session.response_buffer(index, len, shared) {
            Ok(mut allocated) => {
                let slot = &mut session.slots[index];
                if let Some(buffer) = allocated.as_mut().or(slot.preallocated.as_mut()) {
                    fill(buffer);
                }
                slot.buffer = allocated;
                session.responded(index, marks, &mut self.ready, shared);
            }
            Err(fault) => session.fail(index, Failure::handled(fault), &mut self.ready, shared),
        }
    }

    /// Answers with `response`, which may come from the heap or from another endpoint.
    pub(crate) fn answer_buffer(
        &mut self,
        ticket: Ticket,
        marks: Marks,
        response: MsgBuf,
        shared: &mut Shared,
    ) {
        let Some((session, index)) = self.sessions.at_stage(ticket, Stage::is_unanswered) else {
            return shared.pool.free(response);
        };
        let (link, slot) = (&session.link, &mut session.slots[index]);
        let fault = if link.is_short(response.len())
            && slot
                .preallocated
                .as_ref()
                .is_some_and(|kept| response.len() <= kept.capacity())
        {
            self.answer_with(
                ticket,
                marks,
                response.len(),
                |to| copy(to, &response),
                shared,
            );
            return shared.pool.free(response);
        } else if response.len() > link.terms.max_message as usize {
            Fault::ResponseTooLarge
        } else if !shared.pool.adopt(&response) {
            Fault::NoResponseMemory
        } else {
            slot.buffer = Some(response);
            return session.responded(index, marks, &mut self.ready, shared);
        };
        session.fail(index, Failure::handled(fault), &mut self.ready, shared);
    }

    #[cold]
    pub(crate) fn answer_failure(&mut self, ticket: Ticket, failure: Failure, shared: &mut Shared) {
        if let Some((session, index)) = self.sessions.at_stage(ticket, Stage::is_unanswered) {
            session.fail(index, failure, &mut self.ready, shared);
        }
    }

    /// Whether the caller still waits for the answer, as far as this server has heard.
    pub(crate) fn is_awaited(&mut self, ticket: Ticket) -> bool {
        self.sessions
            .at_stage(ticket, Stage::is_unanswered)
            .is_some()
    }
}

impl Session {
    /// A buffer for a response of `len` bytes, or `None` if the preallocated one now has that length.
    #[inline]
    fn response_buffer(
        &mut self,
        index: usize,
        len: usize,
        shared: &mut Shared,
    ) -> Result<Option<MsgBuf>, Fault> {
        if len > self.link.terms.max_message as usize {
            return Err(Fault::ResponseTooLarge);
        }
        if self.slots[index]
            .preallocated
            .as_mut()
            .is_some_and(|buffer| buffer.resize(len).is_ok())
        {
            return Ok(None);
        }
        shared
            .pool
            .alloc(len)
            .map(Some)
            .or(Err(Fault::NoResponseMemory))
    }

    /// Sends the first packet of the response that slot `index` now holds.
    #[inline(never)]
    fn responded(&mut self, index: usize, marks: Marks, ready: &mut Ready, shared: &mut Shared) {
        self.slots[index].stage = Stage::Responded;
        self.send_response(index, 0..1, marks | self.slots[index].marks, ready, shared);
        self.start_reminders(index, shared);
    }

    /// Fails the request in slot `index`, which is not being reassembled.
    #[cold]
    pub(super) fn fail(
        &mut self,
        index: usize,
        failure: Failure,
        ready: &mut Ready,
        shared: &mut Shared,
    ) {
        let slot = &mut self.slots[index];
        slot.buffer
            .take()
            .into_iter()
            .for_each(|request| shared.pool.free(request));
        slot.stage = Stage::Failed;
        slot.error_code = failure.code(self.link.terms.version);
        shared.stats.faults += 1;
        shared.stats.shed += u64::from(failure == Failure::refused(Fault::Busy));
        self.send_error(index, ready, shared);
        self.start_reminders(index, shared);
    }
}
