//! From a received datagram to the half of the protocol that each of its packets is for.

use core::hint::cold_path;

use super::{BURST, Datapath};
use crate::client::Response;
use crate::context::Context;
use crate::memory::Message;
use crate::server::{BEHIND, Received, Request};
use crate::stats::DropReason;
use crate::time::{Clock, Instant};
use crate::transport::{Source, Transport};
use crate::wire::header::{Datagram, Header, Marks, next_in_batch};

/// A packet that may have waited this many nanoseconds in a host gives no congestion signal.
const LATE: u64 = 20_000;

impl<T: Transport> Datapath<T> {
    /// Receives one burst of datagrams, acts on it and sends the answers. Returns its length.
    /// The clock has been read afterwards.
    #[inline(always)]
    pub(crate) fn receive(&mut self, cx: &mut Context, clock: &impl Clock) -> usize {
        self.release_rx();
        let burst = self.tx_batch.min(BURST);
        let count = self.transport.receive(&mut self.rx[..burst]).min(burst);
        self.holds_rx = count != 0;
        cx.advance(clock.now());
        let arrived_after = self.drained;
        if count < burst {
            self.drained = cx.now();
        }
        if count != 0 {
            self.take_in(cx, count, arrived_after, clock);
            self.release_rx();
        }
        count
    }

    /// Whether the answers that timers wait for may be next in the receive queue.
    pub(crate) fn is_behind(&self, cx: &Context, last_count: usize) -> bool {
        last_count == self.tx_batch.min(BURST)
            && cx.now().since(self.drained) < cx.shared.timeouts.min_rto
    }

    #[inline(always)]
    pub(super) fn release_rx(&mut self) {
        if self.holds_rx {
            self.holds_rx = false;
            self.transport.release();
        }
    }

    /// Takes in the datagrams just received, none of which came before `arrived_after`.
    ///
    /// The answers are transmitted after every `tx_batch` packets, so that the peer need not wait
    /// for the whole burst.
    #[inline(always)]
    fn take_in(
        &mut self,
        cx: &mut Context,
        count: usize,
        arrived_after: Instant,
        clock: &impl Clock,
    ) {
        cx.shared.stats.rx_packets += count as u64;
        cx.server.packets_received(cx.now(), arrived_after);
        let mut late = Marks::empty();
        if cx.now().0 - arrived_after.0 > LATE {
            cold_path();
            late = Marks::LATE;
            if self.slept == arrived_after {
                // The first of these packets woke the endpoint.
                cx.server.packets_received(cx.now(), cx.now());
            } else if cx.shared.long_step.0 > arrived_after {
                cx.server.fell_behind();
            }
        }
        let mut taken = 0;
        while taken < count {
            let (began, mut packets) = (cx.now(), 0);
            while taken < count && packets < self.tx_batch {
                let datagram = self.rx[taken % BURST];
                let marks = if datagram.congested() {
                    late | Marks::CONGESTED
                } else {
                    late
                };
                // SAFETY: the transport is released only after this function, and what handlers
                // and continuations are lent cannot outlive them.
                let bytes = unsafe { datagram.bytes() };
                packets += self.take_datagram(cx, bytes, datagram.source(), marks, clock);
                taken += 1;
            }
            cx.advance(clock.now());
            if cx.now().0 - arrived_after.0 > LATE {
                cold_path();
                if late.is_empty() {
                    cx.shared.tx.mark_late();
                    late = Marks::LATE;
                }
                if cx.now().since(began) > BEHIND {
                    cx.server.fell_behind();
                }
            }
            self.send(cx, clock);
        }
    }

    /// Takes in an untrusted datagram, and returns how many packets it held.
    #[inline(always)]
    fn take_datagram(
        &mut self,
        cx: &mut Context,
        bytes: &[u8],
        source: Source,
        marks: Marks,
        clock: &impl Clock,
    ) -> usize {
        match Datagram::parse(bytes) {
            Ok(Datagram::Batch(batch)) => return self.take_batch(cx, batch, source, marks, clock),
            Ok(Datagram::Single(header, data)) => {
                self.take_packet(cx, header, data, source, marks, clock)
            }
            Err(malformed) => cx.shared.stats.drops.add(malformed.into(), 1),
        }
        1
    }

    #[inline(never)]
    fn take_batch(
        &mut self,
        cx: &mut Context,
        mut batch: &[u8],
        source: Source,
        marks: Marks,
        clock: &impl Clock,
    ) -> usize {
        let mut count = 0;
        while !batch.is_empty() {
            let Some((header, data)) = next_in_batch(&mut batch) else {
                cx.shared.stats.drops.add(DropReason::BadLength, 1);
                break;
            };
            self.take_packet(cx, header, data, source, marks, clock);
            count += 1;
        }
        count
    }

    /// A message that is one packet, and just what its slot expects, returns early.
    #[inline(always)]
    fn take_packet(
        &mut self,
        cx: &mut Context,
        header: Header,
        data: &[u8],
        source: Source,
        marks: Marks,
        clock: &impl Clock,
    ) {
        if self.stamps_each_packet {
            cold_path();
            cx.advance(clock.now());
        }
        if header.is_for_client() {
            if let Some(call) =
                cx.client
                    .on_expected_response(header, data.len(), source, marks, &mut cx.shared)
            {
                cx.complete(call, data, None);
                return self.check(cx);
            }
        } else if let Some(ticket) =
            cx.server
                .on_expected_request(header, data.len(), source, marks, &mut cx.shared)
        {
            let request = Request {
                ticket,
                request_type: header.request_type(),
                deadline: Instant::NEVER,
            };
            return match cx.server.is_calm() {
                true => self.run_handler(cx, request, Message::borrowed(data)),
                false => self.admit(cx, request, Some(data), clock),
            };
        }
        self.take_unexpected(cx, header, data, source, marks, clock);
    }

    #[inline(never)]
    fn take_unexpected(
        &mut self,
        cx: &mut Context,
        header: Header,
        data: &[u8],
        source: Source,
        marks: Marks,
        clock: &impl Clock,
    ) {
        let taken = if header.is_for_client() {
            let response = cx
                .client
                .on_packet(header, data, source, marks, &mut cx.shared);
            response.map(|response| self.deliver(cx, response, data))
        } else {
            let received = cx
                .server
                .on_packet(header, data, source, marks, &mut cx.shared);
            received.map(|received| match received {
                Received::None => {}
                Received::Whole(request) => self.admit(cx, request, Some(data), clock),
                Received::Assembled(request) => self.admit(cx, request, None, clock),
            })
        };
        if let Err(mut reason) = taken {
            let number = header.session();
            if reason == DropReason::UnknownSession
                && (cx.client.has_session_number(number) || cx.server.has_session_number(number))
            {
                reason = DropReason::WrongRole;
            }
            cx.shared.stats.drops.add(reason, 1);
        }
    }

    #[inline]
    fn deliver(&mut self, cx: &mut Context, response: Response, data: &[u8]) {
        match response {
            Response::None => return,
            Response::Whole(call) => cx.complete(call, data, None),
            Response::Assembled(call) => {
                let mut buffer = cx.client.take_response(call);
                cx.complete(call, &[], Some(&mut Ok(Message::owned(&mut buffer))));
                buffer.into_iter().for_each(|buffer| cx.free(buffer));
            }
            Response::Failed(action) => cx.act(Some(action)),
        }
        self.check(cx);
    }
}
