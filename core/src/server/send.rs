//! A server's packets: made at once if the batch has room, and otherwise owed until it has.

use alloc::collections::VecDeque;
use core::ops::Range;

use super::Server;
use super::session::{Session, Slot, Stage};
use crate::identity::SessionId;
use crate::memory::View;
use crate::session::Link;
use crate::shared::Shared;
use crate::wire::header::{Header, Kind, MAX_RUN, Marks, Status};
use crate::wire::terms::Extensions;

/// A session's list of what it owes keeps its allocation up to this length.
const KEPT: usize = 8;
/// The most answers that a session sends before the next has its turn.
const TURN: u8 = 32;
/// The same for a classic session while the transport is full. Its client takes the wait for its turn
/// for congestion, so a session that sends little must wait less than one that sends much.
const SHORT_TURN: u8 = 4;

/// An answer that is yet to be made into packets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Owed {
    header: Header,
    /// The packets of the response to send, or none if `header` is the whole packet.
    packets: Range<u16>,
}

/// The sessions that owe answers, in the order of their turns. Those whose routes are full wait in
/// the batch instead.
pub(super) type Ready = VecDeque<SessionId>;

impl Server {
    /// How many sessions can send.
    #[inline]
    pub(crate) fn ready(&self) -> usize {
        self.ready.len()
    }

    /// Gives the next session its turn to add packets to the batch, which has room.
    #[inline(never)]
    pub(crate) fn next_packets(&mut self, shared: &mut Shared) {
        let Some(session) = self
            .ready
            .pop_front()
            .and_then(|id| self.sessions.by_id(id))
        else {
            return;
        };
        if shared.tx.wait_if_full(session.link.route, session.id) {
            return;
        }
        let is_short = !session.link.control && shared.tx.was_refused_lately();
        let turn = if is_short { SHORT_TURN } else { TURN };
        for used in core::mem::take(&mut session.turn_used)..turn {
            let Some(mut owed) = session.owed.pop_front() else {
                break;
            };
            // Turns share out a full transport. A client that slowed down for the wait would only
            // lose its share to those that did not.
            if session.link.control && !owed.packets.is_empty() && shared.tx.was_refused_lately() {
                owed.header = owed.header.with_marks(Marks::LATE);
            }
            if !session.make_packets(&mut owed, shared) {
                session.owed.push_front(owed);
                self.ready.push_front(session.id);
                session.turn_used = used;
                return;
            }
        }
        if !session.owed.is_empty() {
            self.ready.push_back(session.id);
        } else if session.owed.capacity() > KEPT.max(session.slots.len()) {
            session.owed.shrink_to(KEPT);
        }
    }

    /// The route that a session waited for has room. It was first in line then, and is so again.
    pub(crate) fn on_room(&mut self, id: SessionId) {
        if self.session(id).is_some() {
            self.ready.push_front(id);
        }
    }
}

impl Session {
    /// Whether it owes so much that its client must be ignoring its credits, or repeating itself.
    #[inline]
    pub(super) fn owes_too_much(&self) -> bool {
        self.owed.len() > 2 * (self.link.terms.credits as usize + self.slots.len())
    }

    /// Sends a packet that has no data.
    #[inline]
    pub(super) fn send(&mut self, header: Header, ready: &mut Ready, shared: &mut Shared) {
        self.send_or_owe(
            Owed {
                header,
                packets: 0..0,
            },
            ready,
            shared,
        );
    }

    /// Tells the client how the request in slot `index` stands.
    pub(super) fn send_status(
        &mut self,
        index: usize,
        status: Status,
        ready: &mut Ready,
        shared: &mut Shared,
    ) {
        let slot = &mut self.slots[index];
        slot.is_client_waiting |= status != Status::Reminder;
        let header = slot
            .header(Kind::Working, &self.link)
            .with_size(status as u32);
        self.send(header, ready, shared);
    }

    /// Sends a failed slot's error. An empty response is the nearest that a classic client has.
    pub(super) fn send_error(&mut self, index: usize, ready: &mut Ready, shared: &mut Shared) {
        let (slot, link) = (&self.slots[index], &self.link);
        let header = match link.control {
            true => slot.header(Kind::Error, link).with_size(slot.error_code),
            false => slot
                .header(Kind::Response, link)
                .with_packet(slot.last.into()),
        };
        self.send(header, ready, shared);
    }

    /// Sends these `packets` of a slot's response, which has them.
    #[inline]
    pub(super) fn send_response(
        &mut self,
        index: usize,
        packets: Range<u32>,
        marks: Marks,
        ready: &mut Ready,
        shared: &mut Shared,
    ) {
        let header = self.slots[index].header(Kind::Response, &self.link);
        let owed = Owed {
            header: if self.link.control {
                header.with_marks(marks)
            } else {
                header
            },
            packets: packets.start as u16..packets.end as u16,
        };
        self.send_or_owe(owed, ready, shared);
    }

    /// Sends the credit return `header` for one packet, and says that every packet below `cumulative`
    /// has come.
    ///
    /// Where one may cover a run of packets, it is owed until the batch is filled, so that the run
    /// can grow. A run ends at a quarter of the credits, so that losing it costs little.
    #[inline]
    pub(super) fn send_credit_return(
        &mut self,
        header: Header,
        cumulative: u32,
        ready: &mut Ready,
        shared: &mut Shared,
    ) {
        if !self.link.has(Extensions::CUMULATIVE) {
            let cumulative = if self.link.has(Extensions::SELECTIVE) {
                cumulative
            } else {
                0
            };
            return self.send(header.with_acks(1, cumulative), ready, shared);
        }
        if let Some(Owed { header: last, .. }) = self.owed.back_mut()
            && last.with_size(0).with_packet(last.packet() + 1) == header
            && header.packet() != 0
            && last.acks().0 < self.link.terms.credits / 4
        {
            *last = header.with_acks(last.acks().0 + 1, cumulative);
        } else {
            let header = header.with_acks(1, cumulative);
            self.owe(
                Owed {
                    header,
                    packets: 0..0,
                },
                ready,
            );
        }
    }

    #[inline]
    fn send_or_owe(&mut self, mut owed: Owed, ready: &mut Ready, shared: &mut Shared) {
        if !self.owed.is_empty() || !self.make_packets(&mut owed, shared) {
            self.owe(owed, ready);
        }
    }

    #[inline(never)]
    fn owe(&mut self, owed: Owed, ready: &mut Ready) {
        if self.owed.is_empty() {
            ready.push_back(self.id);
        }
        // The client has asked again for what has yet to be sent.
        if !self
            .owed
            .iter()
            .rev()
            .take(MAX_RUN as usize)
            .any(|other| *other == owed)
        {
            self.owed.push_back(owed);
        }
    }

    /// Adds to the batch as much of `owed` as fits, and says whether that was all.
    #[inline]
    fn make_packets(&mut self, owed: &mut Owed, shared: &mut Shared) -> bool {
        let header = owed.header;
        if owed.packets.is_empty() {
            return match header.kind() {
                Ok(Kind::Response) => shared.tx.copy(&self.link, header, &[]),
                _ => shared.tx.control(&self.link, header),
            };
        }
        let slot = &mut self.slots[header.request().slot(self.slots.len())];
        slot.request != header.request() || slot.make_response_packets(owed, &self.link, shared)
    }
}

impl Slot {
    /// The early return of [`Session::send_response`], for a new response that has one packet and
    /// is not short. Says whether it was that, and had room.
    #[inline(always)]
    pub(super) fn send_whole_response(
        &mut self,
        link: &Link,
        marks: Marks,
        shared: &mut Shared,
    ) -> bool {
        let Some(response) = self
            .response()
            .filter(|response| !link.is_short(response.len()))
        else {
            return false;
        };
        let header = self
            .header(Kind::Response, link)
            .with_marks(if link.control { marks } else { Marks::empty() })
            .with_size(response.len() as u32)
            .with_packet(self.last.into());
        let message = (View::of_buffer(response), shared.pool.key(response));
        debug_assert_eq!(self.unsent, 0);
        // SAFETY: the slot keeps the response until `release`, which looks at the `sent_in_round` set
        // below, and which quarantines a buffer that a NIC can read.
        let is_sent = unsafe { shared.tx.whole(link, header, message) };
        if is_sent {
            (self.unsent, self.sent_in_round) = (1, shared.tx.round());
        }
        is_sent
    }

    fn make_response_packets(&mut self, owed: &mut Owed, link: &Link, shared: &mut Shared) -> bool {
        let Some(response) = self.response() else {
            return true;
        };
        let header = owed
            .header
            .with_size(response.len() as u32)
            .with_packet(self.last.into());
        if link.is_short(response.len()) {
            return shared.tx.copy(link, header, response);
        }
        let message = (View::of_buffer(response), shared.pool.key(response));
        let first = owed.packets.start;
        let end = owed
            .packets
            .end
            .min(first + shared.tx.room_for(link) as u16);
        if first == end {
            return false;
        }
        if first < self.unsent {
            shared.tx.flush_after_transmit();
        }
        debug_assert_eq!(self.stage, Stage::Responded);
        self.unsent = self.unsent.max(end);
        self.sent_in_round = shared.tx.round();
        for packet in (first..end).map(u32::from) {
            // SAFETY: the slot keeps the response until `release`, which looks at `sent_in_round`,
            // and which quarantines a buffer that a NIC can read.
            unsafe {
                shared.tx.data(
                    link,
                    header.with_packet(u32::from(self.last) + packet),
                    message,
                    packet,
                )
            };
        }
        owed.packets.start = end;
        owed.packets.is_empty()
    }
}
