//! The short path of ingress: whole messages that are just what their slots expect.
//!
//! Each loop has the path inlined, and stops at the first packet of any other kind.

use core::hint::cold_path;

use super::handlers::Handlers;
use super::ingress::{Origin, open};
use crate::client::Record;
use crate::context::Context;
use crate::memory::Message;
use crate::reply::Reply;
use crate::time::Instant;
use crate::transport::RxPacket;
use crate::wire::header::{HEADER, Header, Marks};

/// The header and data of a datagram whose size field is the length of its data.
#[inline(always)]
pub(super) fn whole_message(datagram: &[u8]) -> Option<(&[u8; HEADER], &[u8])> {
    let (header, data) = datagram.split_first_chunk()?;
    let parsed = Header::from_bytes(header);
    (parsed.size() as usize == data.len()).then_some((header, data))
}

impl Handlers {
    /// Takes in `datagrams` of the last `receive` from the front, and returns how many.
    #[inline(never)]
    pub(super) fn take_expected_datagrams(
        &mut self,
        cx: &mut Context,
        datagrams: &[RxPacket],
        late: Marks,
    ) -> usize {
        let mut rest = datagrams;
        while let [datagram, after @ ..] = rest
            && !datagram.congested()
            && let (origin, bytes) = open(datagram, late)
            && self.take_expected_datagram(cx, origin, bytes)
        {
            rest = after;
        }
        datagrams.len() - rest.len()
    }

    /// Says whether the datagram was one expected packet, which has been taken in.
    #[inline(always)]
    pub(super) fn take_expected_datagram(
        &mut self,
        cx: &mut Context,
        origin: Origin,
        bytes: &[u8],
    ) -> bool {
        whole_message(bytes)
            .is_some_and(|(header, data)| self.take_expected(cx, origin, header, data))
    }

    /// Takes in packets from the front of `batch`, and returns how many.
    #[inline(never)]
    pub(super) fn take_expected_in_batch(
        &mut self,
        cx: &mut Context,
        origin: Origin,
        batch: &mut &[u8],
    ) -> usize {
        let (mut rest, mut count) = (*batch, 0);
        // The size field of a packet without data is no length, but such a packet is never expected.
        while let Some((header, after)) = rest.split_first_chunk()
            && let Some((data, after)) =
                after.split_at_checked(Header::from_bytes(header).size() as usize)
            && self.take_expected(cx, origin, header, data)
        {
            (rest, count) = (after, count + 1);
        }
        *batch = rest;
        count
    }

    #[inline(always)]
    fn take_expected(
        &mut self,
        cx: &mut Context,
        origin: Origin,
        bytes: &[u8; HEADER],
        data: &[u8],
    ) -> bool {
        let header = Header::from_bytes(bytes);
        if header.is_for_client() {
            match cx
                .client
                .on_expected_response(header, data.len(), origin.source, &cx.shared)
            {
                None => return false,
                Some((record, false)) => cx.complete(record, data, None),
                Some((record, true)) => finish_response(cx, origin.marks, bytes, data, record),
            }
        } else if !self.run_if_expected::<false>(cx, origin, header, data, Instant::NEVER) {
            cold_path();
            if !self.take_less_common_request(cx, origin, bytes, data) {
                return false;
            }
        }
        self.check(cx);
        true
    }

    /// Takes in a request that states a deadline, or whose slot has a response to give up.
    #[inline(never)]
    fn take_less_common_request(
        &mut self,
        cx: &mut Context,
        origin: Origin,
        header: &[u8; HEADER],
        data: &[u8],
    ) -> bool {
        let header = Header::from_bytes(header);
        let (header, deadline) = match header.time_left() {
            None => (header, Some(Instant::NEVER)),
            Some(_) => (
                header.without_time_left(),
                cx.server.untimed_deadline(header, &cx.shared),
            ),
        };
        deadline.is_some_and(|deadline| {
            self.run_if_expected::<true>(cx, origin, header, data, deadline)
        })
    }

    #[inline(always)]
    fn run_if_expected<const RELEASES: bool>(
        &mut self,
        cx: &mut Context,
        Origin { source, marks }: Origin,
        header: Header,
        data: &[u8],
        deadline: Instant,
    ) -> bool {
        let request = cx.server.on_expected_request::<RELEASES>(
            header,
            data.len(),
            source,
            marks,
            &mut cx.shared,
        );
        let Some(request) = request else {
            return false;
        };
        // SAFETY: the server has only just made the shortcut.
        let reply = unsafe { Reply::with_shortcut(cx, request, deadline) };
        self.call(header.request_type(), Message::borrowed(data), reply);
        true
    }
}

#[inline(never)]
fn finish_response(
    cx: &mut Context,
    marks: Marks,
    header: &[u8; HEADER],
    data: &[u8],
    record: Record,
) {
    let marks = marks | Header::from_bytes(header).marks();
    cx.client.after_response(record, marks, &cx.shared);
    cx.complete(record, data, None);
}
