//! The 14-byte header of a data-path packet, and how packets share a datagram.

use static_assertions::const_assert_eq;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The length of a header.
pub(crate) const HEADER: usize = 14;
/// What follows a classic credit return or request-for-response.
pub(crate) const PADDING: [u8; 8] = [0; 8];
/// Request numbers count modulo 2^44.
pub(crate) const REQUEST_MASK: u64 = (1 << 44) - 1;
/// Packet numbers count modulo 2^14.
pub(crate) const PACKET_MASK: u32 = (1 << 14) - 1;
/// The request type that no call may use.
pub(crate) const RESERVED_TYPE: u8 = 255;
/// The most packets that one credit return or request-for-response covers.
pub(crate) const MAX_RUN: u32 = 64;

const MAGIC_BATCH: u64 = 8;
const MAGIC_DEADLINE: u64 = 9;
const MAGIC_CONTROL: u64 = 10;
const MAGIC_BASE: u64 = 11;
/// The low two bits of magics 13 to 15 are [`Marks`].
const MAGIC_MARKED: u64 = 12;

/// Why bytes are no packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Malformed {
    Length,
    Magic,
}

/// A request number. It is kept as the sequence word of its request's first packet, so that one
/// comparison checks a header's number, kind, packet and magic, and so that it wraps by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RequestNum(u64);

impl RequestNum {
    /// The low 44 bits of `number`.
    #[inline]
    pub(crate) fn new(number: u64) -> Self {
        Self(number << 20 | MAGIC_BASE)
    }

    /// The slot's next number, in a session of `slots` slots.
    #[inline]
    pub(crate) fn next(self, slots: usize) -> Self {
        Self(self.0.wrapping_add((slots as u64) << 20))
    }

    /// The slot's previous number.
    pub(crate) fn previous(self, slots: usize) -> Self {
        Self(self.0.wrapping_sub((slots as u64) << 20))
    }

    /// The slot of this number, in a session of `slots` slots.
    #[inline]
    pub(crate) fn slot(self, slots: usize) -> usize {
        (self.0 as u32 >> 20) as usize & slots.wrapping_sub(1)
    }

    /// Whether this lies in the half of all numbers that follows `other`.
    pub(crate) fn is_after(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0).cast_signed() > 0
    }

    /// A value that differs between numbers, and is never zero.
    pub(crate) fn to_bits(self) -> u64 {
        self.0
    }
}

/// What the size field of a [`Kind::Working`] packet says. Before version 2 it is always the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    /// The server has the whole request, and its handler has not answered yet.
    Handling = 0,
    /// The request must wait for memory. The server has kept none of it.
    NoMemory = 1,
    /// The server has news: the client should ask again, or release a call that is over.
    Reminder = 2,
}

/// What a packet is. The first four are the paper's (§5.1); the rest are extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Request = 0,
    Rfr = 1,
    CreditReturn = 2,
    Response = 3,
    /// The client gave up on the call.
    Cancel = 4,
    /// The client has the whole response, so the server may free it.
    Release = 5,
    /// The server has no answer to give now; the size field holds a [`Status`].
    Working = 6,
    /// The call failed; the size field holds the fault.
    Error = 7,
}

bitflags::bitflags! {
    /// What a server says about the packet that it is answering.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Marks: u8 {
        /// It arrived with ECN's congestion-experienced mark.
        const CONGESTED = 1;
        /// It waited in the host, so the round trip says nothing about the network.
        const LATE = 2;
    }
}

/// A header, as it lies on the wire.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Layout {
    message: U32,
    session: U16,
    sequence: U64,
}
const_assert_eq!(size_of::<Layout>(), HEADER);
const_assert_eq!(core::mem::offset_of!(Layout, session), 4);
const_assert_eq!(core::mem::offset_of!(Layout, sequence), 6);

/// A header, as it is kept in registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// From bit 0: request type (8), message size (24).
    message: u32,
    session: u16,
    /// From bit 0: magic (4), kind (2), packet number (14), request number (44). On the wire the
    /// magic comes last.
    sequence: u64,
}

impl Header {
    /// The header at the front of `bytes`, and what follows it.
    #[inline(always)]
    fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (header, rest) = bytes.split_first_chunk()?;
        Some((Self::from_bytes(header), rest))
    }

    #[inline(always)]
    pub(crate) fn from_bytes(bytes: &[u8; HEADER]) -> Self {
        let layout: &Layout = zerocopy::transmute_ref!(bytes);
        Self {
            message: layout.message.get(),
            session: layout.session.get(),
            sequence: layout.sequence.get().rotate_left(4),
        }
    }

    /// Writes field by field. Put together on the stack first, it would stall the loads that copy it.
    #[inline(always)]
    pub(crate) fn write(self, bytes: &mut [u8; HEADER]) {
        let layout: &mut Layout = zerocopy::transmute_mut!(bytes);
        layout.message.set(self.message);
        layout.session.set(self.session);
        layout.sequence.set(self.sequence.rotate_right(4));
    }

    /// Packet 0 of a call, with a size of 0.
    #[inline]
    pub(crate) fn new(kind: Kind, session: u16, request_type: u8, request: RequestNum) -> Self {
        let kind = kind as u64;
        let magic = if kind < 4 { MAGIC_BASE } else { MAGIC_CONTROL };
        Self {
            message: request_type.into(),
            session,
            sequence: request.0 ^ (MAGIC_BASE ^ magic | (kind & 3) << 4),
        }
    }

    /// The header in front of `len` bytes of packets that share a datagram.
    #[inline]
    pub(crate) fn batch(len: usize) -> Self {
        Self {
            message: (len as u32) << 8,
            session: 0,
            sequence: MAGIC_BATCH,
        }
    }

    #[inline]
    pub(crate) fn with_size(mut self, size: u32) -> Self {
        self.message = self.message & 0xff | size << 8;
        self
    }

    #[inline]
    pub(crate) fn with_packet(mut self, packet: u32) -> Self {
        let field = u64::from(packet & PACKET_MASK) << 6;
        self.sequence = self.sequence & !0xf_ffc0 | field;
        self
    }

    #[inline]
    fn with_magic(mut self, magic: u64) -> Self {
        self.sequence = self.sequence & !15 | magic;
        self
    }

    /// Adds `marks` to a credit return or response. Other packets carry none.
    #[inline]
    pub(crate) fn with_marks(self, marks: Marks) -> Self {
        if marks.is_empty() || self.magic() < MAGIC_BASE || !self.is_for_client() {
            return self;
        }
        self.with_magic(MAGIC_MARKED | u64::from((self.marks() | marks).bits()))
    }

    /// Puts the time left into a request's first packet, whose packet number is known to be 0.
    ///
    /// The field holds microseconds with 10 significant bits, rounded down.
    #[inline]
    pub(crate) fn with_time_left(self, nanos: u64) -> Self {
        let micros = (nanos / 1000).min((1 << 40) - 1);
        let shift = (u64::BITS - micros.leading_zeros()).saturating_sub(10);
        self.with_packet((shift << 9) + (micros >> shift) as u32)
            .with_magic(MAGIC_DEADLINE)
    }

    /// Makes a credit return cover the `run` packets that end at its number, and say that the
    /// server has every packet below `cumulative`.
    #[inline]
    pub(crate) fn with_acks(self, run: u32, cumulative: u32) -> Self {
        self.with_size(cumulative | (run - 1) << 14)
    }

    #[inline]
    fn magic(self) -> u64 {
        self.sequence & 15
    }

    #[inline]
    fn packet_field(self) -> u32 {
        (self.sequence as u32 >> 6) & PACKET_MASK
    }

    /// What the packet is, unless its magic and kind mean nothing together.
    #[inline]
    pub(crate) fn kind(self) -> Result<Kind, Malformed> {
        Ok(match (self.magic(), self.sequence >> 4 & 3) {
            (MAGIC_BASE | MAGIC_DEADLINE, 0) => Kind::Request,
            (MAGIC_BASE, 1) => Kind::Rfr,
            (MAGIC_BASE | 13..=15, 2) => Kind::CreditReturn,
            (MAGIC_BASE | 13..=15, 3) => Kind::Response,
            (MAGIC_CONTROL, 0) => Kind::Cancel,
            (MAGIC_CONTROL, 1) => Kind::Release,
            (MAGIC_CONTROL, 2) => Kind::Working,
            (MAGIC_CONTROL, 3) => Kind::Error,
            _ => return Err(Malformed::Magic),
        })
    }

    /// Whether this is packet 0 of `kind` for `request`, in the base format: the common case.
    #[inline]
    pub(crate) fn is_first(self, kind: Kind, request: RequestNum) -> bool {
        self.sequence == Self::new(kind, 0, 0, request).sequence
    }

    /// The same packet in the base format, if all that it added was marks.
    #[inline]
    pub(crate) fn without_marks(self) -> Self {
        if self.magic() > MAGIC_MARKED {
            self.with_magic(MAGIC_BASE)
        } else {
            self
        }
    }

    /// The same packet in the base format, if it has a [`time_left`](Self::time_left).
    #[inline]
    pub(crate) fn without_time_left(self) -> Self {
        self.with_packet(0).with_magic(MAGIC_BASE)
    }

    /// Whether a classic peer would understand it.
    #[inline]
    pub(crate) fn is_base(self) -> bool {
        self.magic() == MAGIC_BASE
    }

    #[inline]
    pub(crate) fn is_for_client(self) -> bool {
        self.sequence & 2 << 4 != 0
    }

    #[inline]
    fn carries_data(self) -> bool {
        // One bit for each kind (high two bits of the index) and magic (low four).
        const NOT_CONTROL: u64 = 0xffff & !(1 << MAGIC_CONTROL);
        const TABLE: u64 = NOT_CONTROL | NOT_CONTROL << 48;
        TABLE >> (self.sequence & 63) & 1 != 0
    }

    #[inline]
    pub(crate) fn request_type(self) -> u8 {
        self.message as u8
    }

    #[inline]
    pub(crate) fn size(self) -> u32 {
        self.message >> 8
    }

    #[inline]
    pub(crate) fn session(self) -> u16 {
        self.session
    }

    #[inline]
    pub(crate) fn request(self) -> RequestNum {
        RequestNum::new(self.sequence >> 20)
    }

    #[inline]
    pub(crate) fn packet(self) -> u32 {
        if self.magic() == MAGIC_DEADLINE {
            0
        } else {
            self.packet_field()
        }
    }

    #[inline]
    pub(crate) fn marks(self) -> Marks {
        if self.magic() > MAGIC_MARKED {
            Marks::from_bits_truncate(self.magic() as u8)
        } else {
            Marks::empty()
        }
    }

    /// The nanoseconds that [`with_time_left`](Self::with_time_left) stored.
    #[inline]
    pub(crate) fn time_left(self) -> Option<u64> {
        (self.magic() == MAGIC_DEADLINE).then(|| {
            let field = self.packet_field();
            let shift = (field >> 9).saturating_sub(1);
            (u64::from(field - (shift << 9)) << shift) * 1000
        })
    }

    /// What a [`Kind::Working`] packet says.
    pub(crate) fn status(self) -> Option<Status> {
        [Status::Handling, Status::NoMemory, Status::Reminder]
            .get(self.size() as usize)
            .copied()
    }

    /// The run and the cumulative count that [`with_acks`](Self::with_acks) stored.
    #[inline]
    pub(crate) fn acks(self) -> (u32, u32) {
        ((self.size() >> 14) + 1, self.size() & PACKET_MASK)
    }
}

/// What one datagram holds.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Datagram<'a> {
    /// A header and everything after it, less any padding.
    Single(Header, &'a [u8]),
    /// Packets back to back, for [`next_in_batch`].
    Batch(&'a [u8]),
}

impl<'a> Datagram<'a> {
    #[inline]
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (header, rest) = Header::split(bytes).ok_or(Malformed::Length)?;
        if header.magic() == MAGIC_BATCH {
            if header != Header::batch(rest.len()) || rest.is_empty() {
                return Err(Malformed::Length);
            }
            Ok(Self::Batch(rest))
        } else if header.carries_data() {
            Ok(Self::Single(header, rest))
        } else if rest.is_empty() || rest.len() == PADDING.len() {
            Ok(Self::Single(header, &[]))
        } else {
            Err(Malformed::Length)
        }
    }
}

/// Takes one packet from the front of a batch. Every message in a batch is whole.
#[inline]
pub(crate) fn next_in_batch<'a>(batch: &mut &'a [u8]) -> Option<(&'a [u8; HEADER], &'a [u8])> {
    let (bytes, rest) = batch.split_first_chunk()?;
    let header = Header::from_bytes(bytes);
    let len = if header.carries_data() {
        header.size()
    } else {
        0
    };
    let (data, rest) = rest.split_at_checked(len as usize)?;
    *batch = rest;
    Some((bytes, data))
}

#[cfg(test)]
mod tests;
