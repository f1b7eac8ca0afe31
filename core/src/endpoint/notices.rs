//! Acting on what the manager says.

use super::Endpoint;
use crate::error::CloseReason;
use crate::manager::{CommandKind, NoticeKind};
use crate::session::Change;
use crate::time::Instant;
use crate::transport::Transport;

/// After this many datagrams, those that were in the receive queue before them have been read.
const LONGEST_QUEUE: u64 = 1 << 16;

/// A notice that came by the management path, and so may have overtaken packets. It waits until
/// those have been read.
pub(super) struct Deferred {
    notice: NoticeKind,
    /// The count of received datagrams, or else the time, at which it waits no longer.
    until: (u64, Instant),
}

impl<T: Transport> Endpoint<T> {
    pub(super) fn take_notice(&mut self, notice: NoticeKind) {
        let cx = &*self.cx;
        let time = match notice {
            NoticeKind::Ended(id, CloseReason::ByPeer) if cx.client.awaits_responses(id) => {
                cx.now().plus(cx.shared.timeouts.path)
            }
            NoticeKind::Probe(..) | NoticeKind::ProbeAnswered(_) => Instant::NEVER,
            _ => return self.act_on(notice),
        };
        let until = (cx.shared.stats.rx_packets + LONGEST_QUEUE, time);
        self.deferred.push(Deferred { notice, until });
    }

    /// Acts on the deferred notices that no packet is ahead of: all, if the queue `is_drained`.
    pub(super) fn take_deferred(&mut self, is_drained: bool) {
        let (packets, now) = (self.cx.shared.stats.rx_packets, self.cx.now());
        let is_due = |deferred: &Deferred| {
            is_drained || packets >= deferred.until.0 || now >= deferred.until.1
        };
        // One at a time, since ending a session drops its controller, which may panic.
        while let Some(deferred) = self
            .deferred
            .iter()
            .rposition(is_due)
            .map(|index| self.deferred.remove(index))
        {
            self.act_on(deferred.notice);
        }
    }

    fn act_on(&mut self, notice: NoticeKind) {
        let cx = &mut *self.cx;
        match notice {
            NoticeKind::Resolved(id, Some(addresses)) => cx.sessions.resolved(id, addresses),
            NoticeKind::Resolved(id, None) => cx.end_session(id, CloseReason::Unresolved),
            NoticeKind::Connected(id, reply) => cx.sessions.accepted_by_server(id, reply),
            NoticeKind::Connect(request, addresses) => {
                let deadline = cx.now() + cx.config().connect_timeout;
                let allows = |peer: &_| self.gate.as_mut().is_none_or(|gate| gate(peer));
                cx.sessions.asked(request, addresses, deadline, allows);
            }
            NoticeKind::Ended(id, reason) => cx.end_session(id, reason),
            NoticeKind::Probe(id, token) => {
                let replies = !cx.server.is_holding_up(id, &cx.shared);
                cx.sessions
                    .command(CommandKind::AnswerProbe(token, replies));
            }
            NoticeKind::ProbeAnswered(id) => {
                let action = cx.client.on_probe_reply(id, &cx.shared);
                cx.act(action);
            }
        }
    }

    pub(super) fn advance_handshakes(&mut self) {
        let cx = &mut *self.cx;
        self.datapath.check(cx);
        while let Some(change) = cx.sessions.advance(
            &mut self.datapath.transport,
            &cx.shared.config,
            &mut cx.shared.pool,
            cx.shared.now,
        ) {
            match change {
                Change::Connected(id, link) => cx.client.open(id, link, &mut cx.shared),
                Change::Accepted(id, link, responses) => {
                    cx.server.add(id, link, responses, &mut cx.shared)
                }
                Change::Failed(id, reason) => cx.end_session(id, reason),
            }
        }
    }
}
