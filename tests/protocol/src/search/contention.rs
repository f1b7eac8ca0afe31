//! Equal sessions compete for one resource on a healthy network, and none may starve.

use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::Extensions;
use erpc_net_sim::{HostConfig, HostId, Pause};

use super::ledger::has;
use super::load::Load;
use super::orders::{AMPLE, Handling, Order};
use super::{Run, settings};
use crate::{ms, us};

/// In a round, the sessions complete as many calls as they keep going.
const WARM_UP_ROUNDS: usize = 2;
const ROUNDS: usize = 8;
/// How often the rounds are repeated for rates to converge: for a few hundred milliseconds in all.
const MOST_MEASUREMENTS: usize = 50;
/// The full packets of all the rounds together, which set the size of a message.
const PACKETS: usize = 12_000;

/// The numbers of sessions, each with the number of calls that it keeps going.
const SHAPES: [(usize, usize); 7] = [
    (8, 1),
    (8, 4),
    (30, 1),
    (30, 3),
    (100, 1),
    (100, 2),
    (300, 1),
];

/// What there is too little of.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Scarce {
    /// The links towards the server.
    Inbound,
    /// The server's own link.
    Outbound,
    /// The server's memory for requests that are arriving.
    Reassembly,
    /// The server's thread, of which each handler takes this much.
    Thread(Duration),
}

impl Run<'_> {
    pub(super) fn contend(&mut self) {
        let handler = Scarce::Thread(self.dice.pick(&[us(20), us(500), ms(30)]));
        let scarce = self.dice.pick(&[
            Scarce::Inbound,
            Scarce::Outbound,
            Scarce::Reassembly,
            handler,
        ]);
        let mut client = settings::host_under_load(&mut self.dice);
        let offers_version_1 = self.dice.one_in(6);
        // An older client cannot be told that its turn for memory has come. Its resends try their
        // luck, and only after `path_timeout` is memory kept for it.
        let must_poll = scarce == Scarce::Reassembly
            && (offers_version_1 || !client.endpoint.extensions.contains(Extensions::CONTROL));
        let (mut sessions, mut depth) = self.dice.pick(&SHAPES);
        let mut packets = PACKETS / ((WARM_UP_ROUNDS + ROUNDS) * sessions * depth);
        if must_poll {
            // That wait is long, and only a slow path makes it cheap to simulate.
            (sessions, depth, packets) = (8, 1, 12);
            client.endpoint.credits = 2;
            client.noise.jitter = ms(1);
        }
        let size = packets * (client.max_packet - 14);
        let mut server = client.clone();
        let mut order = Order::plain(32, 32);
        order.timeout = self.dice.one_in(2).then_some(AMPLE);
        // A packet takes the link, or each host's thread, for less than a microsecond a kilobyte.
        let mut cost = us(10 + size as u64 / 1000);
        match scarce {
            Scarce::Inbound => order.request = size,
            Scarce::Outbound => order.response = size,
            Scarce::Reassembly => {
                order.request = size;
                server.endpoint.reassembly_memory = size.max(8192) * self.dice.pick(&[2, 5]);
                cost += client.endpoint.max_rto * u32::from(must_poll);
            }
            Scarce::Thread(time) => {
                order.handling = Handling::Slow(time);
                cost += time;
            }
        }
        self.trace(format_args!(
            "{scarce:?} is scarce for {sessions} sessions with {depth} of {order:?}"
        ));
        let links = self.start_cluster(server, &client, offers_version_1, sessions);
        let sideline = client.route_queue.map(|_| self.add_laggard(&client));
        let (load, round) = (
            Load::new(&self.ledger, links.clone(), order),
            links.len() * depth,
        );
        self.keep_busy(&load, depth);
        self.run_rounds(&load, WARM_UP_ROUNDS * round, cost);
        load.reset();
        self.run_rounds(&load, ROUNDS * round, cost);
        // Loss, too, costs some sessions timeouts that the others escape.
        if self.is_lossless() && !must_poll {
            match client.endpoint.congestion {
                None => load.check_shares(0.5, 0.9),
                Some(_) => self.check_rates_converge(&load, ROUNDS * round, cost),
            }
        }
        self.check_none_starves(
            &load,
            cost * (4 * round) as u32 + 10 * client.endpoint.max_rto,
        );
        self.check_hosts();
        assert!(load.failed.get() == 0, "calls failed on a healthy network");

        load.repeats.set(0);
        sideline.inspect(|load| load.repeats.set(0));
        if let Scarce::Thread(time) = scarce
            && self.is_lossless()
            && client.route_queue.is_none()
        {
            self.give_up_queued_calls(time);
        } else {
            // Faults follow, while the load goes on for another round.
            load.repeats.set(round);
        }
    }

    /// Adds a host that reads slowly or not at all, and that every other has many packets for.
    fn add_laggard(&mut self, config: &HostConfig) -> Rc<Load> {
        let others: Vec<HostId> = self.hosts().collect();
        let laggard = self.add_host(config.clone(), false);
        let links = others
            .repeat(4)
            .into_iter()
            .map(|host| self.connect(host, laggard))
            .collect();
        self.await_sessions();
        let mut order = Order::plain(20 * config.max_packet, 0);
        order.timeout = Some(AMPLE);
        match self.dice.one_in(2) {
            true => self.world.pause(laggard, Pause::Endpoint),
            false => order.handling = Handling::Slow(ms(200)),
        }
        let load = Load::new(&self.ledger, links, order);
        self.keep_busy(&load, 1);
        load
    }

    /// Runs until `calls` have succeeded, which must not take much more than `cost` for each.
    fn run_rounds(&mut self, load: &Load, calls: usize, cost: Duration) {
        let is_done = |_: &_| load.succeeded.get() >= calls;
        let limit = 2 * cost * calls as u32 + ms(50);
        let in_time = self.advance_until(limit, is_done)
            || (!self.is_lossless() && self.advance_until(ms(5000), is_done));
        assert!(
            in_time,
            "only {} of {calls} calls succeeded in time",
            load.succeeded.get()
        );
    }

    /// Congestion control may slow some sessions more than others at first. This measures `calls`
    /// at a time until the shares are alike.
    fn check_rates_converge(&mut self, load: &Load, calls: usize, cost: Duration) {
        const FAIRNESS: f64 = 0.7;
        for _ in 0..MOST_MEASUREMENTS {
            if load.fairness() >= FAIRNESS {
                break;
            }
            load.reset();
            self.run_rounds(load, calls, cost);
        }
        load.check_shares(0.0, FAIRNESS);
    }

    /// Checks that every session has completed a call, or does so within `limit`.
    fn check_none_starves(&mut self, load: &Load, limit: Duration) {
        let all_served = self.advance_until(limit, |_| load.unserved.get() == 0);
        assert!(
            all_served,
            "{} sessions completed nothing in {limit:?}",
            load.unserved.get()
        );
    }

    /// Cancels half of the calls that wait for the server's thread, or closes their sessions. The
    /// server hears of that within a few handlers, and must not run them afterwards.
    fn give_up_queued_calls(&mut self, handler: Duration) {
        let unwanted_from = self.world.now() + 3 * handler + ms(2);
        let (calls, closes) = (self.ledger.0.borrow().entries.len(), self.dice.one_in(2));
        for id in (0..calls).step_by(2) {
            let link = self.ledger.0.borrow().entries[id].link;
            let client = self.world.endpoint(link.client);
            if !self.ledger.0.borrow().entries[id].is_pending() {
                continue;
            } else if closes {
                _ = client.close(link.session);
            } else if has(client, link.session, Extensions::CONTROL) {
                self.cancel(id);
            } else {
                continue;
            }
            self.ledger.0.borrow_mut().entries[id].unwanted_from = Some(unwanted_from);
        }
        self.advance_until(AMPLE, |books| books.pending == 0);
    }
}
