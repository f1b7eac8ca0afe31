//! The 392-byte management packet that opens and closes sessions.

use alloc::string::ToString;
use core::mem::offset_of;
use core::net::IpAddr;

use static_assertions::const_assert_eq;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::refusal::{REFUSALS, Refusal};
use super::terms::{Terms, TermsBlock};

pub(crate) const CONNECT: u32 = 3;
pub(crate) const CONNECT_REPLY: u32 = 4;
pub(crate) const DISCONNECT: u32 = 5;
pub(crate) const DISCONNECT_REPLY: u32 = 6;

/// The session number of a server that has not answered yet. No session has it.
pub(crate) const NO_SESSION: u16 = 0xffff;

/// One end of a session.
#[derive(Clone, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Side {
    pub(crate) fabric: U32,
    /// The first half of the 128-byte host name. We write an address here and never read it.
    host: [u8; 64],
    /// The second half. At the server's side it carries extensions: the C++ library stops
    /// reading at the name's NUL, and echoes the rest.
    terms: TermsBlock,
    pub(crate) port: U16,
    pub(crate) endpoint: u8,
    padding: u8,
    pub(crate) session: U16,
    pub(crate) routing: [u8; 48],
    tail: [u8; 2],
}
const_assert_eq!(size_of::<Side>(), 188);
const_assert_eq!(offset_of!(Side, port), 132);
const_assert_eq!(offset_of!(Side, session), 136);
const_assert_eq!(offset_of!(Side, routing), 138);

impl Side {
    pub(crate) fn set_address(&mut self, ip: IpAddr, port: u16) {
        // The longest IPv6 address has 45 characters.
        let name = ip.to_string();
        self.host[..name.len()].copy_from_slice(name.as_bytes());
        self.port = port.into();
    }
}

/// A connect or disconnect, or the reply to one.
#[derive(Clone, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Packet {
    pub(crate) kind: U32,
    error: U32,
    pub(crate) token: U64,
    pub(crate) client: Side,
    pub(crate) server: Side,
}
const_assert_eq!(size_of::<Packet>(), 392);
const_assert_eq!(offset_of!(Packet, server), 204);

impl Packet {
    /// A connect request, without its addresses.
    pub(crate) fn connect(token: u64, fabric: u32, session: u16, endpoint: u8) -> Self {
        let mut packet = Self::new_zeroed();
        packet.kind = CONNECT.into();
        packet.token = token.into();
        packet.client.fabric = fabric.into();
        packet.client.session = session.into();
        packet.server.fabric = fabric.into();
        packet.server.endpoint = endpoint;
        packet.server.session = NO_SESSION.into();
        packet
    }

    /// Turns a connect request into the reply that refuses it.
    pub(crate) fn refuse(&mut self, refusal: Refusal) {
        let known = REFUSALS.iter().find(|row| row.0 == refusal);
        let (_, ours, classic) = *known.unwrap_or(&REFUSALS[0]);
        self.kind = CONNECT_REPLY.into();
        self.error = if self.offer().is_some() {
            ours
        } else {
            classic
        }
        .into();
    }

    /// Why this reply refuses the connect, if it does.
    pub(crate) fn refusal(&self) -> Option<Refusal> {
        let error = self.error.get();
        let known = REFUSALS.iter().find(|row| row.1 == error);
        (error != 0).then(|| known.map_or(Refusal::Unknown, |row| row.0))
    }

    /// What the client would like.
    pub(crate) fn offer(&self) -> Option<Terms> {
        self.server.terms.read(TermsBlock::OFFER)
    }

    /// What the server agreed to. A classic server echoes the offer instead.
    pub(crate) fn answer(&self) -> Option<Terms> {
        self.server.terms.read(TermsBlock::ANSWER)
    }

    pub(crate) fn set_offer(&mut self, terms: &Terms) {
        self.server.terms = TermsBlock::new(TermsBlock::OFFER, terms);
    }

    pub(crate) fn set_answer(&mut self, terms: &Terms) {
        self.server.terms = TermsBlock::new(TermsBlock::ANSWER, terms);
    }

    /// The process that wrote the offer or answer.
    pub(crate) fn process(&self) -> u64 {
        self.server.terms.process.get()
    }

    pub(crate) fn set_process(&mut self, process: u64) {
        self.server.terms.process = process.into();
    }
}
