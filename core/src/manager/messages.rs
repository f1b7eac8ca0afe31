//! What passes between endpoints, their manager, and the system that carries its datagrams.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

use crate::error::CloseReason;
use crate::identity::SessionId;
use crate::wire::heartbeat::Key;
use crate::wire::management::Packet;

/// The two ends of a management path.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Addresses {
    pub(crate) local: IpAddr,
    pub(crate) peer: SocketAddr,
}

/// A message from an endpoint to its manager. Carry them in order, and lose none.
#[derive(Debug)]
pub struct Command(pub(crate) CommandKind);

#[derive(Debug)]
pub(crate) enum CommandKind {
    Resolve(SessionId, String),
    /// Send this request until it is answered, for so many nanoseconds.
    Connect(SessionId, Box<Packet>, Addresses, u64),
    Accept(SessionId, Box<Packet>),
    Refuse(Box<Packet>),
    Close(Key),
    /// Ask whether the server of the client session with this token is being polled.
    Probe(u64),
    /// Ends a probe of the server session with this token, and says whether to reply to it.
    AnswerProbe(u64, bool),
}

/// A message from a manager to one of its endpoints. Carry them in order, and lose none.
#[derive(Debug)]
pub struct Notice(pub(crate) NoticeKind);

#[derive(Debug)]
pub(crate) enum NoticeKind {
    Resolved(SessionId, Option<Addresses>),
    /// A server has accepted, with this reply.
    Connected(SessionId, Box<Packet>),
    /// A client asks for a session.
    Connect(Box<Packet>, Addresses),
    Ended(SessionId, CloseReason),
    Probe(SessionId, u64),
    ProbeAnswered(SessionId),
}

/// An address that the application gave to a connect, for
/// [`Manager::resolved`](crate::Manager::resolved). It never comes from a packet.
#[derive(Debug)]
pub struct Lookup {
    pub(super) endpoint: u8,
    pub(super) session: SessionId,
    pub(super) address: String,
}

impl Lookup {
    /// The address: `host:port`, if the application got it right.
    pub fn address(&self) -> &str {
        &self.address
    }
}

/// What a manager asks of the system around it.
#[derive(Debug)]
pub enum Output {
    /// Send these bytes to this address, from the management socket.
    Send(SocketAddr, Vec<u8>),
    /// Give this notice to the endpoint with this id.
    Deliver(u8, Notice),
    /// Find the peer's address, and this host's address towards it. A manager at one specific
    /// address asks this only for host names.
    Resolve(Lookup),
}
