//! What an application is told about its sessions.

use crate::error::CloseReason;
use crate::identity::{Peer, SessionId};
use crate::transport::TransportError;

/// Something that happened to an endpoint, for [`Endpoint::on_event`](crate::Endpoint::on_event).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A session that this endpoint connected is open.
    Connected(SessionId, Peer),
    /// A peer has opened a session to this endpoint.
    Accepted(SessionId, Peer),
    /// A session has ended, or failed to open. Its calls have all completed.
    Closed(SessionId, CloseReason),
    /// The transport met a fault. Calls go on, and retransmit what was lost.
    TransportError(TransportError),
}
