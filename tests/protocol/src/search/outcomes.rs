//! The promises that the outcome of each call is held to.

use erpc_net_core::{CallError, Context, Error, Extensions, Fault, Message};

use super::Mode;
use super::ledger::{Books, has};
use super::orders::{AMPLE, Handling};

impl Books {
    pub(super) fn judge(
        &mut self,
        cx: &Context,
        id: usize,
        result: &Result<Message<'_>, CallError>,
    ) {
        let entry = &self.entries[id];
        let error = result.as_ref().err().map(|failure| failure.error);
        assert!(
            entry
                .cancelled
                .is_none_or(|cancelled| cancelled == (error == Some(Error::Cancelled))),
            "call {id}: `cancel` misreported"
        );
        let timeout = entry.order.timeout.unwrap_or(cx.config().call_timeout);
        assert!(
            error != Some(Error::TimedOut) || cx.now() >= entry.started + timeout,
            "call {id} timed out early"
        );
        if self.mode == Mode::Hostile {
            return;
        }
        match result {
            Ok(bytes) => self.judge_response(cx, id, bytes),
            Err(failure) => {
                assert!(
                    failure.may_have_run || entry.ran_on.is_none(),
                    "call {id} ran, and was said not to have"
                );
                if let Error::Remote(fault) = failure.error {
                    assert!(
                        self.allows(cx, id, fault),
                        "call {id} got {fault:?}: {entry:?}"
                    );
                    self.tally.shed += u64::from(fault == Fault::Busy && !failure.may_have_run);
                }
            }
        }
    }

    fn judge_response(&self, cx: &Context, id: usize, bytes: &[u8]) {
        let entry = &self.entries[id];
        let (server, fault) = (&self.hosts[entry.link.server.0], entry.order.fault(id));
        let is_too_large = cx
            .session_stats(entry.link.session)
            .is_some_and(|stats| entry.order.response > stats.max_message);
        let may_fail =
            fault.is_some() || is_too_large || server.allocation_may_panic || self.is_tight(id);
        // Without control packets, an empty response stands for a fault.
        if bytes.is_empty() && may_fail && !has(cx, entry.link.session, Extensions::CONTROL) {
            return;
        }
        assert!(
            entry.ran_on.is_some() && fault.is_none(),
            "call {id} got a response that no handler gave"
        );
        assert!(
            bytes == entry.order.response(id),
            "call {id} got the wrong bytes"
        );
    }

    fn is_tight(&self, id: usize) -> bool {
        let link = self.entries[id].link;
        self.hosts[link.server.0].tight || self.hosts[link.client.0].tight
    }

    /// Version 1 cannot be told to wait for memory, so of a session's long requests only one may.
    fn cannot_wait(&self, id: usize) -> bool {
        self.hosts[self.entries[id].link.client.0].offers_version_1
    }

    /// Whether the server may have answered call `id` with `fault`.
    fn allows(&self, cx: &Context, id: usize, fault: Fault) -> bool {
        let entry = &self.entries[id];
        let (order, server) = (entry.order, &self.hosts[entry.link.server.0]);
        if entry.ran_on.is_none() {
            return match fault {
                Fault::UnknownType => order.handling == Handling::Unregistered,
                Fault::Busy => order.timeout.is_some_and(|time| {
                    let has_expired = cx.now() >= entry.started + time;
                    time < AMPLE && (server.has_queued || has_expired)
                }),
                Fault::NoRequestMemory => {
                    let may_have_stalled = cx.now() >= entry.started + cx.config().path_timeout;
                    let may_not_fit = order.request > server.sure_to_fit;
                    server.tight && (may_not_fit || may_have_stalled || self.cannot_wait(id))
                }
                // The copy that is made of a request for its handler can panic.
                Fault::Panicked => server.allocation_may_panic,
                _ => false,
            };
        }
        let given = match order.handling {
            // Version 1 would take the fault itself for proof that the handler did not run.
            Handling::Forward(_) if self.hosts[entry.link.client.0].offers_version_1 => {
                Some(Fault::Unknown)
            }
            _ => order.fault(id),
        };
        Some(fault) == given
            || match fault {
                Fault::NoResponseMemory => server.tight,
                Fault::ResponseTooLarge => self.is_tight(id),
                Fault::Panicked => server.allocation_may_panic,
                _ => false,
            }
    }
}
