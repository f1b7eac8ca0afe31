//! What lies under every call whose outcome is awaited, by a task or by a thread.
//!
//! Each is started by [`start`], and meets its continuation in a [`Completion`]. On the endpoint's
//! own thread that cell belongs to the scheduler, and takes no atomic operation. Other threads put
//! theirs in the endpoint's [`Inbox`], which its [`Dispatcher`] serves a batch at a time.

mod completion;
mod dispatcher;
mod failed;
// Only tokio clients have quotas.
#[cfg_attr(not(feature = "tokio"), allow(dead_code))]
mod inbox;
mod start;

pub(crate) use completion::{Completion, Stage, fill};
pub(crate) use dispatcher::{Dispatcher, Request};
pub use failed::Failed;
pub(crate) use inbox::{Inbox, Outcome, Submission};
pub(crate) use start::{Limit, REUSE_UP_TO, Target, into_buffer, refill, start};

use erpc_net_core::{CloseReason, Error};

/// The error for an endpoint that has been dropped.
pub(crate) const GONE: Error = Error::Closed(CloseReason::Local);
