//! Taking in the answers that handlers give.

use core::hint::cold_path;
use core::ptr::NonNull;

use super::Server;
use super::send::Ready;
use super::session::{Session, Slot, Stage, Ticket};
use crate::memory::{MsgBuf, copy};
use crate::session::Link;
use crate::shared::Shared;
use crate::wire::fault::{Failure, Fault};
use crate::wire::header::{Header, Kind, Marks};

/// Points at the slot of a request that came by the short path, so that its answer need not look
/// for it again. It is valid until the [`Server`] is next used.
#[derive(Clone, Copy)]
pub(crate) struct Shortcut {
    link: NonNull<Link>,
    slot: NonNull<Slot>,
}

impl Shortcut {
    /// The slot holds nothing, and has just gone to [`Stage::Handling`] for a request of one packet.
    #[inline(always)]
    pub(super) fn new(session: &mut Session, index: usize) -> Self {
        Self {
            link: NonNull::from(&session.link),
            slot: NonNull::from(&mut session.slots[index]),
        }
    }
}

impl Slot {
    /// Whether a response of `len` bytes is short, and fits the preallocated buffer.
    #[inline(always)]
    fn has_room_for(&self, link: &Link, len: usize) -> bool {
        link.is_short(len)
            && self
                .preallocated
                .as_ref()
                .is_some_and(|kept| len <= kept.capacity())
    }

    /// Keeps the response that `fill` writes, which it [has room for](Self::has_room_for), and adds
    /// it to the batch. The request had one packet, and its client has not been told to wait.
    /// `None` if the response has yet to be sent.
    #[inline(always)]
    fn respond_shortly(
        &mut self,
        link: &Link,
        marks: Marks,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
        shared: &mut Shared,
    ) -> Option<()> {
        let response = self.preallocated.as_mut()?;
        response.resize(len).ok()?;
        let response = &mut response[..];
        fill(response);
        let (front, room) = shared.tx.add_quickly(link, len)?;
        let mut header = Header::new(Kind::Response, link.remote, self.request_type, self.request)
            .with_size(len as u32);
        if !(marks | self.marks).is_empty() {
            cold_path();
            if link.control {
                header = header.with_marks(marks | self.marks);
            }
        }
        header.write(front);
        self.stage = Stage::RespondedShort;
        copy(room, response);
        Some(())
    }
}

impl Server {
    /// The early return of [`answer_with`](Self::answer_with).
    ///
    /// # Safety
    ///
    /// `shortcut` came from this server along with `ticket`, and is still valid.
    #[inline(always)]
    pub(crate) unsafe fn answer_by_shortcut(
        &mut self,
        shortcut: Option<Shortcut>,
        ticket: Ticket,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
        shared: &mut Shared,
    ) {
        if let Some(Shortcut { link, mut slot }) = shortcut
            // SAFETY: the session's block is still where it was, and `self` lends it to nobody else.
            && let (link, slot) = unsafe { (link.as_ref(), slot.as_mut()) }
            && slot.has_room_for(link, len)
        {
            if slot
                .respond_shortly(link, Marks::empty(), len, fill, shared)
                .is_none()
            {
                self.send_written_response(ticket, shared);
            }
            return;
        }
        cold_path();
        self.answer_with(ticket, Marks::empty(), len, fill, shared);
    }

    #[cold]
    #[inline(never)]
    fn send_written_response(&mut self, ticket: Ticket, shared: &mut Shared) {
        if let Some((session, index)) = self.sessions.at_stage(ticket, Stage::is_unanswered) {
            session.responded(index, Marks::empty(), &mut self.ready, shared);
        }
    }

    /// Answers with the `len` bytes that `fill` writes, if the request still waits for an answer.
    /// Nothing changes before `fill` has returned.
    #[inline(never)]
    pub(crate) fn answer_with(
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
        let (link, slot) = (&session.link, &mut session.slots[index]);
        if slot.has_room_for(link, len) && slot.last == 0 && !slot.is_client_waiting {
            if slot
                .respond_shortly(link, marks, len, fill, shared)
                .is_none()
            {
                session.responded(index, marks, &mut self.ready, shared);
            }
            return;
        }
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
        let fault = if slot.has_room_for(link, response.len()) {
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
        let slot = &mut self.slots[index];
        slot.stage = Stage::Responded;
        let marks = marks | slot.marks;
        if !(self.owed.is_empty() && slot.send_whole_response(&self.link, marks, shared)) {
            self.send_response(index, 0..1, marks, ready, shared);
        }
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
