//! The reasons for which a connect can be refused.

/// Why a session could not be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The server's endpoint is going away. A classic client also hears this for `Denied`.
    #[error("the server is not taking sessions")]
    ShuttingDown,
    /// The server's receive queue has no room for the session's credits.
    #[error("no room in the server's receive queue (`credits`, `oversubscription`)")]
    NoReceiveRoom,
    /// The server has no memory for the session.
    #[error("the server is out of message memory (`message_memory`)")]
    OutOfMemory,
    /// One of the transports cannot reach the other.
    #[error("no route between the two transports")]
    NoRoute,
    /// The server's process has no endpoint with that id.
    #[error("no such endpoint")]
    NoSuchEndpoint,
    /// The two transports do not carry the same kind of packet.
    #[error("the two ends use different transports")]
    WrongTransport,
    /// The server's application turned this peer away.
    #[error("the server turned this peer away")]
    Denied,
    /// The server has all the sessions that it may.
    #[error("the server has too many sessions (`max_sessions`)")]
    SessionLimit,
    /// Too many connects wait for the server's endpoint.
    #[error("too many connects are waiting at the server (`max_pending_connects`)")]
    PendingConnects,
    /// The path or a setting allows only packets that are too small for the other side.
    #[error("no packet size suits both ends (`mtu`)")]
    Mtu,
    /// A reason from a newer version of this library.
    #[error("for an unknown reason")]
    Unknown,
}

/// Each refusal, its error number, and the nearest number that the C++ library knows.
pub(super) const REFUSALS: [(Refusal, u32, u32); 10] = [
    (Refusal::ShuttingDown, 1, 1),
    (Refusal::NoReceiveRoom, 2, 2),
    (Refusal::OutOfMemory, 3, 3),
    (Refusal::NoRoute, 4, 4),
    (Refusal::NoSuchEndpoint, 5, 5),
    (Refusal::WrongTransport, 6, 6),
    (Refusal::Denied, 16, 1),
    (Refusal::SessionLimit, 17, 2),
    (Refusal::PendingConnects, 18, 2),
    (Refusal::Mtu, 19, 4),
];
