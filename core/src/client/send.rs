//! Which session sends next, and what.

use super::Client;
use super::calls::{Call, Calls, Phase};
use super::session::{Session, Slot};
use super::transfer::{Spares, Transfer};
use crate::identity::SessionId;
use crate::memory::copy;
use crate::session::Link;
use crate::shared::Shared;
use crate::time::Instant;
use crate::wire::header::{HEADER, Header, Kind, MAX_RUN, RequestNum};
use crate::wire::terms::Extensions;

/// The credits that a slot gets in one turn while other slots wait.
const SLOT_TURN: u32 = 4;
/// The most packets that a session sends before the next has its turn.
const SESSION_TURN: u32 = 32;

impl<C> Client<C> {
    /// How many sessions can send.
    #[inline]
    pub(crate) fn ready(&self) -> usize {
        self.queues.ready.len()
    }

    /// Gives the next session its turn to add packets to the batch, which has room. With
    /// `one_packet`, the turn ends after one.
    #[inline(always)]
    pub(crate) fn next_packets(&mut self, shared: &mut Shared, one_packet: bool) {
        let Some(session) = self
            .queues
            .ready
            .pop_front()
            .and_then(|number| self.sessions.get_mut(number))
        else {
            return;
        };
        session.is_scheduled = false;
        if !session.pacer.is_paced() && session.releases == 0 && !one_packet {
            session.send_new_requests(&mut self.calls, shared);
            if session.wants == 0 {
                return;
            }
        }
        let number = session.id.number();
        self.take_turn(number, shared, one_packet);
    }

    /// Sends a turn's packets, as far as credits, the pace and room allow.
    #[inline(never)]
    fn take_turn(&mut self, number: u16, shared: &mut Shared, one_packet: bool) {
        let Some(session) = self.sessions.get_mut(number) else {
            return;
        };
        if shared.tx.wait_if_full(session.link.route, session.id) {
            session.is_scheduled = true;
            return;
        }
        session.send_releases(shared);
        let mut most = if one_packet {
            1
        } else {
            SESSION_TURN - u32::from(core::mem::take(&mut session.turn_used))
        };
        let (now, is_paced) = (shared.now, session.pacer.is_paced());
        if is_paced {
            session.pacer.resume(shared.before, now);
        }
        let is_early = |session: &Session| is_paced && session.pacer.next > now;
        while most != 0 && session.can_send() && shared.tx.has_room() && !is_early(session) {
            let due = if is_paced {
                session.pacer.due(now, session.link.terms.packet)
            } else {
                most
            };
            let (packets, bytes) = session.send_from_next_slot(
                &mut self.calls,
                &mut self.spares,
                shared,
                due.min(most),
            );
            most -= packets;
            if is_paced {
                session.pacer.charge(bytes);
            }
        }
        if most != 0 && !one_packet && session.can_send() && !is_early(session) {
            // Turns of equal length make equal shares, however the room comes.
            session.is_scheduled = true;
            self.queues.ready.push_front(number);
            session.turn_used = (SESSION_TURN - most) as u8;
        } else if session.releases != 0 || (session.can_send() && !is_early(session)) {
            self.queues.schedule(session);
        } else if session.can_send() {
            session.is_scheduled = true;
            shared
                .timers
                .fire_by(&mut session.pace_timer, session.pacer.next);
        }
    }

    /// A paced session's time has come. It takes its turn behind the sessions that are ready.
    pub(crate) fn on_pace_timer(&mut self, number: u16) {
        if let Some(session) = self.sessions.get_mut(number) {
            session.pace_timer.fired();
            self.queues.schedule(session);
        }
    }

    /// The route that a session waited for has room. It was first in line then, and is so again.
    pub(crate) fn on_room(&mut self, id: SessionId) {
        if let Some(session) = self
            .sessions
            .get_mut(id.number())
            .filter(|session| session.id == id)
        {
            self.queues.ready.push_front(session.id.number());
        }
    }
}

impl Session {
    /// Sends new requests that have one packet, unless credits or room are so scarce that slots and
    /// sessions must take turns.
    #[inline(always)]
    fn send_new_requests<C>(&mut self, calls: &mut Calls<C>, shared: &mut Shared) {
        let credits = self.pacer.window.saturating_sub(self.in_flight);
        if (credits as usize) < self.slots.len() && credits < self.wants.count_ones() {
            return;
        }
        if shared.tx.was_refused_lately()
            && (self.turn_used != 0
                || self.wants.count_ones() > shared.tx.room_for(&self.link).min(SESSION_TURN))
        {
            return;
        }
        let (now, resend_at) = (shared.now, shared.now.plus(self.pacer.rtt.timeout));

        while self.wants != 0
            && let Some(&Slot {
                request,
                call: Some(record),
            }) = self.slots.get(self.wants.trailing_zeros() as usize)
        {
            let call = &mut calls[record];
            if call.phase != Phase::Unsent || !call.timer.fires_by(resend_at) {
                return;
            }
            let (link, view) = (&self.link, call.request);
            let header = call.first_header(link, request, now);
            if link.is_short(view.len as usize) {
                let Some((front, room)) = shared.tx.add_quickly(link, view.len as usize) else {
                    return;
                };
                header.write(front);
                // SAFETY: the call holds the request until it completes.
                copy(room, unsafe { view.bytes() });
            } else {
                // SAFETY: the call holds the request until a response comes, which is taken in only
                // after this batch has been transmitted, or until it fails and the NIC is flushed.
                let is_sent = unsafe {
                    shared
                        .tx
                        .whole(link, header, (view, view.key(&shared.pool)))
                };
                if !is_sent {
                    return;
                }
            }
            self.wants &= self.wants - 1;
            self.in_flight += 1;
            call.phase = Phase::Sent;
            call.sent = now;
            call.resend_at = resend_at;
        }
    }

    /// Takes a call's one packet back out of the batch if it has not left, since a call that ends
    /// before the next poll must not run.
    pub(super) fn unsend<C>(&mut self, call: &mut Call<C>, shared: &mut Shared) {
        if call.phase != Phase::Sent {
            return;
        }
        let request = (
            Ok(Kind::Request),
            self.link.remote,
            self.slots[usize::from(call.slot)].request,
        );
        let is_meant =
            |header: Header| (header.kind(), header.session(), header.request()) == request;
        if shared.tx.withdraw(self.link.route, is_meant) {
            self.in_flight -= 1;
            call.phase = Phase::Unsent;
        }
    }

    /// Gives the next turn to a call that has nearly all of its response. Otherwise its credit would
    /// go to a new request, which a busy server may hold until this call's deadline has passed.
    #[inline]
    pub(super) fn hasten_tail<C>(&mut self, call: &Call<C>) {
        let is_near_end =
            |transfer: &Transfer| transfer.packets - transfer.first_unanswered() <= SLOT_TURN;
        if call.recovery.transfer.as_deref().is_some_and(is_near_end) {
            self.turn = call.slot;
        }
    }

    fn send_releases(&mut self, shared: &mut Shared) {
        while let Some(slot) = self.slots.get(self.releases.trailing_zeros() as usize) {
            let request = slot.request.previous(self.slots.len());
            // The slot's next request says the same.
            let is_needed = self.free >> self.releases.trailing_zeros() & 1 != 0;
            if is_needed
                && !shared.tx.control(
                    &self.link,
                    Header::new(Kind::Release, self.link.remote, 0, request),
                )
            {
                return;
            }
            self.releases &= self.releases - 1;
        }
    }

    /// Lets the next slot in turn send up to `most` packets. Returns how many it did, and the bytes
    /// that they move.
    #[inline]
    fn send_from_next_slot<C>(
        &mut self,
        calls: &mut Calls<C>,
        spares: &mut Spares,
        shared: &mut Shared,
        most: u32,
    ) -> (u32, u32) {
        let index = (self.wants.rotate_right(self.turn.into()).trailing_zeros()
            + u32::from(self.turn))
            % 64;
        self.turn = index as u8 + 1;
        let (link, slot, now, bit) = (
            &self.link,
            &self.slots[index as usize],
            shared.now,
            1 << index,
        );
        let call = &mut calls[slot.call.expect("only a slot with a call wants to send")];
        if call.phase == Phase::Unsent {
            let packets = link.packets(call.request.len);
            call.phase = if packets == 1 {
                Phase::Sent
            } else {
                Phase::Sending
            };
            if packets != 1 {
                call.recovery.transfer =
                    Some(Transfer::start(spares, call.request.len, packets, 0));
                call.recovery.last = (packets - 1) as u16;
                call.recovery.first_sent = Some(now);
            }
        }
        let last = u32::from(call.recovery.last);
        let is_one_packet = call.phase == Phase::Fetching && link.has(Extensions::CUMULATIVE);
        let (run, resent) = match &mut call.recovery.transfer {
            Some(transfer) => {
                let share = if self.wants == bit {
                    MAX_RUN
                } else {
                    SLOT_TURN
                };
                // A server that has taken none of a request may have no memory for it. One packet
                // finds that out, and leaves the credits to the other slots.
                let is_poll = call.recovery.backoff != 0 && transfer.first_unanswered() == 0;
                let share = if is_poll { 1 } else { share };
                let room = if is_one_packet {
                    MAX_RUN
                } else {
                    shared.tx.room_for(link)
                };
                let taken = transfer.take(
                    most.min(share)
                        .min(room)
                        .min(self.pacer.window - self.in_flight),
                    now,
                );
                self.wants &= if transfer.wants() && !is_poll {
                    u64::MAX
                } else {
                    !bit
                };
                taken
            }
            None => {
                call.recovery.holds_credit = call.phase != Phase::Sent;
                call.sent = now;
                self.wants &= !bit;
                (last..last + 1, call.recovery.resent)
            }
        };
        let count = run.len() as u32;
        self.in_flight += count;
        if resent {
            self.retransmits += u64::from(count);
            shared.stats.retransmits += u64::from(count);
        }

        // The room for these was checked above.
        let control = |kind| Header::new(kind, link.remote, call.request_type, slot.request);
        let bytes = match call.phase {
            Phase::Cancelling => {
                let _ = shared.tx.control(link, control(Kind::Cancel));
                HEADER as u32
            }
            Phase::Fetching => {
                let rfr = |index| control(Kind::Rfr).with_packet(last + index);
                if is_one_packet {
                    let _ = shared.tx.control(link, rfr(run.start).with_size(count - 1));
                } else {
                    run.for_each(|index| _ = shared.tx.control(link, rfr(index)));
                }
                count * link.terms.packet
            }
            _ => {
                if resent {
                    shared.tx.flush_after_transmit();
                }
                // SAFETY: the call holds the request until it completes. That takes a response,
                // which is taken in only after this batch has been transmitted, and after the flush
                // for a resend; or else a failure, and a flush. A server that answers what it cannot
                // have seen leaves a NIC reading memory that stays mapped.
                unsafe {
                    let request = (call.request, call.request.key(&shared.pool));
                    let (first, later) = (
                        call.first_header(link, slot.request, now),
                        control(Kind::Request).with_size(call.request.len),
                    );
                    let header = |index| {
                        if index == 0 {
                            first
                        } else {
                            later.with_packet(index)
                        }
                    };
                    run.map(|index| shared.tx.data(link, header(index), request, index))
                        .sum()
                }
            }
        };
        self.restart_timer(call, shared);
        (count, bytes)
    }
}

/// The header of a request's first packet. `time_left` is for a call that states a deadline.
#[inline(always)]
pub(super) fn first_header(
    link: &Link,
    request_type: u8,
    request: RequestNum,
    size: u32,
    time_left: Option<u64>,
) -> Header {
    let header = Header::new(Kind::Request, link.remote, request_type, request).with_size(size);
    match time_left {
        Some(left) if link.control => header.with_time_left(left),
        _ => header,
    }
}

impl<C> Call<C> {
    #[inline(always)]
    fn first_header(&self, link: &Link, request: RequestNum, now: Instant) -> Header {
        let time_left = self.has_stated_deadline.then(|| self.deadline.since(now));
        first_header(
            link,
            self.request_type,
            request,
            self.request.len,
            time_left,
        )
    }
}
