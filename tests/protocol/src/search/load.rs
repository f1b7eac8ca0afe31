//! Sustained load on equal sessions, and counts of what each of them gets done.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use erpc_net_core::{Context, SessionState};
use erpc_net_sim::{HostConfig, HostId};

use super::Run;
use super::ledger::Ledger;
use super::orders::{Link, Order};
use crate::ms;

/// The host that is under load.
const SERVER: HostId = HostId(0);

/// Equal calls on equal sessions.
pub(super) struct Load {
    ledger: Ledger,
    order: Order,
    pub(super) links: Vec<Link>,
    /// The calls that have succeeded on each link since the last reset.
    shares: RefCell<Vec<usize>>,
    /// Their sum.
    pub(super) succeeded: Cell<usize>,
    /// The links that have had none.
    pub(super) unserved: Cell<usize>,
    pub(super) failed: Cell<usize>,
    /// How many more calls may be started in place of those that complete.
    pub(super) repeats: Cell<usize>,
}

impl Load {
    pub(super) fn new(ledger: &Ledger, links: Vec<Link>, order: Order) -> Rc<Self> {
        Rc::new(Self {
            ledger: ledger.clone(),
            order,
            shares: RefCell::new(vec![0; links.len()]),
            succeeded: Cell::new(0),
            unserved: Cell::new(links.len()),
            failed: Cell::new(0),
            repeats: Cell::new(0),
            links,
        })
    }

    /// Starts a call on the link with this index, whose client is `cx`.
    pub(super) fn call(self: &Rc<Self>, cx: &mut Context, index: usize) {
        let load = self.clone();
        let started = self
            .ledger
            .call(cx, self.links[index], self.order, move |cx, succeeded| {
                load.count(index, succeeded);
                if let Some(left) = load.repeats.get().checked_sub(1) {
                    load.repeats.set(left);
                    load.call(cx, index);
                }
            });
        if started.is_err() {
            self.count(index, false);
        }
    }

    fn count(&self, index: usize, succeeded: bool) {
        if !succeeded {
            return self.failed.update(|failed| failed + 1);
        }
        let share = &mut self.shares.borrow_mut()[index];
        self.unserved
            .update(|unserved| unserved - usize::from(*share == 0));
        self.succeeded.update(|succeeded| succeeded + 1);
        *share += 1;
    }

    /// Forgets the calls that have succeeded so far.
    pub(super) fn reset(&self) {
        self.shares.borrow_mut().fill(0);
        self.succeeded.set(0);
        self.unserved.set(self.links.len());
    }

    /// Jain's index of the links' shares, which is 1 if they are equal.
    pub(super) fn fairness(&self) -> f64 {
        let shares = self.shares.borrow();
        let squares: usize = shares.iter().map(|share| share * share).sum();
        self.succeeded.get().pow(2) as f64 / (shares.len() * squares) as f64
    }

    /// Checks that no link has had less than `least` times the mean, and that the
    /// [`fairness`](Self::fairness) is at least this.
    #[track_caller]
    pub(super) fn check_shares(&self, least: f64, fairness: f64) {
        let shares = self.shares.borrow();
        let mean = self.succeeded.get() as f64 / shares.len() as f64;
        let index = self.fairness();
        assert!(
            shares.iter().all(|&share| share as f64 >= least * mean) && index >= fairness,
            "equal sessions got unlike shares, with an index of {index:.2}: {shares:?}"
        );
    }
}

impl Run<'_> {
    /// Adds the server and up to three equal clients, and opens `sessions` from each in turn.
    pub(super) fn start_cluster(
        &mut self,
        server: HostConfig,
        client: &HostConfig,
        offers_version_1: bool,
        sessions: usize,
    ) -> Vec<Link> {
        self.add_host(server, false);
        let clients: Vec<_> = (0..1 + self.dice.below(3))
            .map(|_| self.add_host(client.clone(), offers_version_1))
            .collect();
        let turns = clients
            .iter()
            .cycle()
            .take(sessions.next_multiple_of(clients.len()));
        let links = turns.map(|&client| self.connect(client, SERVER)).collect();
        self.await_sessions();
        links
    }

    /// Checks that every session opens.
    pub(super) fn await_sessions(&mut self) {
        let links = self.ledger.0.borrow().links.clone();
        self.advance(ms(300));
        for link in links {
            let state = self.world.endpoint(link.client).state(link.session);
            assert_eq!(state, Ok(SessionState::Open), "{link:?} did not open");
        }
    }

    /// Keeps `depth` calls going on each link of `load`, for as long as it has repeats.
    pub(super) fn keep_busy(&mut self, load: &Rc<Load>, depth: usize) {
        load.repeats.set(usize::MAX);
        for _ in 0..depth {
            for (index, link) in load.links.iter().enumerate() {
                load.call(self.world.endpoint(link.client), index);
            }
        }
    }

    /// Whether every datagram so far has reached its endpoint.
    pub(super) fn is_lossless(&self) -> bool {
        let stats = self.world.network_stats();
        stats.host_drops + stats.switch_drops == 0
    }
}
