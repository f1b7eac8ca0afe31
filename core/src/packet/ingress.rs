//! From a received datagram to the half of the protocol that each of its packets is for.

use core::hint::cold_path;

use super::Datapath;
use super::expected::whole_message;
use crate::client::Response;
use crate::context::Context;
use crate::memory::Message;
use crate::server::{BEHIND, Received};
use crate::stats::DropReason;
use crate::time::{Clock, Instant};
use crate::transport::{RxPacket, Source, Transport};
use crate::wire::header::{Datagram, Header, Marks, next_in_batch};

/// A packet that may have waited this many nanoseconds in a host gives no congestion signal.
const LATE: u64 = 20_000;

/// The sender of a datagram, and what this host saw of it.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub(super) source: Source,
    pub(super) marks: Marks,
}

/// Where a datagram of the last `receive` came from, and its bytes.
#[inline(always)]
pub(super) fn open<'a>(datagram: &RxPacket, late: Marks) -> (Origin, &'a [u8]) {
    let mut marks = late;
    marks.set(Marks::CONGESTED, datagram.congested());
    let source = datagram.source();
    // SAFETY: the transport is released only after `take_in`, and what handlers and continuations
    // are lent cannot outlive them.
    (Origin { source, marks }, unsafe { datagram.bytes() })
}

impl<T: Transport> Datapath<T> {
    /// Receives one burst of datagrams, acts on it and sends the answers. Returns its length.
    /// The clock has been read since the burst arrived.
    #[inline(always)]
    pub(crate) fn receive(&mut self, cx: &mut Context, clock: &impl Clock) -> usize {
        self.release_rx();
        let count = self.transport.receive(&mut self.rx);
        if count == 0 {
            cx.advance(clock.now());
            self.drained = cx.now();
            return 0;
        }
        self.holds_rx = true;
        cx.advance(clock.now());
        let (arrived_after, count) = (self.drained, count.min(self.rx.len()));
        if count < self.rx.len() {
            self.drained = cx.now();
        }
        self.take_in(cx, count, arrived_after, clock);
        self.holds_rx = false;
        self.transport.release();
        count
    }

    /// Whether the answers that timers wait for may be next in the receive queue.
    pub(crate) fn is_behind(&self, cx: &Context, last_count: usize) -> bool {
        last_count == self.rx.len() && cx.now().since(self.drained) < cx.shared.timeouts.min_rto
    }

    #[inline(always)]
    pub(super) fn release_rx(&mut self) {
        if self.holds_rx {
            cold_path();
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
        // A lone packet's answer does not wait for the clock, unless the last one was slow.
        if let [datagram] = &self.rx[..count]
            && !datagram.congested()
            && let (origin, bytes) = open(datagram, late)
            && self.handlers.take_expected_datagram(cx, origin, bytes)
        {
            if !cx.shared.was_slow {
                cx.client.sending_untimed();
                return self.send(cx, clock);
            }
        } else {
            late = self.take_burst(cx, count, arrived_after, late, clock);
        }
        self.send_part(cx, arrived_after, late, clock);
    }

    /// Takes in `count` datagrams, and returns the marks of the last ones, whose answers are unsent.
    #[inline(never)]
    fn take_burst(
        &mut self,
        cx: &mut Context,
        count: usize,
        arrived_after: Instant,
        mut late: Marks,
        clock: &impl Clock,
    ) -> Marks {
        if cx.server.has_many_sessions() {
            self.prefetch(cx, count);
        }
        let (mut next, mut packets) = (0, 0);
        while next < count {
            if packets >= self.tx_batch {
                late = self.send_part(cx, arrived_after, late, clock);
                packets = 0;
            }
            let (origin, bytes) = open(&self.rx[next], late);
            let (mut datagrams, mut taken) = (0, 0);
            if self.may_expect(origin) && whole_message(bytes).is_some() {
                let end = count.min(next + self.tx_batch - packets);
                datagrams = self
                    .handlers
                    .take_expected_datagrams(cx, &self.rx[next..end], late);
                taken = datagrams;
            }
            if datagrams == 0 {
                (datagrams, taken) = (1, self.take_datagram(cx, origin, bytes, clock));
            }
            next += datagrams;
            packets += taken;
        }
        late
    }

    /// Whether packets may take the short path, which reads no clock and heeds no congestion mark.
    #[inline(always)]
    fn may_expect(&self, origin: Origin) -> bool {
        !origin.marks.contains(Marks::CONGESTED) && !self.stamps_each_packet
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
        cx.advance_before_sending(clock.now());
        self.note_time(cx, arrived_after, late);
        self.send(cx, clock);
        if cx.now().since(arrived_after) > LATE {
            Marks::LATE
        } else {
            late
        }
    }

    /// Follows a reading of the clock after some packets have been handled. If that has made their
    /// answers late, and they were not known to be `late` already, it marks them.
    #[inline(always)]
    fn note_time(&mut self, cx: &mut Context, arrived_after: Instant, late: Marks) {
        cx.shared.was_slow = false;
        if cx.now().0 - arrived_after.0 > LATE {
            cold_path();
            cx.shared.was_slow = true;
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
        origin: Origin,
        bytes: &[u8],
        clock: &impl Clock,
    ) -> usize {
        let Origin { source, marks } = origin;
        let mut batch = match Datagram::parse(bytes) {
            Ok(Datagram::Batch(batch)) => batch,
            Ok(Datagram::Single(header, data)) => {
                let is_part = self.may_expect(origin)
                    && !header.is_for_client()
                    && cx
                        .server
                        .on_expected_part(header, data, source, marks, &mut cx.shared);
                if !is_part {
                    self.take_unexpected(cx, origin, header, data, clock);
                }
                return 1;
            }
            Err(malformed) => {
                cx.shared.stats.drops.add(malformed.into(), 1);
                return 1;
            }
        };
        let mut count = 0;
        loop {
            if self.may_expect(origin) {
                count += self.handlers.take_expected_in_batch(cx, origin, &mut batch);
            }
            let Some((header, data)) = next_in_batch(&mut batch) else {
                break;
            };
            self.take_unexpected(cx, origin, Header::from_bytes(header), data, clock);
            count += 1;
        }
        if !batch.is_empty() {
            cx.shared.stats.drops.add(DropReason::BadLength, 1);
        }
        count
    }

    #[inline(never)]
    fn take_unexpected(
        &mut self,
        cx: &mut Context,
        Origin { source, marks }: Origin,
        header: Header,
        data: &[u8],
        clock: &impl Clock,
    ) {
        if self.stamps_each_packet {
            cx.advance(clock.now());
        }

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
