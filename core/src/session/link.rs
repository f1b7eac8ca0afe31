//! What the data path needs to know about a session's peer.

use crate::stats::{DropReason, SessionStats};
use crate::transport::{Route, RouteId, Source};
use crate::wire::header::{HEADER, Header, RequestNum};
use crate::wire::management::NO_SESSION;
use crate::wire::terms::{Extensions, MIN_PACKET_DATA, Terms};

/// Messages up to this size are always copied: a NIC would inline them anyway.
const ALWAYS_COPIED: u32 = 128;
/// A server is told at once that it may free a response of this size. It asks about smaller ones,
/// if the slot's next request is long in coming.
pub(crate) const RELEASE_FROM: usize = 16 << 10;

/// The fields that every packet needs come first.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(crate) struct Link {
    source: Source,
    source_mask: u64,
    /// Equal between links whose packets may share a datagram.
    pub(crate) packing_key: u64,
    pub(crate) route: RouteId,
    /// Messages shorter than this are copied into the batch.
    short_below: u16,
    /// The largest message that is allowed and has only one packet.
    max_single: u16,
    /// The largest of those that is below [`RELEASE_FROM`].
    max_small: u16,
    /// The size that a shared datagram may grow to; 0 without packing.
    pub(crate) packing_limit: u16,
    /// The peer's session number.
    pub(crate) remote: u16,
    pub(crate) data_per_packet: u16,
    pub(crate) ecn: bool,
    pub(crate) control: bool,
    pub(crate) terms: Terms,
}

impl Link {
    pub(super) fn new(route: Route, remote: u16, terms: Terms, packing_limit: usize) -> Self {
        let packs = terms.extensions.contains(Extensions::PACKING);
        let packing_limit = if packs {
            terms.packet.min(packing_limit as u32)
        } else {
            0
        };
        let ecn = terms.extensions.contains(Extensions::ECN);
        let control = terms.extensions.contains(Extensions::CONTROL);
        let kind = packing_limit << 2 | u32::from(ecn) << 1 | u32::from(control);
        let max_single = terms.max_message.min(terms.packet - HEADER as u32);
        let short_below = (packing_limit / 3).clamp(ALWAYS_COPIED + 1, MIN_PACKET_DATA as u32);
        Self {
            source: route.source,
            source_mask: route.source_mask,
            packing_key: u64::from(route.id.0) << 32 | u64::from(kind),
            route: route.id,
            short_below: short_below.min(max_single + 1) as u16,
            max_single: max_single as u16,
            max_small: max_single.min(RELEASE_FROM as u32 - 1) as u16,
            packing_limit: packing_limit as u16,
            remote,
            data_per_packet: (terms.packet - HEADER as u32) as u16,
            control,
            ecn,
            terms,
        }
    }

    /// The link of a session that is connecting. Nothing is sent on it.
    pub(super) fn unconnected(terms: Terms) -> Self {
        Self::new(Route::new(RouteId(0), Source(0), 0), NO_SESSION, terms, 0)
    }

    /// Whether a packet from `source` came from the peer.
    #[inline]
    pub(crate) fn is_from(&self, source: Source) -> bool {
        (self.source.0 ^ source.0) & self.source_mask == 0
    }

    #[inline]
    pub(crate) fn has(&self, extension: Extensions) -> bool {
        self.terms.extensions.contains(extension)
    }

    #[inline]
    pub(crate) fn is_classic(&self) -> bool {
        self.terms.version == 0
    }

    /// Whether the server may tell the client to wait, and later remind it.
    #[inline]
    pub(crate) fn has_reminders(&self) -> bool {
        self.control && self.terms.version >= 2
    }

    /// The first request number of slot `index`.
    pub(crate) fn first_request(&self, index: usize) -> RequestNum {
        RequestNum::new(self.terms.first_request + index as u64)
    }

    /// Whether a message of `size` bytes is allowed, and is copied into the batch whole.
    #[inline]
    pub(crate) fn is_short(&self, size: usize) -> bool {
        size < self.short_below.into()
    }

    /// Whether a message of `size` bytes is allowed, and has only one packet.
    #[inline]
    pub(crate) fn is_single(&self, size: usize) -> bool {
        size <= self.max_single.into()
    }

    /// Whether a response of `size` bytes [is single](Self::is_single), and needs no release.
    #[inline]
    pub(crate) fn is_small(&self, size: usize) -> bool {
        size <= self.max_small.into()
    }

    /// How many packets a message of `size` bytes has.
    #[inline]
    pub(crate) fn packets(&self, size: u32) -> u32 {
        if size <= self.data_per_packet.into() {
            1
        } else {
            size.div_ceil(self.data_per_packet.into())
        }
    }

    /// Where packet `index` lies in a message of `size` bytes, if `len` is right for it.
    #[inline]
    pub(crate) fn offset(&self, size: u32, index: u32, len: usize) -> Result<usize, DropReason> {
        let offset = index as usize * self.data_per_packet as usize;
        let left = (size as usize)
            .checked_sub(offset)
            .filter(|&left| left != 0 || index == 0);
        match left {
            Some(left) if len == left.min(self.data_per_packet as usize) => Ok(offset),
            _ => Err(DropReason::BadLength),
        }
    }

    /// Refuses a packet that uses an extension which this session lacks.
    #[inline]
    pub(crate) fn admits(&self, header: Header) -> Result<(), DropReason> {
        if header.is_base() || self.control {
            Ok(())
        } else {
            Err(DropReason::BadMagic)
        }
    }

    pub(crate) fn stats(&self, calls: u64) -> SessionStats {
        SessionStats {
            extensions: self.terms.extensions,
            mtu: self.terms.packet as usize,
            credits: self.terms.credits as usize,
            slots: self.terms.slots as usize,
            max_message: self.terms.max_message as usize,
            calls,
            retransmits: 0,
            in_flight: 0,
            backlog: 0,
            rtt: None,
            rate: None,
        }
    }
}

/// Why a packet for request `seen` is of no use to a slot that is at `current`.
pub(crate) fn wrong_request(seen: RequestNum, current: RequestNum) -> DropReason {
    if seen.is_after(current) {
        DropReason::OutOfSequence
    } else {
        DropReason::Duplicate
    }
}
