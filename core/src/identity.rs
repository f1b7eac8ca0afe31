//! The names of a session and of its peer.

use core::fmt;
use core::net::SocketAddr;

/// Names a session of one endpoint. Once the session has ended, using its id is an error.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(u64);

impl SessionId {
    /// The session number in packets. Later sessions reuse it.
    #[inline]
    pub fn number(self) -> u16 {
        self.0 as u16
    }

    /// The first session with this number. The generation is random, so that the ids of another
    /// endpoint fail.
    pub(crate) fn first(number: u16, random: u64) -> Self {
        Self(random << 16 | u64::from(number))
    }

    /// A value that tells this session from those of any endpoint.
    pub(crate) fn to_bits(self) -> u64 {
        self.0
    }

    /// The next generation of this number.
    pub(crate) fn successor(self) -> Self {
        Self(self.0.wrapping_add(1 << 16))
    }
}

impl fmt::Debug for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "session {}.{:x}", self.number(), (self.0 >> 16) as u16)
    }
}

/// The other end of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Peer {
    /// The management address of its process, which a connect can be aimed at.
    pub address: SocketAddr,
    /// Its endpoint id.
    pub endpoint: u8,
}

/// Where a session is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SessionState {
    /// Calls wait until it opens.
    Connecting,
    /// It carries calls.
    Open,
}
