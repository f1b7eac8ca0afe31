//! Packets from a server: responses, credit returns, "still working" and errors.

use super::calls::{Call, Phase, Recovery};
use super::pacer::Ack;
use super::records::Record;
use super::session::Session;
use super::transfer::{Spares, Transfer};
use super::{Action, Client, Queues};
use crate::error::{CallError, Error};
use crate::session::{RELEASE_FROM, wrong_request};
use crate::shared::Shared;
use crate::stats::DropReason;
use crate::transport::Source;
use crate::wire::fault::Failure;
use crate::wire::header::{HEADER, Header, Kind, Marks, PACKET_MASK, Status};
use crate::wire::terms::{Extensions, MAX_MESSAGE};

/// What a packet has brought about, for the caller to act on before it does anything else.
pub(crate) enum Response {
    /// Nothing is left to do.
    None,
    /// The packet's data is the response to the call in this record.
    Whole(Record),
    /// The call in this record has its response in a buffer.
    Assembled(Record),
    /// Its call could not take the response, and this follows.
    Failed(Action),
}

impl<C> Client<C> {
    /// The early return of [`on_packet`](Self::on_packet), for a whole response of `len` bytes to a
    /// call that was sent once, as one packet. `None` if it is anything else, and nothing has changed.
    ///
    /// Returns the call's record, and whether [`after_response`](Self::after_response) must follow.
    #[inline(always)]
    pub(crate) fn on_expected_response(
        &mut self,
        header: Header,
        len: usize,
        source: Source,
        shared: &Shared,
    ) -> Option<(Record, bool)> {
        let session = self.sessions.get_mut(header.session())?;
        // SAFETY: `Session::new` makes at least one slot.
        unsafe { core::hint::assert_unchecked(!session.slots.is_empty()) };
        let index = header.request().slot(session.slots.len());
        let slot = session.slots.get(index)?;
        if !header.is_first(Kind::Response, slot.request) {
            core::hint::cold_path();
            let is_late = header
                .without_marks()
                .is_first(Kind::Response, slot.request)
                && header.marks() == Marks::LATE;
            (is_late && session.link.control).then_some(())?;
        }
        let record = slot.call?;
        let call = &self.calls[record];
        if call.phase != Phase::Sent || !session.link.is_small(len) || !session.link.is_from(source)
        {
            return None;
        }
        session.in_flight -= 1;
        session.vacate(index, true);
        session.heard = shared.now;
        let is_quiet =
            session
                .pacer
                .acked_quietly(shared.now, call.sent, exchanged_bytes(call, len));
        Some((
            record,
            !is_quiet || session.wants | session.backlog.len() as u64 != 0,
        ))
    }

    /// What an expected response needs only now and then: a sample, and the start of other calls.
    #[inline]
    pub(crate) fn after_response(&mut self, record: Record, marks: Marks, shared: &Shared) {
        let call = &self.calls[record];
        let Some(session) = self.sessions.get_mut(call.session.number()) else {
            return;
        };
        if !session.pacer.is_quiet_at(shared.now) {
            let ack = Ack {
                sent: Some(call.sent),
                packets: 1,
                marks,
                ..Ack::default()
            };
            self.queues.acked(session, ack, shared);
        }
        session.refill(&mut self.calls, record, true, shared.now);
        self.queues.wake(session);
    }

    /// Takes in any packet for a client session.
    #[inline]
    pub(crate) fn on_packet(
        &mut self,
        header: Header,
        data: &[u8],
        source: Source,
        marks: Marks,
        shared: &mut Shared,
    ) -> Result<Response, DropReason> {
        let session = self
            .sessions
            .get_mut(header.session())
            .ok_or(DropReason::UnknownSession)?;
        if !session.link.is_from(source) {
            return Err(DropReason::WrongSender);
        }
        let slot_index = header.request().slot(session.slots.len());
        let slot = &session.slots[slot_index];
        let status =
            (header.kind() == Ok(Kind::Working)).then(|| match session.link.has_reminders() {
                true => header.status(),
                false => Some(Status::Handling),
            });
        if slot.request != header.request() {
            if status == Some(Some(Status::Reminder))
                && header.request().next(session.slots.len()) == slot.request
            {
                session.release(slot_index, &mut self.queues);
                return Ok(Response::None);
            }
            return Err(wrong_request(header.request(), slot.request));
        }
        session.link.admits(header)?;
        let (kind, marks) = (header.kind()?, marks | header.marks());
        let record = slot.call.ok_or(DropReason::OutOfSequence)?;
        let call = &mut self.calls[record];
        call.leave_short_path();
        match (kind, call.phase) {
            (_, Phase::Unsent) => return Err(DropReason::OutOfSequence),
            (Kind::CreditReturn, Phase::Sending) => {
                let newly = credit_return(call, header, session.link.has(Extensions::SELECTIVE))?;
                session.progress(call, newly, marks, &mut self.queues, shared);
            }
            (Kind::Response, Phase::Fetching) => {
                if session.later_response(call, header, data, marks, &mut self.queues, shared)? {
                    return Ok(self
                        .answered(record, header.size(), shared)
                        .map_or(Response::None, Response::Assembled));
                }
            }
            (Kind::Response, Phase::Sending) if !call.request_is_out() => {
                return Err(DropReason::OutOfSequence);
            }
            (Kind::Response, Phase::Sending | Phase::Awaiting) => {
                return self.first_response(record, header, data, marks, shared);
            }
            (Kind::Working, _) => {
                let status = status.flatten().ok_or(DropReason::BadMagic)?;
                session.on_status(
                    call,
                    status,
                    marks,
                    (&mut self.queues, &mut self.spares),
                    shared,
                )?;
            }
            (Kind::Error, _) => {
                let Failure { fault, ran } = Failure::from_code(header.size());
                let error = CallError::new(Error::Remote(fault), ran && call.request_is_out());
                session.heard = shared.now;
                self.free_slot(record, ran, shared);
                self.calls.fail(record, error, shared);
            }
            _ => return Err(DropReason::Duplicate),
        }
        Ok(Response::None)
    }

    /// Takes a call that the server has finished with out of its slot.
    fn free_slot(
        &mut self,
        record: Record,
        took_its_time: bool,
        shared: &Shared,
    ) -> Option<&mut Session> {
        let call = &mut self.calls[record];
        let session = self.sessions.get_mut(call.session.number())?;
        session.reclaim(call, &mut self.spares);
        session.vacate(call.slot.into(), true);
        session.refill(&mut self.calls, record, took_its_time, shared.now);
        self.queues.wake(session);
        Some(session)
    }

    /// Ends the exchange of a call whose whole response has come. Returns the call's record, if its
    /// caller still waits for it.
    fn answered(&mut self, record: Record, size: u32, shared: &mut Shared) -> Option<Record> {
        let number = self.free_slot(record, true, shared)?.id.number();
        let (session, call) = (self.sessions.get_mut(number)?, &mut self.calls[record]);
        if size as usize >= RELEASE_FROM && session.link.control {
            session.release(call.slot.into(), &mut self.queues);
        }
        if call.recovery.is_abandoned {
            self.calls.discard(record, shared);
            return None;
        }
        call.recovery = Recovery::default();
        Some(record)
    }

    fn first_response(
        &mut self,
        record: Record,
        header: Header,
        data: &[u8],
        marks: Marks,
        shared: &mut Shared,
    ) -> Result<Response, DropReason> {
        let (call, size) = (&mut self.calls[record], header.size());
        let session = self
            .sessions
            .get_mut(header.session())
            .ok_or(DropReason::UnknownSession)?;
        if header.packet() != u32::from(call.recovery.last) {
            return Err(DropReason::OutOfSequence);
        }
        session.link.offset(size, 0, data.len())?;
        if size as usize > MAX_MESSAGE {
            return Err(DropReason::BadLength);
        }
        let (packets, limit) = (
            session.link.packets(size),
            session.link.terms.max_message as usize,
        );
        // The memory source is user code, so it runs before anything changes.
        let buffer = match call.recovery.is_abandoned {
            false if size as usize > limit => Err(Error::TooLarge { limit }),
            false if packets > 1 => shared.pool.alloc(size as usize).map(Some),
            _ => Ok(None),
        };
        session.request_arrived(
            call,
            data.len(),
            marks,
            (&mut self.queues, &mut self.spares),
            shared,
        );
        if packets == 1 {
            return Ok(match (self.answered(record, size, shared), buffer) {
                (Some(record), Err(error)) => {
                    self.calls.fail(record, CallError::new(error, true), shared);
                    Response::None
                }
                (record, _) => record.map_or(Response::None, Response::Whole),
            });
        }
        call.phase = Phase::Fetching;
        call.recovery.transfer = Some(Transfer::start(&mut self.spares, size, packets, 1));
        session.wants |= 1 << call.slot;
        session.hasten_tail(call);
        self.queues.wake(session);
        match buffer {
            Ok(Some(buffer)) => call.buffer.insert(buffer)[..data.len()].copy_from_slice(data),
            Ok(None) => {}
            Err(error) => {
                return Ok(self
                    .abandon(record, error, shared)
                    .map_or(Response::None, Response::Failed));
            }
        }
        Ok(Response::None)
    }
}

/// What a single-packet request and its answer count for in congestion control: the longer.
#[inline(always)]
fn exchanged_bytes<C>(call: &Call<C>, answer: usize) -> u32 {
    HEADER as u32 + call.request.len.max(answer as u32)
}

/// Refuses an answer to a packet that was never sent, and with go-back-N, any but the next.
#[inline]
fn check_order(transfer: &Transfer, packet: u32, selective: bool) -> Result<(), DropReason> {
    if !transfer.was_sent(packet) {
        Err(DropReason::OutOfSequence)
    } else if !selective && packet > transfer.first_unanswered() {
        Err(DropReason::Reordered)
    } else {
        Ok(())
    }
}

/// Notes the packets that a credit return answers, and counts those that are news.
#[inline]
fn credit_return<C>(
    call: &mut Call<C>,
    header: Header,
    selective: bool,
) -> Result<u32, DropReason> {
    let transfer = call
        .recovery
        .transfer
        .as_mut()
        .ok_or(DropReason::OutOfSequence)?;
    let last = header.packet();
    let (run, cumulative) = if selective { header.acks() } else { (1, 0) };
    check_order(transfer, last, selective)?;
    let never_sent = cumulative
        .checked_sub(1)
        .is_some_and(|below| !transfer.was_sent(below));
    // With go-back-N only the response answers the last packet.
    if run > last + 1 || never_sent || (!selective && last + 1 == transfer.packets) {
        return Err(DropReason::OutOfSequence);
    }
    let mut newly = 0;
    for packet in last + 1 - run..=last {
        newly += u32::from(transfer.answer(packet));
    }
    while transfer.first_unanswered() < cumulative {
        newly += u32::from(transfer.answer(transfer.first_unanswered()));
    }
    if newly == 0 {
        Err(DropReason::Duplicate)
    } else {
        Ok(newly)
    }
}

impl Session {
    /// Has the server told that it may free the last response of a slot.
    fn release(&mut self, slot: usize, queues: &mut Queues) {
        if self.slots[slot].call.is_none() {
            self.releases |= 1 << slot;
            if !self.is_scheduled {
                queues.schedule(self);
            }
        }
    }

    /// Takes in a packet that a request-for-response asked for, and says whether it was the last.
    #[inline]
    fn later_response<C>(
        &mut self,
        call: &mut Call<C>,
        header: Header,
        data: &[u8],
        marks: Marks,
        queues: &mut Queues,
        shared: &mut Shared,
    ) -> Result<bool, DropReason> {
        let transfer = call
            .recovery
            .transfer
            .as_mut()
            .ok_or(DropReason::OutOfSequence)?;
        let packet = header.packet().wrapping_sub(call.recovery.last.into()) & PACKET_MASK;
        if header.size() != transfer.size {
            return Err(DropReason::BadLength);
        }
        check_order(transfer, packet, self.link.has(Extensions::SELECTIVE))?;
        let offset = self.link.offset(transfer.size, packet, data.len())?;
        if !transfer.answer(packet) {
            return Err(DropReason::Duplicate);
        }
        if let Some(buffer) = call.buffer.as_mut().filter(|_| !call.recovery.is_abandoned) {
            buffer[offset..offset + data.len()].copy_from_slice(data);
        }
        let is_whole = transfer.first_unanswered() == transfer.packets;
        self.progress(call, 1, marks, queues, shared);
        self.hasten_tail(call);
        Ok(is_whole)
    }

    fn on_status<C>(
        &mut self,
        call: &mut Call<C>,
        status: Status,
        marks: Marks,
        (queues, spares): (&mut Queues, &mut Spares),
        shared: &mut Shared,
    ) -> Result<(), DropReason> {
        match (status, call.phase, &mut call.recovery.transfer) {
            (Status::Handling, Phase::Sending, Some(transfer)) if !transfer.all_sent() => {
                return Err(DropReason::OutOfSequence);
            }
            // The credits come back, and the last packet goes again now and then as a poll.
            (Status::Handling, Phase::Sending | Phase::Awaiting, _) => {
                let backoff = call.recovery.backoff;
                self.request_arrived(call, 0, marks | Marks::LATE, (queues, spares), shared);
                call.phase = Phase::Awaiting;
                call.recovery.backoff = backoff;
                call.recovery.resent = true;
                self.wait_for_server(call, shared);
            }
            (Status::NoMemory, Phase::Sending, Some(transfer)) => {
                self.in_flight -= transfer.pause().ok_or(DropReason::Duplicate)?;
                self.wants &= !(1 << call.slot);
                self.wait_for_server(call, shared);
            }
            (Status::Reminder, Phase::Sending, Some(transfer)) if transfer.is_paused() => {
                self.in_flight -= transfer.rewind();
                transfer.resume();
                call.recovery.backoff = 0;
                self.wants |= 1 << call.slot;
            }
            (Status::Reminder, Phase::Awaiting, _) => {
                call.recovery.resent = true;
                call.recovery.backoff = 0;
                self.time_out(call, queues, shared);
            }
            // Its own timer will do.
            (Status::Reminder, ..) => return Ok(()),
            _ => return Err(DropReason::Duplicate),
        }
        self.heard = shared.now;
        queues.wake(self);
        Ok(())
    }

    /// Acts on `newly` answered packets of a call's transfer.
    #[inline]
    fn progress<C>(
        &mut self,
        call: &mut Call<C>,
        newly: u32,
        marks: Marks,
        queues: &mut Queues,
        shared: &mut Shared,
    ) {
        let Some(transfer) = &mut call.recovery.transfer else {
            return;
        };
        let (now, rtt) = (shared.now, &self.pacer.rtt);
        let settled = transfer.settle(newly, |sent| now.since(sent) >= rtt.base().unwrap_or(0));
        self.in_flight -= settled.packets + settled.lost;
        self.wants = self.wants & !(1 << call.slot) | u64::from(transfer.wants()) << call.slot;
        self.heard = now;
        call.recovery.backoff = 0;
        let ack = Ack {
            packets: newly,
            bytes: newly * self.link.terms.packet,
            marks,
            ..settled
        };
        queues.acked(self, ack, shared);
        self.restart_timer(call, shared);
        queues.wake(self);
    }

    /// The server has the whole request, as a packet with `len` bytes of data shows. That answers
    /// every packet of the request.
    fn request_arrived<C>(
        &mut self,
        call: &mut Call<C>,
        len: usize,
        marks: Marks,
        (queues, spares): (&mut Queues, &mut Spares),
        shared: &Shared,
    ) {
        let (sent, bytes) = match &call.recovery.transfer {
            Some(transfer) => (
                transfer.sent_once(call.recovery.last.into()),
                self.link.terms.packet,
            ),
            None => (
                (!call.recovery.resent && !call.recovery.is_untimed).then_some(call.sent),
                exchanged_bytes(call, len).min(self.link.terms.packet),
            ),
        };
        let packets = self.reclaim(call, spares);
        let ack = Ack {
            sent,
            packets,
            bytes: packets * bytes,
            lost: 0,
            marks,
        };
        self.heard = shared.now;
        queues.acked(self, ack, shared);
    }
}
