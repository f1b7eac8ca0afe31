//! What must hold once the faults stop.

use erpc_net_core::{CloseReason, Error, Extensions, Fault, Refusal};
use erpc_net_sim::{HostId, Pause};

use super::ledger::has;
use super::orders::{Handling, Link, Order};
use super::{Kind, Mode, Run, Tally};
use crate::{assert_holds_nothing, close_all, ms, us};

/// How many sessions have every slot tried. The rest carry one call each.
const TRIED_IN_FULL: usize = 12;
/// The message memory that an endpoint with no sessions may keep for good. It keeps one region for
/// each small size of buffer, and those regions grow with the number of sessions.
const KEPT_MEMORY: usize = 2 << 20;
const KEPT_AFTER_MANY_SESSIONS: usize = 8 << 20;

impl Run<'_> {
    pub(super) fn verdict(mut self) -> Tally {
        self.calm_weather();
        self.heal();
        self.hosts().for_each(|host| self.call_off_panics(host));
        for host in self.hosts() {
            if !self.world.is_up(host) {
                self.restart(host);
            }
        }
        self.ledger
            .trace(self.world.now(), format_args!("the faults have stopped"));
        self.close_doubtful_sessions();
        self.drain();
        // Time for heartbeats to clear half-open sessions.
        self.advance(ms(3500));
        self.close_doubtful_sessions();
        self.await_silence();
        let links = self.ledger.0.borrow().links.clone();
        self.check_sessions(&links);
        if let Some(link) = self.dice.any(&links) {
            self.check_idle_server_runs(link);
            self.check_last_response(link);
        }
        self.tear_down();
        let link = self.connect(HostId(1), HostId(0));
        self.advance(ms(400));
        let state = self.world.endpoint(link.client).state(link.session);
        // Their packet sizes may not suit each other, which a classic client hears as `NoRoute`.
        if !matches!(
            state,
            Err(Error::Closed(CloseReason::Refused(
                Refusal::Mtu | Refusal::NoRoute
            )))
        ) {
            self.check_works(link, true);
        }
        self.check_hosts();
        Tally {
            runs: Kind::ALL.map(|kind| u64::from(kind == self.kind)),
            panics: self.hosts().map(|host| self.world.panics(host)).sum(),
            datagrams: self.world.network_stats().delivered,
            ..self.ledger.0.borrow().tally
        }
    }

    /// Closes the sessions that may rightly be stuck. Without heartbeats a client may never learn
    /// that its server has lost the session, and without control packets it is not told that a
    /// request is more than the server will ever take.
    fn close_doubtful_sessions(&mut self) {
        let books = self.ledger.0.borrow();
        for link in &books.links {
            let client = self.world.endpoint(link.client);
            let lacks = |extension| !has(client, link.session, extension);
            if self.mode == Mode::Hostile
                || (self.forgetful.contains(&link.server) && lacks(Extensions::HEARTBEATS))
                || (books.hosts[link.server.0].tight && lacks(Extensions::CONTROL))
            {
                _ = client.close(link.session);
            }
        }
        drop(books);
        self.advance(ms(10));
    }

    /// Runs until every call has completed and every handler has answered.
    fn drain(&mut self) {
        let start = self.world.now();
        while self.ledger.0.borrow().pending + self.owed.get() != 0 {
            self.advance(ms(50));
            if self.world.now() > start + ms(60_000) {
                self.cancel_a_wait_for_memory();
            }
            if self.world.now() > start + ms(300_000) {
                let books = self.ledger.0.borrow();
                let lost = books
                    .entries
                    .iter()
                    .enumerate()
                    .find(|entry| entry.1.is_pending());
                panic!("a call never completed: {lost:?}");
            }
        }
    }

    /// Runs until no endpoint sends. On a classic session the exchange of an abandoned call goes on
    /// to its end, which is slow if it is large or its server has a long queue.
    fn await_silence(&mut self) {
        let mut before = None;
        for _ in 0..240 {
            let hosts = self.hosts();
            let sent: u64 = hosts
                .map(|host| self.world.endpoint(host).stats().tx_packets)
                .sum();
            if before.replace(sent) == Some(sent) {
                return;
            }
            self.advance(ms(500));
        }
        panic!("endpoints with no calls go on sending");
    }

    /// A request waits for memory even if none will come free: a small budget may be taken up by
    /// preallocated responses, by those that older clients never release, or by the server's own
    /// requests. Only a deadline would end that, so this cancels the oldest such call.
    fn cancel_a_wait_for_memory(&mut self) {
        let waits = self.ledger.0.borrow().entries.iter().position(|entry| {
            let server = self.world.endpoint(entry.link.server);
            entry.is_pending()
                && entry.ran_on.is_none()
                && server.stats().message_memory + 2 * entry.order.request
                    > server.config().message_memory / 4 * 3
        });
        if let Some(id) = waits {
            self.cancel(id);
        }
    }

    /// Checks that the sessions carry calls, and that their servers then give the responses back.
    fn check_sessions(&mut self, links: &[Link]) {
        let mut allowed = Vec::new();
        for host in self.hosts() {
            let endpoint = self.world.endpoint(host);
            let refused = endpoint.transport().refused_packets();
            assert!(
                refused == 0,
                "{host:?} never sent {refused} packets that were refused"
            );
            allowed.push(endpoint.stats().buffers);
        }
        for (index, &link) in links.iter().enumerate() {
            self.check_credits(link);
            self.check_works(link, index < TRIED_IN_FULL);
            // Only a client of version 2 can be asked whether it has its response.
            let client = self.world.endpoint(link.client);
            if !has(client, link.session, Extensions::CONTROL)
                || self.ledger.0.borrow().hosts[link.client.0].offers_version_1
            {
                allowed[link.server.0] += client.config().slots;
            }
        }
        self.advance(ms(1000));
        for (host, allowed) in self.hosts().zip(allowed) {
            let buffers = self.world.endpoint(host).stats().buffers;
            assert!(
                buffers <= allowed,
                "{host:?} keeps responses for idle sessions"
            );
        }
    }

    fn check_credits(&mut self, link: Link) {
        let endpoint = self.world.endpoint(link.client);
        if let Some(stats) = endpoint.session_stats(link.session) {
            assert!(
                stats.in_flight + stats.backlog == 0,
                "an idle session holds credits: {link:?} {stats:?}"
            );
        }
    }

    /// Runs one call on a quiet network, and returns its number if it was not rejected.
    fn start_lone_call(&mut self, link: Link, order: Order) -> Option<usize> {
        let client = self.world.endpoint(link.client);
        self.ledger.call(client, link, order, |_, _| {}).ok()
    }

    /// A call that need not queue is not shed, however little time it has.
    fn check_idle_server_runs(&mut self, link: Link) {
        self.advance(ms(100));
        let order = Order {
            timeout: Some(us(50)),
            ..Order::plain(8, 8)
        };
        let call = self.start_lone_call(link, order);
        self.advance(ms(100));
        let outcome = call.and_then(|id| self.ledger.0.borrow().entries[id].outcome);
        assert!(
            !matches!(outcome, Some(Err(failure)) if failure.error == Error::Remote(Fault::Busy)),
            "an idle server shed a call"
        );
    }

    /// A response and then the server's close both wait for the client, which must take the
    /// response first.
    fn check_last_response(&mut self, link: Link) {
        let order = Order {
            handling: Handling::Deferred(ms(1)),
            ..Order::plain(8, 8)
        };
        let Some(id) = self.start_lone_call(link, order) else {
            return;
        };
        self.advance_until(ms(100), |books| books.entries[id].ran_on.is_some());
        let Some(session) = self.ledger.0.borrow().entries[id].ran_on else {
            return;
        };
        self.world.pause(link.client, Pause::Endpoint);
        self.advance(ms(50));
        let server = self.world.endpoint(link.server);
        let has_left = server.transport().refused_packets() == 0 && link.client != link.server;
        if has_left {
            server.close(session).unwrap();
        }
        self.advance(ms(1));
        self.world.resume(link.client);
        self.advance(ms(50));
        let outcome = self.ledger.0.borrow().entries[id].outcome;
        assert!(
            outcome == Some(Ok(8)) || self.is_short_of_memory(link),
            "a close overtook a response: {outcome:?}"
        );
    }

    fn is_short_of_memory(&mut self, link: Link) -> bool {
        [link.client, link.server]
            .iter()
            .any(|&host| self.world.endpoint(host).config().message_memory < 1 << 20)
    }

    /// Sends a multi-packet message each way, and with `every_slot` a call in each other slot.
    fn check_works(&mut self, link: Link, every_slot: bool) {
        let endpoint = self.world.endpoint(link.client);
        let slots = endpoint
            .session_stats(link.session)
            .filter(|_| every_slot)
            .map_or(1, |stats| stats.slots.min(endpoint.config().slots));
        let is_short = self.is_short_of_memory(link);
        let endpoint = self.world.endpoint(link.client);
        let sizes = (0..slots).map(|slot| if slot == 0 { 4100 } else { 8 });
        let calls: Vec<_> = sizes
            .map(|size| {
                (
                    size,
                    self.ledger
                        .call(endpoint, link, Order::plain(size, size), |_, _| {}),
                )
            })
            .collect();
        let stats = endpoint.session_stats(link.session);
        assert!(
            stats.is_none_or(|stats| stats.backlog == 0),
            "a session has lost a slot: {link:?}"
        );
        self.advance_until(ms(2000), |books| books.pending == 0);
        for (size, call) in calls {
            let outcome = call.map(|id| self.ledger.0.borrow().entries[id].outcome);
            assert!(
                is_short || outcome == Ok(Some(Ok(size))),
                "a call failed on a healed network: {outcome:?} on {link:?}"
            );
        }
    }

    /// Closes every client session. Servers must follow, and then nobody may hold anything.
    fn tear_down(&mut self) {
        let links = self.ledger.0.borrow().links.clone();
        for link in links {
            _ = self.world.endpoint(link.client).close(link.session);
        }
        self.advance(ms(600));
        for host in self.hosts() {
            let endpoint = self.world.endpoint(host);
            let left = endpoint
                .sessions()
                .find(|&session| has(endpoint, session, Extensions::HEARTBEATS));
            assert!(
                left.is_none() || self.mode == Mode::Hostile,
                "{host:?} keeps {left:?}, which has no client"
            );
            close_all(endpoint);
        }
        self.advance(ms(10));
        for host in self.hosts() {
            assert_holds_nothing(self.world.endpoint(host));
        }
        self.advance(ms(10_000));
        let most = match self.kind {
            Kind::Small | Kind::Bulk => KEPT_MEMORY,
            _ => KEPT_AFTER_MANY_SESSIONS,
        };
        for host in self.hosts() {
            let kept = self.world.endpoint(host).stats().message_memory;
            assert!(
                kept <= most,
                "{host:?} keeps {kept} bytes that it does not use"
            );
        }
        assert!(
            self.ledger.0.borrow().open.is_empty(),
            "a session ended without an event"
        );
    }
}
