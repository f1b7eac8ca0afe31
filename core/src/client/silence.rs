//! Telling a dead data path from a slow one.
//!
//! A session whose packets go unanswered probes the server's endpoint on the management path. That
//! endpoint replies only once it has caught up with its packets, and only if it owes the session
//! nothing. So replies to probes, with none to packets, mean that the packets are being lost.

use alloc::collections::BTreeMap;

use super::calls::Calls;
use super::session::Session;
use super::{Action, Client};
use crate::error::CloseReason;
use crate::identity::SessionId;
use crate::shared::Shared;
use crate::time::Instant;
use crate::wire::terms::Extensions;

/// The path timeout is spent in this many intervals: one of silence, then a probe in each.
const PROBES: u32 = 10;

#[derive(Debug, Default)]
pub(super) struct Silence {
    /// The first timeout since the server was last heard.
    since: Instant,
    next_probe: Instant,
    /// The session's `heard` and `retransmits` at the last reply to a probe.
    seen: (Instant, u64),
    replies: u32,
}

/// When any session last heard from each route. The data path does not keep this up: it is worked
/// out when a session is about to be closed, and then serves for one interval.
#[derive(Default)]
pub(super) struct HeardOnRoutes {
    by_route: BTreeMap<u32, Instant>,
    expires: Instant,
}

impl Session {
    /// Called after a timeout, so that a peer which has gone silent is not waited on for ever.
    pub(super) fn watch_silence<C>(&mut self, calls: &Calls<C>, shared: &Shared) -> Option<Action> {
        // Without control packets a slow handler is silent too. Abandoned calls bound the wait there.
        if !self.link.control {
            return None;
        }
        let (now, interval) = (shared.now, shared.timeouts.path / u64::from(PROBES));
        if self.silence.since <= self.heard {
            self.silence.since = now;
            self.silence.next_probe = now.plus(interval);
        }
        if !self.link.has(Extensions::HEARTBEATS) {
            let is_useless =
                now.since(self.silence.since) >= shared.timeouts.call && !self.has_live_call(calls);
            return is_useless.then_some(Action::End(self.id, CloseReason::Unresponsive));
        }
        if now < self.silence.next_probe {
            return None;
        }
        self.silence.next_probe = self.silence.next_probe.plus(interval).max(now);
        Some(Action::Probe(self.id))
    }
}

impl<C> Client<C> {
    /// Counts a reply to a probe, and ends the session if its data path is dead.
    #[must_use]
    pub(crate) fn on_probe_reply(&mut self, id: SessionId, shared: &Shared) -> Option<Action> {
        let session = self
            .sessions
            .get_mut(id.number())
            .filter(|session| session.id == id)?;
        let silence = &mut session.silence;
        if silence.seen.0 != session.heard {
            silence.replies = 1;
        } else if silence.seen.1 != session.retransmits {
            silence.replies += 1;
        }
        silence.seen = (session.heard, session.retransmits);
        if silence.replies < PROBES - 1 {
            return None;
        }
        // A path that carries other sessions' packets is congested, not dead.
        let (route, since) = (
            session.link.route,
            core::mem::replace(&mut silence.since, shared.now),
        );
        silence.replies = 0;
        let heard = &mut self.heard_on_routes;
        if heard.expires <= shared.now {
            heard.expires = shared.now.plus(shared.timeouts.path / u64::from(PROBES));
            heard.by_route.clear();
            for session in self.sessions.iter().filter(|session| session.link.control) {
                let latest = heard.by_route.entry(session.link.route.0).or_default();
                *latest = session.heard.max(*latest);
            }
        }
        let is_dead = heard
            .by_route
            .get(&route.0)
            .is_none_or(|&heard| heard <= since);
        is_dead.then_some(Action::End(id, CloseReason::PathDead))
    }
}
