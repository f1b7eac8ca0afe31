//! Why a call, a session or an allocation failed.

use core::fmt;

use crate::wire::fault::Fault;
use crate::wire::refusal::Refusal;

/// Why an operation failed. A variant for a limit names the setting that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The message is larger than the session allows.
    #[error("message too large: the limit is {limit} bytes (`max_message`)")]
    TooLarge {
        /// The largest size allowed.
        limit: usize,
    },
    /// Message memory ran out, at its budget or in the system.
    #[error("out of message memory (`message_memory`)")]
    OutOfMemory,
    /// Every slot is busy and the backlog is full.
    #[error("the session already has {limit} calls waiting (`max_backlog`)")]
    BacklogFull {
        /// The most calls that may wait.
        limit: usize,
    },
    /// The endpoint has all the sessions that it may.
    #[error("the endpoint already has {limit} sessions (`max_sessions`)")]
    SessionLimit {
        /// The most sessions.
        limit: usize,
    },
    /// Too many sessions are connecting.
    #[error("{limit} sessions are already connecting (`max_pending_connects`)")]
    PendingConnects {
        /// The most that may be connecting.
        limit: usize,
    },
    /// The receive queue has no room for another session's credits.
    #[error("no room in the receive queue for another session (`credits`, `oversubscription`)")]
    NoReceiveRoom,
    /// Too many jobs from other threads wait for the endpoint to be polled.
    #[error("{limit} jobs from other threads are already waiting (`handle_queue`)")]
    HandleQueueFull {
        /// The most jobs that may wait.
        limit: usize,
    },
    /// A thread tried to wait for work that only it can do.
    #[error("an endpoint's own thread cannot block on its handle")]
    WouldDeadlock,
    /// Request type 255 and endpoint id 255 are reserved.
    #[error("255 is reserved, as a request type and as an endpoint id")]
    Reserved,
    /// The id names no session of this endpoint, or one that ended long ago.
    #[error("no such session")]
    StaleSession,
    /// The session is one that a peer opened. To call that peer, connect to it.
    #[error("calls go on sessions that this endpoint connected, not on ones that it accepted")]
    NotClient,
    /// The session ended, or never opened.
    #[error("session closed: {0}")]
    Closed(CloseReason),
    /// The call's deadline passed.
    #[error("timed out")]
    TimedOut,
    /// The caller cancelled the call.
    #[error("cancelled")]
    Cancelled,
    /// The server answered with an error.
    #[error("the server failed the call: {0}")]
    Remote(Fault),
}

/// How a call failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallError {
    /// What went wrong.
    pub error: Error,
    /// If false, the handler has not run and never will, so any call is safe to repeat.
    pub may_have_run: bool,
}

impl CallError {
    /// A failure with this cause.
    pub const fn new(error: Error, may_have_run: bool) -> Self {
        Self {
            error,
            may_have_run,
        }
    }
}

impl fmt::Display for CallError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ran = if self.may_have_run {
            "may have run"
        } else {
            "did not run"
        };
        write!(f, "{} (the handler {ran})", self.error)
    }
}

impl core::error::Error for CallError {}

/// A call that was never started, and the request that it was given.
#[non_exhaustive]
pub struct Rejected<P> {
    /// Why.
    pub error: Error,
    /// The request, untouched.
    pub request: P,
}

impl<P> fmt::Debug for Rejected<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Rejected").field(&self.error).finish()
    }
}

impl<P> fmt::Display for Rejected<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<P> core::error::Error for Rejected<P> {}

impl<P> From<Rejected<P>> for CallError {
    fn from(rejected: Rejected<P>) -> Self {
        Self::new(rejected.error, false)
    }
}

/// Why a session ended, or never opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CloseReason {
    /// This endpoint closed it, or shut down.
    #[error("closed by this endpoint")]
    Local,
    /// The peer closed it.
    #[error("closed by the peer")]
    ByPeer,
    /// The peer's process stopped answering heartbeats.
    #[error("the peer stopped answering heartbeats")]
    PeerDead,
    /// Another process now answers at the peer's address, or a classic peer has given this
    /// session's number to a new one.
    #[error("the peer restarted")]
    PeerRestarted,
    /// The peer's endpoint is running, but data packets do not get through.
    #[error("the peer is alive, but the data path to it is dead (`path_timeout`)")]
    PathDead,
    /// A peer without heartbeats or cancels left abandoned calls unanswered for `call_timeout`.
    #[error("the peer never answered calls that had timed out")]
    Unresponsive,
    /// The address is not `host:port`, or the host name does not resolve.
    #[error("the address could not be resolved")]
    Unresolved,
    /// Nothing answered the connect in time.
    #[error("no answer to the connect (`connect_timeout`)")]
    ConnectTimedOut,
    /// One side could not take the session.
    #[error("refused: {0}")]
    Refused(Refusal),
    /// There was no memory to go on with an abandoned call on a classic session.
    #[error("out of memory")]
    OutOfMemory,
}
