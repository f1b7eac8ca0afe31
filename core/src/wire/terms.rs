//! What two endpoints agree on at connect time.

use static_assertions::const_assert_eq;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::header::{HEADER, REQUEST_MASK};
use super::refusal::Refusal;

/// The largest request or response: 8 MiB.
pub const MAX_MESSAGE: usize = 8 << 20;
/// With this much data in a packet, the largest message needs no more than 2^14 packet numbers.
pub(crate) const MIN_PACKET_DATA: usize = 512;
pub(crate) const MIN_PACKET: usize = MIN_PACKET_DATA + HEADER;
pub(crate) const MAX_PACKET: usize = 65_507;
pub(crate) const MAX_CREDITS: usize = 4096;
/// Sets of slots are kept in one `u64`.
pub(crate) const MAX_SLOTS: usize = 64;

bitflags::bitflags! {
    /// Additions to the paper's protocol. A session uses those that both of its ends allow.
    ///
    /// With none allowed, an endpoint speaks exactly the C++ library's protocol. With any, it
    /// also agrees on MTU, credits, slots and message size, and starts at a random request number.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Extensions: u32 {
        /// Error, cancel, release and "still working" packets, marks, and deadlines that reach the
        /// handler.
        const CONTROL = 1;
        /// Failure detection between the two processes' managers.
        const HEARTBEATS = 2;
        /// Out-of-order receipt, selective and fast retransmission, and a timeout that follows
        /// the round-trip time. Needs `CONTROL`.
        const SELECTIVE = 4;
        /// One credit return or request-for-response for a run of packets. Needs `SELECTIVE`.
        const CUMULATIVE = 8;
        /// ECN marks are echoed, if the client's congestion control uses them. Needs `CONTROL`.
        const ECN = 16;
        /// Small packets that are queued together share a datagram.
        const PACKING = 32;
    }
}

impl Extensions {
    /// Leaves out each extension whose prerequisite is missing.
    pub(crate) fn usable(mut self) -> Self {
        if !self.contains(Self::CONTROL) {
            self -= Self::SELECTIVE | Self::ECN;
        }
        if !self.contains(Self::SELECTIVE) {
            self -= Self::CUMULATIVE;
        }
        self
    }
}

/// The newest version of the extended protocol. Peers use the lower of their two.
pub(crate) const VERSION: u16 = 2;

/// The settings of one session: a client's offer, or what both sides then use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    /// 0 on a classic session.
    pub(crate) version: u16,
    pub(crate) extensions: Extensions,
    /// The size of a full packet, header included.
    pub(crate) packet: u32,
    pub(crate) credits: u32,
    pub(crate) slots: u32,
    pub(crate) max_message: u32,
    /// The first request number of slot 0.
    pub(crate) first_request: u64,
}

impl Terms {
    /// The lower of each setting, with the request numbers of `client`.
    pub(crate) fn agree(client: &Self, server: &Self) -> Result<Self, Refusal> {
        let packet = client.packet.min(server.packet);
        if (packet as usize) < MIN_PACKET {
            return Err(Refusal::Mtu);
        }
        Ok(Self {
            version: client.version.min(server.version),
            extensions: (client.extensions & server.extensions).usable(),
            packet,
            credits: client.credits.min(server.credits),
            slots: client.slots.min(server.slots),
            max_message: client.max_message.min(server.max_message),
            first_request: client.first_request,
        })
    }
}

/// [`Terms`] on the wire.
#[derive(Clone, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct TermsBlock {
    magic: [u8; 8],
    version: U16,
    slots: U16,
    credits: U32,
    extensions: U32,
    packet: U32,
    max_message: U32,
    reserved: [u8; 4],
    first_request: U64,
    /// The sender's random identity, which changes when it restarts.
    pub(super) process: U64,
    spare: [u8; 16],
}
const_assert_eq!(size_of::<TermsBlock>(), 64);

impl TermsBlock {
    pub(super) const OFFER: [u8; 8] = *b"\0eRPC-x?";
    pub(super) const ANSWER: [u8; 8] = *b"\0eRPC-x!";

    pub(super) fn new(magic: [u8; 8], terms: &Terms) -> Self {
        Self {
            magic,
            version: terms.version.into(),
            slots: (terms.slots as u16).into(),
            credits: terms.credits.into(),
            extensions: terms.extensions.bits().into(),
            packet: terms.packet.into(),
            max_message: terms.max_message.into(),
            reserved: [0; 4],
            first_request: terms.first_request.into(),
            process: 0.into(),
            spare: [0; 16],
        }
    }

    /// The terms, if the block has this `magic`, each brought into the range that we can run.
    /// A newer peer may ask for more than that, and gets our most.
    pub(super) fn read(&self, magic: [u8; 8]) -> Option<Terms> {
        (self.magic == magic).then(|| Terms {
            version: self.version.get().max(1),
            extensions: Extensions::from_bits_truncate(self.extensions.get()),
            packet: self.packet.get().min(MAX_PACKET as u32),
            credits: self.credits.get().clamp(1, MAX_CREDITS as u32),
            slots: 1
                << u32::from(self.slots.get())
                    .clamp(1, MAX_SLOTS as u32)
                    .ilog2(),
            max_message: self.max_message.get().min(MAX_MESSAGE as u32),
            first_request: self.first_request.get() & REQUEST_MASK & !(MAX_SLOTS as u64 - 1),
        })
    }
}
