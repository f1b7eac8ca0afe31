//! From a received datagram to the half of the protocol that each of its packets is for.

use core::hint::cold_path;

use super::{BURST, Datapath};
use crate::client::{Record, Response};
use crate::context::Context;
use crate::memory::Message;
use crate::server::{BEHIND, Received, Request};
use crate::stats::DropReason;
use crate::time::{Clock, Instant};
use crate::transport::{RxPacket, Transport};
use crate::wire::header::{Datagram, HEADER, Header, Marks, next_in_batch};

/// A packet that may have waited this many nanoseconds in a host gives no congestion signal.
const LATE: u64 = 20_000;

impl<T: Transport> Datapath<T> {
    /// Receives one burst of datagrams, acts on it and sends the answers. Returns its length.
    /// The clock has been read afterwards.
    #[inline(always)]
    pub(crate) fn receive(&mut self, cx: &mut Context, clock: &impl Clock) -> usize {
        self.release_rx();
        let burst = self.burst.min(BURST);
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
        last_count == self.burst && cx.now().since(self.drained) < cx.shared.timeouts.min_rto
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
        if cx.server.has_many_sessions() {
            self.prefetch(cx, count);
        }
        let mut packets = 0;
        for index in 0..count {
            if packets >= self.tx_batch {
                late = self.send_part(cx, arrived_after, late, clock);
                packets = 0;
            }
            packets += self.take_datagram(cx, self.rx[index % BURST], late, clock);
        }
        // A lone packet's answer does not wait for the clock, unless the last one was slow.
        let is_lone = packets == 1 && count == 1 && !self.was_slow && cx.server.is_calm();
        if !is_lone {
            self.time_part(cx, arrived_after, late, clock);
        }
        self.send(cx, clock);
        if is_lone {
            self.time_part(cx, arrived_after, Marks::LATE, clock);
        }
    }

    /// Starts loading the server sessions that the `count` datagrams just received are for. A client's
    /// are still in the cache from its requests.
    #[inline(never)]
    fn prefetch(&self, cx: &Context, count: usize) {
        self.for_each_header(count, |header| cx.server.prefetch(header));
        self.for_each_header(count, |header| cx.server.prefetch_response(header));
    }

    #[inline(always)]
    fn for_each_header(&self, count: usize, visit: impl Fn(Header)) {
        for datagram in self.rx.iter().take(count) {
            // SAFETY: the transport is released only after `take_in`.
            match Datagram::parse(unsafe { datagram.bytes() }) {
                Ok(Datagram::Single(header, _)) => visit(header),
                Ok(Datagram::Batch(mut batch)) => {
                    while let Some((header, _)) = next_in_batch(&mut batch) {
                        visit(Header::from_bytes(header));
                    }
                }
                Err(_) => {}
            }
        }
    }

    #[inline(never)]
    fn send_part(
        &mut self,
        cx: &mut Context,
        arrived_after: Instant,
        late: Marks,
        clock: &impl Clock,
    ) -> Marks {
        self.time_part(cx, arrived_after, late, clock);
        self.send(cx, clock);
        if cx.now().since(arrived_after) > LATE {
            Marks::LATE
        } else {
            late
        }
    }

    /// Reads the clock after some packets have been handled. If that has made their answers late,
    /// and they were not known to be `late` already, it marks them.
    #[inline(always)]
    fn time_part(
        &mut self,
        cx: &mut Context,
        arrived_after: Instant,
        late: Marks,
        clock: &impl Clock,
    ) {
        cx.advance(clock.now());
        self.was_slow = false;
        if cx.now().0 - arrived_after.0 > LATE {
            cold_path();
            self.was_slow = true;
            if late.is_empty() {
                cx.shared.tx.mark_late();
            }
            if cx.now().since(cx.shared.before) > BEHIND {
                cx.server.fell_behind();
            }
        }
    }

    /// Takes in an untrusted datagram, and returns how many packets it held.
    #[inline(always)]
    fn take_datagram(
        &mut self,
        cx: &mut Context,
        datagram: RxPacket,
        late: Marks,
        clock: &impl Clock,
    ) -> usize {
        // SAFETY: the transport is released only after `take_in`, and what handlers and
        // continuations are lent cannot outlive them.
        let bytes = unsafe { datagram.bytes() };
        self.source = datagram.source();
        self.marks = late;
        if datagram.congested() || self.stamps_each_packet {
            cold_path();
            self.marks.set(Marks::CONGESTED, datagram.congested());
            return self.take_any_datagram::<false>(cx, bytes, clock);
        }
        if let Some((header, data)) = bytes.split_first_chunk()
            && Header::from_bytes(header).size() as usize == data.len()
            && self.take_expected(cx, header, data)
        {
            return 1;
        }
        self.take_any_datagram::<true>(cx, bytes, clock)
    }

    /// With `PLAIN`, the datagram has no congestion mark and its packets need no timestamps.
    #[inline(never)]
    fn take_any_datagram<const PLAIN: bool>(
        &mut self,
        cx: &mut Context,
        bytes: &[u8],
        clock: &impl Clock,
    ) -> usize {
        let mut batch = match Datagram::parse(bytes) {
            Ok(Datagram::Batch(batch)) => batch,
            Ok(Datagram::Single(header, data)) => {
                let (source, marks) = (self.source, self.marks);
                if !PLAIN
                    || header.is_for_client()
                    || !cx
                        .server
                        .on_expected_part(header, data, source, marks, &mut cx.shared)
                {
                    self.take_unexpected(cx, header, data, clock);
                }
                return 1;
            }
            Err(malformed) => {
                cx.shared.stats.drops.add(malformed.into(), 1);
                return 1;
            }
        };
        let mut count = 0;
        while let Some((header, data)) = next_in_batch(&mut batch) {
            if !PLAIN || !self.take_expected(cx, header, data) {
                self.take_unexpected(cx, Header::from_bytes(header), data, clock);
            }
            count += 1;
        }
        if !batch.is_empty() {
            cx.shared.stats.drops.add(DropReason::BadLength, 1);
        }
        count
    }

    /// Takes in a packet whose size field is the length of its data, if it is a whole message that
    /// is just what its slot expects. Says whether it was.
    #[inline(always)]
    fn take_expected(&mut self, cx: &mut Context, header: &[u8; HEADER], data: &[u8]) -> bool {
        let was_expected = match Header::from_bytes(header).is_for_client() {
            true => self.take_expected_response(cx, header, data),
            false => self.take_expected_request(cx, header, data),
        };
        self.check(cx);
        was_expected
    }

    #[inline(never)]
    fn take_expected_response(&self, cx: &mut Context, header: &[u8; HEADER], data: &[u8]) -> bool {
        match cx.client.on_expected_response(
            Header::from_bytes(header),
            data.len(),
            self.source,
            &cx.shared,
        ) {
            None => return false,
            Some((record, false)) => cx.complete(record, data, None),
            Some((record, true)) => self.finish_response(cx, header, data, record),
        }
        true
    }

    #[inline(never)]
    fn finish_response(
        &self,
        cx: &mut Context,
        header: &[u8; HEADER],
        data: &[u8],
        record: Record,
    ) {
        cx.client.after_response(
            record,
            self.marks | Header::from_bytes(header).marks(),
            &cx.shared,
        );
        cx.complete(record, data, None);
    }

    #[inline(never)]
    fn take_expected_request(
        &mut self,
        cx: &mut Context,
        header: &[u8; HEADER],
        data: &[u8],
    ) -> bool {
        self.run_if_expected(cx, Header::from_bytes(header), data, Instant::NEVER)
            || self.take_request_with_deadline(cx, header, data)
    }

    #[inline(never)]
    fn take_request_with_deadline(
        &mut self,
        cx: &mut Context,
        header: &[u8; HEADER],
        data: &[u8],
    ) -> bool {
        let header = Header::from_bytes(header);
        let deadline = cx.server.untimed_deadline(header, &cx.shared);
        deadline.is_some_and(|deadline| {
            self.run_if_expected(cx, header.without_time_left(), data, deadline)
        })
    }

    #[inline(always)]
    fn run_if_expected(
        &mut self,
        cx: &mut Context,
        header: Header,
        data: &[u8],
        deadline: Instant,
    ) -> bool {
        let Some(ticket) = cx.server.on_expected_request(
            header,
            data.len(),
            self.source,
            self.marks,
            &mut cx.shared,
        ) else {
            return false;
        };
        let request = Request {
            ticket,
            request_type: header.request_type(),
            deadline,
        };
        self.run_handler(cx, request, Message::borrowed(data));
        true
    }

    #[inline(never)]
    fn take_unexpected(
        &mut self,
        cx: &mut Context,
        header: Header,
        data: &[u8],
        clock: &impl Clock,
    ) {
        if self.stamps_each_packet {
            cx.advance(clock.now());
        }
        let (source, marks) = (self.source, self.marks);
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
                Received::Whole(request)
                    if request.deadline == Instant::NEVER && cx.server.is_calm() =>
                {
                    self.run_handler(cx, request, Message::borrowed(data))
                }
                Received::Whole(request) => self.admit(cx, request, Some(data), clock),
                Received::Assembled(request) => self.admit(cx, request, None, clock),
            })
        };
        self.check(cx);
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
            Response::None => {}
            Response::Whole(call) => cx.complete(call, data, None),
            Response::Assembled(call) => {
                let mut buffer = cx.client.take_response(call);
                cx.complete(call, &[], Some(&mut Ok(Message::owned(&mut buffer))));
                buffer.into_iter().for_each(|buffer| cx.free(buffer));
            }
            Response::Failed(action) => cx.act(Some(action)),
        }
    }
}
