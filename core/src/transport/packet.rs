//! Descriptors of packets on their way to and from a transport.

use core::ptr::NonNull;

use super::{RouteId, Source};

/// A device's handle on registered memory: in verbs, the local key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryKey(pub u32);

/// Contiguous bytes of an outgoing packet.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub(crate) start: *const u8,
    pub(crate) len: u32,
    pub(crate) key: Option<MemoryKey>,
}

impl Segment {
    /// No bytes.
    pub const EMPTY: Self = Self::new(&[], None);

    /// Describes `bytes`, which lie in the region registered under `key`, if there is one.
    #[inline]
    pub const fn new(bytes: &[u8], key: Option<MemoryKey>) -> Self {
        Self {
            start: bytes.as_ptr(),
            len: bytes.len() as u32,
            key,
        }
    }

    /// The address of the first byte.
    #[inline]
    pub const fn as_ptr(&self) -> *const u8 {
        self.start
    }

    /// The number of bytes.
    #[inline]
    pub const fn len(&self) -> usize {
        self.len as usize
    }

    /// Whether there are no bytes.
    #[inline]
    pub const fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The key under which a device may read the bytes after `transmit` has returned.
    /// Without one, the transport must send or copy them during the call.
    #[inline]
    pub const fn key(&self) -> Option<MemoryKey> {
        self.key
    }

    /// The bytes.
    ///
    /// # Safety
    ///
    /// They must be readable for the borrow, as they are inside the `transmit` given them.
    #[inline]
    pub const unsafe fn bytes(&self) -> &[u8] {
        // SAFETY: `start` and `len` came from one slice, which the caller says is still there.
        unsafe { core::slice::from_raw_parts(self.start, self.len as usize) }
    }

    /// Copies the bytes to `to`. A header or a small message takes a few moves, where a call to
    /// `memcpy` would cost more than they.
    ///
    /// # Safety
    ///
    /// The bytes are readable, and `to` has room for them and does not overlap them.
    #[inline(always)]
    pub unsafe fn copy_to(&self, to: *mut u8) {
        let (from, len) = (self.start, self.len());
        // SAFETY: each arm moves the first and the last `n` bytes of at least `n` and at most `2 * n`.
        unsafe {
            let ends = |n: usize| {
                from.copy_to_nonoverlapping(to, n);
                from.add(len - n).copy_to_nonoverlapping(to.add(len - n), n);
            };
            match len {
                32..=64 => ends(32),
                16..32 => ends(16),
                8..16 => ends(8),
                _ => from.copy_to_nonoverlapping(to, len),
            }
        }
    }
}

/// An outgoing packet: the bytes of `head`, then those of `body`.
///
/// A message's first packet is all `head`, so a NIC fetches it with one DMA. A later packet has
/// its header in `head` and its data in `body` (paper §4.2.1).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct TxPacket {
    /// Never empty.
    pub head: Segment,
    /// Often empty.
    pub body: Segment,
    /// Where it goes.
    pub route: RouteId,
    /// Whether to mark it ECN-capable, ECT(0), on a transport that can.
    pub ecn_capable: bool,
    /// Whether the peer understands marks on answers.
    pub(crate) markable: bool,
}

impl TxPacket {
    /// A packet that is not ECN-capable.
    #[inline]
    pub const fn new(route: RouteId, head: Segment, body: Segment) -> Self {
        Self {
            head,
            body,
            route,
            ecn_capable: false,
            markable: false,
        }
    }

    /// The length of the whole packet.
    #[inline]
    pub const fn size(&self) -> usize {
        self.head.len() + self.body.len()
    }
}

/// A received packet, in memory that its transport owns.
#[derive(Clone, Copy, Debug)]
pub struct RxPacket {
    start: NonNull<u8>,
    len: u32,
    congested: bool,
    source: Source,
}

impl RxPacket {
    /// A placeholder to fill an array with.
    pub const EMPTY: Self = Self::new(&[], Source(0), false);

    /// Describes `bytes`: exactly the packet, with no link-layer padding. `congested` says that
    /// it arrived with ECN's congestion-experienced mark.
    #[inline]
    pub const fn new(bytes: &[u8], source: Source, congested: bool) -> Self {
        Self {
            start: NonNull::from_ref(bytes).cast(),
            len: bytes.len() as u32,
            congested,
            source,
        }
    }

    /// Who sent it.
    #[inline]
    pub const fn source(&self) -> Source {
        self.source
    }

    /// Whether a switch marked it as having met congestion.
    #[inline]
    pub const fn congested(&self) -> bool {
        self.congested
    }

    /// The packet.
    ///
    /// # Safety
    ///
    /// The transport that produced it must not be released or dropped during `'a`.
    #[inline]
    pub const unsafe fn bytes<'a>(&self) -> &'a [u8] {
        // SAFETY: `start` and `len` came from one slice, which the transport keeps unchanged
        // until it is released.
        unsafe { core::slice::from_raw_parts(self.start.as_ptr(), self.len as usize) }
    }
}
