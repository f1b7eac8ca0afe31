//! Packets from a client: requests, requests-for-response, cancels and releases.

use super::reassembly::Reassembly;
use super::send::Ready;
use super::session::{Session, Stage, Ticket};
use super::{Request, Server, Shortcut};
use crate::memory::prefetch;
use crate::session::wrong_request;
use crate::shared::Shared;
use crate::stats::DropReason;
use crate::time::Instant;
use crate::transport::Source;
use crate::wire::fault::{Failure, Fault};
use crate::wire::header::{Header, Kind, MAX_RUN, Marks, PACKET_MASK, Status};
use crate::wire::terms::Extensions;

/// What a packet has brought about.
pub(crate) enum Received {
    /// Nothing is left to do.
    None,
    /// The packet's data is this whole request.
    Whole(Request),
    /// This request is now whole, in its slot's buffer.
    Assembled(Request),
}

impl Server {
    /// Whether to [`prefetch`](Self::prefetch) for a burst of packets before taking in the first.
    #[inline(always)]
    pub(crate) fn has_many_sessions(&self) -> bool {
        self.sessions.is_large()
    }

    /// Starts loading a packet's session and slot, so that the cache misses of a burst overlap.
    #[inline(always)]
    pub(crate) fn prefetch(&self, header: Header) {
        if let Some(session) = self.sessions.get(header.session()) {
            let slot = &session.slots[header.request().slot(session.slots.len())];
            prefetch(session, 1);
            // A request touches the slot from `request` to `marks`, which may span two cache lines.
            prefetch(&slot.request, 1);
            prefetch(&slot.marks, 1);
        }
    }

    /// Starts loading the buffer of a packet's short response, which its slot points at.
    #[inline(always)]
    pub(crate) fn prefetch_response(&self, header: Header) {
        if let Some(session) = self.sessions.get(header.session())
            && let Some(buffer) =
                &session.slots[header.request().slot(session.slots.len())].preallocated
        {
            prefetch(&buffer[..], 1);
        }
    }

    /// The early return of [`on_packet`](Self::on_packet), for a whole request of `len` bytes with no
    /// deadline, which can run at once and whose slot holds nothing, or with `RELEASES`, its last
    /// response. `None` if it is anything else, and nothing has changed.
    #[inline(always)]
    pub(crate) fn on_expected_request<const RELEASES: bool>(
        &mut self,
        header: Header,
        len: usize,
        source: Source,
        marks: Marks,
        shared: &mut Shared,
    ) -> Option<(Ticket, Shortcut)> {
        self.is_calm().then_some(())?;
        let session = self.sessions.get_mut(header.session())?;
        let count = session.slots.len();
        // SAFETY: `Session::new` makes at least one slot.
        unsafe { core::hint::assert_unchecked(count != 0) };
        let index = header.request().slot(count);
        let slot = session.slots.get_mut(index)?;
        let request = slot.request.next(count);
        let is_next = header.is_first(Kind::Request, request)
            && (slot.stage == Stage::RespondedShort
                || RELEASES && slot.stage == Stage::Responded && session.owed.is_empty());
        if !is_next || !session.link.is_single(len) || !session.link.is_from(source) {
            return None;
        }
        if RELEASES && slot.stage == Stage::Responded {
            slot.release(shared);
        }
        slot.begin(request, header.request_type(), Stage::Handling, marks);
        session.requests += 1;
        shared.stats.requests += 1;
        let ticket = Ticket {
            session: session.id,
            request,
        };
        Some((ticket, Shortcut::new(session, index)))
    }

    /// The early return of [`on_packet`](Self::on_packet), for the next packet in order of a long
    /// request, but not its last. Says whether it was that; if not, nothing has changed.
    #[inline(always)]
    pub(crate) fn on_expected_part(
        &mut self,
        header: Header,
        data: &[u8],
        source: Source,
        marks: Marks,
        shared: &mut Shared,
    ) -> bool {
        let Some(session) = self.sessions.get_mut(header.session()) else {
            return false;
        };
        let may_owe = !session.owes_too_much();
        let (link, count) = (&session.link, session.slots.len());
        let slot = &mut session.slots[header.request().slot(count)];
        let (Some(inbound), Some(buffer)) = (&mut slot.inbound, &mut slot.buffer) else {
            return false;
        };
        let packet = inbound.received.first_missing();
        let about = |kind| Header::new(kind, header.session(), slot.request_type, slot.request);
        let is_next = header
            == about(Kind::Request)
                .with_size(inbound.size)
                .with_packet(packet)
            && data.len() == link.data_per_packet.into();
        // If a later packet has come, this one may complete the request.
        let is_middle = packet < slot.last.into() && !inbound.received.contains(packet + 1);
        if !(is_next && is_middle && may_owe && link.is_from(source)) {
            return false;
        }
        buffer[packet as usize * data.len()..][..data.len()].copy_from_slice(data);
        inbound.received.insert_first_missing();
        inbound.progress = shared.now;
        slot.is_client_waiting = false;
        let marks = if link.control { marks } else { Marks::empty() };
        let credit_return = slot
            .header(Kind::CreditReturn, link)
            .with_packet(packet)
            .with_marks(marks);
        session.send_credit_return(credit_return, packet + 1, &mut self.ready, shared);
        true
    }

    /// Takes in any packet for a server session.
    #[inline]
    pub(crate) fn on_packet(
        &mut self,
        header: Header,
        data: &[u8],
        source: Source,
        marks: Marks,
        shared: &mut Shared,
    ) -> Result<Received, DropReason> {
        let session = self
            .sessions
            .get_mut(header.session())
            .ok_or(DropReason::UnknownSession)?;
        if !session.link.is_from(source) {
            return Err(DropReason::WrongSender);
        }
        session.link.admits(header)?;
        let kind = header.kind()?;
        if session.owes_too_much() {
            return Err(DropReason::OutOfSequence);
        }
        let index = header.request().slot(session.slots.len());
        let (link, slot) = (&session.link, &session.slots[index]);
        let is_current = header.request() == slot.request;
        let is_next =
            header.request() == slot.request.next(session.slots.len()) && slot.stage.is_settled();
        match kind {
            Kind::Request if is_current || is_next => {
                link.offset(header.size(), header.packet(), data.len())?;
                let deadline = header
                    .time_left()
                    .map(|left| self.admission.received.plus(left));
                if is_next || slot.stage == Stage::Postponed {
                    if header.size() > link.terms.max_message {
                        return Err(DropReason::BadLength);
                    } else if link.is_single(header.size() as usize) {
                        let slot = &mut session.slots[index];
                        slot.release(shared);
                        slot.begin(
                            header.request(),
                            header.request_type(),
                            Stage::Handling,
                            marks,
                        );
                        return Ok(Received::Whole(session.whole(index, deadline, shared)));
                    }
                    // A classic client can hear of a fault only in place of the response.
                    let refusal = match self.has_handler[usize::from(header.request_type())] {
                        _ if !link.control => None,
                        false => Some(Fault::UnknownType),
                        true => (!Reassembly::could_hold(header.size(), shared))
                            .then_some(Fault::NoRequestMemory),
                    };
                    session.begin_long_request(
                        index,
                        header,
                        refusal,
                        &mut self.reassembly,
                        &mut self.ready,
                        shared,
                    )?;
                    if session.slots[index].stage == Stage::Failed {
                        return Ok(Received::None);
                    }
                } else if slot.stage == Stage::MissedItsTurn
                    || (slot.stage == Stage::WaitingForMemory && !link.has_reminders())
                {
                    self.reassembly.retry(session, index, shared);
                }
                if !session.request_packet(
                    index,
                    (header, data),
                    marks,
                    deadline,
                    &mut self.ready,
                    shared,
                )? {
                    return Ok(Received::None);
                }
                // The packet that completes the request is answered by the response.
                let slot = &mut session.slots[index];
                let deadline = slot.inbound.as_ref().and_then(|inbound| inbound.deadline);
                self.reassembly.finish(slot);
                slot.stage = Stage::Handling;
                slot.marks = marks;
                slot.due = Instant::NEVER;
                return Ok(Received::Assembled(session.whole(index, deadline, shared)));
            }
            Kind::Rfr if is_current => {
                let packets =
                    link.packets(slot.response().ok_or(DropReason::OutOfSequence)?.len() as u32);
                let first = header.packet().wrapping_sub(slot.last.into()) & PACKET_MASK;
                let run = if link.has(Extensions::CUMULATIVE) {
                    header.size() + 1
                } else {
                    1
                };
                if first == 0 || run > MAX_RUN || first + run > packets {
                    return Err(DropReason::OutOfSequence);
                }
                session.send_response(index, first..first + run, marks, &mut self.ready, shared);
            }
            Kind::Cancel if is_current || is_next => {
                session.withdraw(index);
                let slot = &mut session.slots[index];
                // The next response may go in the buffer that a NIC is still reading this one from.
                if slot.unsent != 0 {
                    shared.tx.flush_after_transmit();
                }
                self.reassembly.finish(slot);
                slot.release(shared);
                slot.request = header.request();
                slot.stage = Stage::Failed;
                slot.error_code =
                    Failure::handled(Fault::Abandoned).code(session.link.terms.version);
                session.send_error(index, &mut self.ready, shared);
            }
            Kind::Release if is_current && slot.stage.is_settled() && slot.stage != Stage::Done => {
                session.slots[index].release(shared);
            }
            _ => return Err(wrong_request(header.request(), slot.request)),
        }
        Ok(Received::None)
    }
}

impl Session {
    /// Counts the request in slot `index`, all of which has come.
    #[inline]
    fn whole(&mut self, index: usize, deadline: Option<Instant>, shared: &mut Shared) -> Request {
        self.requests += 1;
        shared.stats.requests += 1;
        Request {
            ticket: self.ticket(index),
            request_type: self.slots[index].request_type,
            deadline: deadline.unwrap_or(Instant::NEVER),
        }
    }

    /// Moves a slot on to a request of several packets, or refuses that request.
    fn begin_long_request(
        &mut self,
        index: usize,
        header: Header,
        mut refusal: Option<Fault>,
        reassembly: &mut Reassembly,
        ready: &mut Ready,
        shared: &mut Shared,
    ) -> Result<(), DropReason> {
        if header.packet() != 0 && !self.link.has(Extensions::SELECTIVE) {
            return Err(DropReason::Reordered);
        }
        if refusal.is_none() && !Reassembly::could_hold(header.size(), shared) {
            return Err(DropReason::NoMemory);
        }
        // The last response may be what takes up the memory. And the memory source is user code, so
        // it runs while the slot is in a state that can last.
        let slot = &mut self.slots[index];
        if slot.stage.is_settled() {
            slot.release(shared);
        }
        let buffer = refusal
            .is_none()
            .then(|| reassembly.alloc_new(header.size(), shared))
            .flatten();
        // A client of version 1 cannot be told to wait, and spends its credits on a request that
        // does. That would starve its other long requests, so only a lone one may wait.
        let is_version_1 = self.link.control && !self.link.has_reminders();
        if is_version_1 && buffer.is_none() && self.slots.iter().any(|slot| slot.inbound.is_some())
        {
            refusal = refusal.or(Some(Fault::NoRequestMemory));
        }
        let slot = &mut self.slots[index];
        slot.release(shared);
        slot.begin(
            header.request(),
            header.request_type(),
            Stage::WaitingForMemory,
            Marks::empty(),
        );
        slot.last = (self.link.packets(header.size()) - 1) as u16;
        match refusal {
            Some(fault) => self.fail(index, Failure::refused(fault), ready, shared),
            None => reassembly.start(self, index, header.size(), buffer, shared),
        }
        Ok(())
    }

    /// Takes in a packet of the current request, whose length suits its own header. Says whether it
    /// completes the request.
    #[inline]
    fn request_packet(
        &mut self,
        index: usize,
        (header, data): (Header, &[u8]),
        marks: Marks,
        deadline: Option<Instant>,
        ready: &mut Ready,
        shared: &mut Shared,
    ) -> Result<bool, DropReason> {
        let (link, slot, packet) = (&self.link, &mut self.slots[index], header.packet());
        let marks = if link.control { marks } else { Marks::empty() };
        let credit_return = slot
            .header(Kind::CreditReturn, link)
            .with_packet(packet)
            .with_marks(marks);
        let Some(inbound) = &mut slot.inbound else {
            return self
                .answer_again(index, credit_return, ready, shared)
                .map(|()| false);
        };
        if header.size() != inbound.size || header.request_type() != slot.request_type {
            return Err(DropReason::BadLength);
        }
        let Some(buffer) = &mut slot.buffer else {
            // Older clients are not told. They send the packet again after a timeout.
            if link.has_reminders() {
                self.send_status(index, Status::NoMemory, ready, shared);
            }
            return Err(DropReason::NoMemory);
        };
        if !link.has(Extensions::SELECTIVE) && packet > inbound.received.first_missing() {
            return Err(DropReason::Reordered);
        }
        if inbound.received.insert(packet) {
            let offset = packet as usize * link.data_per_packet as usize;
            buffer[offset..offset + data.len()].copy_from_slice(data);
            inbound.progress = shared.now;
            inbound.deadline = deadline.or(inbound.deadline);
            slot.is_client_waiting = false;
        }
        let cumulative = inbound.received.first_missing();
        let is_whole = cumulative > u32::from(slot.last);
        if !is_whole {
            self.send_credit_return(credit_return, cumulative, ready, shared);
        }
        Ok(is_whole)
    }

    /// Answers a packet of a request that is no longer arriving.
    fn answer_again(
        &mut self,
        index: usize,
        credit_return: Header,
        ready: &mut Ready,
        shared: &mut Shared,
    ) -> Result<(), DropReason> {
        let (link, slot, packet) = (&self.link, &self.slots[index], credit_return.packet());
        match slot.stage {
            Stage::Failed if link.control => self.send_error(index, ready, shared),
            _ if packet > u32::from(slot.last) => return Err(DropReason::BadLength),
            Stage::Done => return Err(DropReason::Duplicate),
            _ if packet < u32::from(slot.last) && !link.has(Extensions::SELECTIVE) => {
                self.send(credit_return, ready, shared)
            }
            Stage::Responded | Stage::RespondedShort => {
                self.send_response(index, 0..1, Marks::LATE, ready, shared)
            }
            Stage::Failed => self.send_error(index, ready, shared),
            _ if link.control => self.send_status(index, Status::Handling, ready, shared),
            _ => return Err(DropReason::Duplicate),
        }
        Ok(())
    }
}
