//! Calls with deadlines arrive faster than a server can answer them, on a healthy network.

use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::Extensions;

use super::load::Load;
use super::orders::{AMPLE, Handling, Order};
use super::{Run, settings};
use crate::{ms, us};

/// The lengths of the two phases, in the time of one handler.
const WARM_UP: u32 = 150;
const MEASURED: u32 = 300;
/// The least share of the server's time that goes to calls which then succeed.
const GOODPUT: f64 = 0.8;

impl Run<'_> {
    pub(super) fn overload(&mut self) {
        let handler = self.dice.pick(&[us(100), ms(1), ms(20)]);
        let factor = self.dice.pick(&[1.2, 2.0, 4.0, 10.0]);
        let (sessions, is_inline) = (self.dice.pick(&[3, 12, 30, 150]), !self.dice.one_in(4));
        let order = Order {
            handling: if is_inline {
                Handling::Slow(handler)
            } else {
                Handling::Queued(handler)
            },
            timeout: Some(handler * self.dice.pick(&[10, 25, 60])),
            ..Order::plain(
                self.dice.pick(&[32, 32, 2500]),
                self.dice.pick(&[32, 32, 2500]),
            )
        };
        self.trace(format_args!(
            "{sessions} sessions offer {factor} times capacity in {order:?}"
        ));
        let mut config = settings::host_under_load(&mut self.dice);
        // A server can shed only what reaches it, so a peer's queue must hold all that is offered
        // while a handler runs.
        config.route_queue = config.route_queue.and(Some(256));
        let offers_version_1 = self.dice.one_in(6);
        let mut links = self.start_cluster(config.clone(), &config, offers_version_1, sessions + 1);
        let timeout = self.dice.one_in(2).then_some(AMPLE);
        let patient = Load::new(
            &self.ledger,
            links.split_off(links.len() - 1),
            Order { timeout, ..order },
        );
        let hurried = Load::new(&self.ledger, links, order);

        self.keep_busy(&patient, 1);
        self.offer(&hurried, handler.div_f64(factor), handler * WARM_UP);
        hurried.reset();
        patient.reset();
        self.offer(&hurried, handler.div_f64(factor), handler * MEASURED);
        patient.repeats.set(0);
        self.check_hosts();
        assert!(patient.failed.get() == 0, "a call with ample time failed");

        // Only control packets carry deadlines, and a worker's queue is the application's to manage.
        if is_inline
            && config.endpoint.extensions.contains(Extensions::CONTROL)
            && self.is_lossless()
        {
            let succeeded = hurried.succeeded.get() + patient.succeeded.get();
            let goodput = succeeded as f64 / f64::from(MEASURED);
            self.trace(format_args!("goodput is {goodput:.2} of capacity"));
            assert!(
                goodput >= GOODPUT,
                "goodput fell to {goodput:.2} of capacity"
            );
            assert!(
                patient.succeeded.get() != 0,
                "a call with ample time starved"
            );
            if sessions <= 12 {
                hurried.check_shares(0.25, 0.8);
            }
        }
    }

    /// For `duration`, starts calls at random times that are `gap` apart on average.
    fn offer(&mut self, load: &Rc<Load>, gap: Duration, duration: Duration) {
        let (end, mut rng) = (self.world.now() + duration, self.dice.rng());
        for (index, link) in load.links.iter().enumerate().cycle() {
            load.call(self.world.endpoint(link.client), index);
            self.advance(gap.mul_f64(2.0 * rng.unit()).min(end - self.world.now()));
            if self.world.now() >= end {
                break;
            }
        }
    }
}
