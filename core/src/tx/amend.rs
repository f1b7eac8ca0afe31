//! Changes to packets that are already in the batch.

use core::slice;

use super::{TxBatch, segment};
use crate::transport::{RouteId, TxPacket};
use crate::wire::header::{Datagram, HEADER, Header, Marks, next_in_batch};

/// Where each packet of a datagram's `head` starts and ends.
fn packet_bounds(head: &[u8]) -> impl Iterator<Item = (usize, usize)> {
    let (mut rest, mut single) = match Datagram::parse(head) {
        Ok(Datagram::Batch(batch)) => (batch, None),
        _ => (&[][..], Some((0, head.len()))),
    };
    core::iter::from_fn(move || {
        let start = head.len() - rest.len();
        single
            .take()
            .or_else(|| next_in_batch(&mut rest).map(|_| (start, head.len() - rest.len())))
    })
}

/// # Safety
///
/// The datagram is in the batch, and nothing else refers to its head during `'a`.
unsafe fn head_of<'a>(datagram: &TxPacket) -> &'a mut [u8] {
    // SAFETY: a head is in the arena or in header room that the library holds alone, and is valid
    // until the round ends.
    unsafe { slice::from_raw_parts_mut(datagram.head.start.cast_mut(), datagram.head.len()) }
}

impl TxBatch {
    /// Marks every answer in the batch as having waited in this host.
    #[cold]
    pub(crate) fn mark_late(&mut self) {
        self.close_datagram();
        for datagram in self.datagrams[..self.len.into()]
            .iter()
            .filter(|datagram| datagram.markable)
        {
            // SAFETY: the batch is borrowed mutably.
            let head = unsafe { head_of(datagram) };
            let is_batch = matches!(Datagram::parse(head), Ok(Datagram::Batch(_)));
            let mut rest = &mut head[if is_batch { HEADER } else { 0 }..];
            while let Some(bytes) = rest.first_chunk_mut() {
                Header::from_bytes(bytes)
                    .with_marks(Marks::LATE)
                    .write(bytes);
                match next_in_batch(&mut &*rest).filter(|_| is_batch) {
                    Some((_, data)) => {
                        let len = HEADER + data.len();
                        rest = &mut rest[len..];
                    }
                    None => break,
                }
            }
        }
    }

    /// Takes out the copied packet on `route` whose header `is_meant`, unless the transport has been
    /// offered it. Says whether it did.
    #[cold]
    pub(crate) fn withdraw(&mut self, route: RouteId, is_meant: impl Fn(Header) -> bool) -> bool {
        // It has no room while it holds packets that the transport has refused.
        if self.end == 0 {
            return false;
        }
        self.close_datagram();
        for index in (0..usize::from(self.len)).rev() {
            let datagram = &mut self.datagrams[index];
            if datagram.route != route || !self.arena.holds(datagram) {
                continue;
            }
            // SAFETY: the batch is borrowed mutably.
            let head = unsafe { head_of(datagram) };
            let is_it = |&(start, _): &(usize, usize)| {
                head[start..]
                    .first_chunk()
                    .is_some_and(|bytes| is_meant(Header::from_bytes(bytes)))
            };
            let Some((start, end)) = packet_bounds(head).find(is_it) else {
                continue;
            };
            let len = head.len() - (end - start);
            head.copy_within(end.., start);
            match head.first_chunk_mut().filter(|_| len > HEADER) {
                Some(bytes) => {
                    Header::batch(len - HEADER).write(bytes);
                    datagram.head = segment(datagram.head.start, len, None);
                }
                None => {
                    self.datagrams
                        .copy_within(index + 1..self.len.into(), index);
                    self.len -= 1;
                }
            }
            if self.is_empty() {
                self.clear();
            }
            return true;
        }
        false
    }
}
