//! The bounded queues that make a transport refuse packets, and a record of what it has refused.

use std::collections::VecDeque;
use std::rc::Rc;

use erpc_net_core::transport::TxPacket;

use crate::{Datagram, Link};

/// A NIC's transmit queue, which drains at the speed of its link.
pub(crate) struct TxQueue {
    capacity: usize,
    picos_per_byte: u64,
    /// When each packet will have left, in picoseconds.
    departures: VecDeque<u64>,
}

impl TxQueue {
    pub(crate) fn new(capacity: usize, link: Link) -> Self {
        assert!(capacity != 0, "a transmit queue must hold a packet");
        Self {
            capacity,
            picos_per_byte: link.picos_per_byte(),
            departures: VecDeque::new(),
        }
    }

    /// If the queue is full at `now`, the time at which it will have room.
    pub(crate) fn full_until(&mut self, now: u64) -> Option<u64> {
        while self
            .departures
            .pop_front_if(|at| *at <= now * 1000)
            .is_some()
        {}
        (self.departures.len() >= self.capacity).then(|| self.departures[0].div_ceil(1000))
    }

    pub(crate) fn push(&mut self, now: u64, datagram: &Datagram) {
        let start = self.departures.back().map_or(0, |&at| at).max(now * 1000);
        self.departures
            .push_back(start + datagram.wire_size() * self.picos_per_byte);
    }
}

/// Counts the datagrams that are on their way to one peer, or wait in its receive queue.
#[derive(Default)]
pub(crate) struct RouteQueue(Rc<()>);

impl RouteQueue {
    pub(crate) fn len(&self) -> usize {
        Rc::strong_count(&self.0) - 1
    }

    pub(crate) fn push(&self, datagram: Datagram) -> Queued {
        Queued {
            datagram,
            _place: Some(self.0.clone()),
        }
    }
}

/// A datagram, which keeps its place in its [`RouteQueue`] until it is read or lost.
pub(crate) struct Queued {
    pub(crate) datagram: Datagram,
    _place: Option<Rc<()>>,
}

impl From<Datagram> for Queued {
    fn from(datagram: Datagram) -> Self {
        Self {
            datagram,
            _place: None,
        }
    }
}

/// A datagram's length and the start of its first header. The header's last byte is left out,
/// since an answer may gain marks there while it waits.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Fingerprint(usize, Option<[u8; 13]>);

impl Fingerprint {
    /// # Safety
    ///
    /// The packet's head is readable.
    pub(crate) unsafe fn of(packet: &TxPacket) -> Self {
        // SAFETY: the caller says that it is readable.
        let head = unsafe { packet.head.bytes() };
        Self(packet.size(), head.first_chunk().copied())
    }
}

/// The datagrams that were refused on one route, which must be the next to be taken on it.
#[derive(Default)]
pub(crate) struct Refused {
    waiting: VecDeque<Fingerprint>,
    /// How many the current `transmit` has refused.
    seen: usize,
}

impl Refused {
    pub(crate) fn len(&self) -> usize {
        self.waiting.len()
    }

    /// Starts on the datagrams that one `transmit` refuses.
    pub(crate) fn rewind(&mut self) {
        self.seen = 0;
    }

    /// Notes a refusal, unless the datagram has been refused before.
    pub(crate) fn refuse(&mut self, datagram: impl FnOnce() -> Fingerprint) {
        self.seen += 1;
        if self.seen > self.waiting.len() {
            self.waiting.push_back(datagram());
        }
    }

    /// Notes that a datagram was taken, and returns how many it has overtaken.
    pub(crate) fn take(&mut self, datagram: Fingerprint) -> usize {
        let mut overtaken = 0;
        while self
            .waiting
            .pop_front()
            .is_some_and(|first| first != datagram)
        {
            overtaken += 1;
        }
        overtaken
    }
}
