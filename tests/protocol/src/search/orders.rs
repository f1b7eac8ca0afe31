//! What a call asks for, and the bytes that it carries.

use std::time::Duration;

use erpc_net_core::{Fault, SessionId};
use erpc_net_sim::HostId;

use crate::{ms, pattern};

/// The one request type that has a handler.
pub(super) const WORK: u8 = 1;
/// A timeout that no run reaches, so that no deadline hides a call that has been lost.
pub(super) const AMPLE: Duration = ms(3_600_000);

/// What the server does with a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Handling {
    Copy,
    Buffer,
    /// Keeps the polling thread busy first.
    Slow(Duration),
    /// Answers this much later, as a pool of workers would.
    Deferred(Duration),
    /// Waits for the host's one worker, and keeps it busy for this long.
    Queued(Duration),
    /// Answers once a call of its own has completed.
    Nested,
    Fail,
    /// Fails with a fault that the library itself gives only before a handler has run.
    Forward(Fault),
    DropReply,
    /// Closes the session, and then answers.
    Close,
    Unregistered,
    Panic(Moment),
}

/// When a handler panics.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Moment {
    BeforeAnswer,
    /// In the closure that writes the response.
    InFill,
    /// In that closure, after deferring.
    InDeferredFill,
    AfterAnswer,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Order {
    pub(super) request: usize,
    pub(super) response: usize,
    pub(super) handling: Handling,
    pub(super) timeout: Option<Duration>,
}

impl Order {
    pub(super) fn plain(request: usize, response: usize) -> Self {
        Self {
            request,
            response,
            handling: Handling::Copy,
            timeout: None,
        }
    }

    /// The request of call `id`, which starts with that number.
    pub(super) fn request(&self, id: usize) -> Vec<u8> {
        let mut bytes = pattern(2 * id, self.request.max(4));
        bytes[..4].copy_from_slice(&(id as u32).to_le_bytes());
        bytes
    }

    pub(super) fn response(&self, id: usize) -> Vec<u8> {
        pattern(2 * id + 1, self.response)
    }

    /// The fault that call `id` ends in if nothing else goes wrong.
    pub(super) fn fault(&self, id: usize) -> Option<Fault> {
        match self.handling {
            Handling::Fail => Some(Fault::Application(id as u16)),
            Handling::Forward(fault) => Some(fault),
            Handling::DropReply => Some(Fault::Unanswered),
            Handling::Unregistered => Some(Fault::UnknownType),
            Handling::Panic(Moment::AfterAnswer) => None,
            Handling::Panic(_) => Some(Fault::Panicked),
            _ => None,
        }
    }
}

/// A session that a host has connected.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Link {
    pub(super) client: HostId,
    pub(super) server: HostId,
    pub(super) session: SessionId,
}
