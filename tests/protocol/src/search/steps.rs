//! The random steps of a run, and those of them that an application takes.

use erpc_net_core::{Extensions, Fault, MAX_MESSAGE};
use erpc_net_sim::{HostId, survive};

use super::ledger::has;
use super::orders::{AMPLE, Handling, Link, Moment, Order};
use super::{Kind, Mode, Run};
use crate::{ms, us};

/// A run of kind [`Kind::Bulk`] starts no more large messages once they add up to this.
const BULK_BYTES: usize = 12 << 20;

impl Run<'_> {
    pub(super) fn take_steps(&mut self, count: usize) {
        for _ in 0..count {
            if self.dice.is_spent() {
                break;
            }
            self.step();
            self.check_hosts();
        }
    }

    fn step(&mut self) {
        let (host, other) = (self.any_host(), self.any_host());
        let step = self
            .dice
            .below(if self.mode == Mode::Hostile { 140 } else { 110 });
        self.trace(format_args!("step {step} on {host:?} and {other:?}"));
        match step {
            0..3 if self.kind == Kind::Crowd => self.call_on_many(),
            0..12 if self.kind == Kind::Bulk && self.bulk_bytes < BULK_BYTES => self.call_in_bulk(),
            0..50 => self.call_on_one(),
            50..58 => self.cancel_a_recent_call(),
            58..63 => self.change_weather(),
            63..72 => self.heal(),
            72..74 => self.partition(host, other),
            110.. => self.forge(),
            _ if !self.world.is_up(host) => self.restart(host),
            74..86 => _ = self.connect(host, other),
            86..89 => self.close_any(host),
            89..92 => self.pause(host),
            92..94 => self.refuse_sends(host),
            94..97 => self.starve(host),
            97 => self.crash(host),
            98 | 99 => self.advance(ms(3500)),
            _ if self.has_panics => self.plant_panics(host),
            _ => self.call_on_one(),
        }
        let most = self.dice.pick(&[us(50), us(50), ms(2), ms(2), ms(200)]);
        let wait = self.dice.duration(most);
        self.advance(wait);
    }

    fn any_host(&mut self) -> HostId {
        HostId(self.dice.below(self.switches.len()))
    }

    fn any_link(&mut self) -> Option<Link> {
        self.dice.any(&self.ledger.0.borrow().links)
    }

    /// Opens hundreds of sessions, between any hosts or all to one.
    pub(super) fn connect_crowd(&mut self) {
        let server = self.dice.one_in(2).then(|| self.any_host());
        for _ in 0..100 + self.dice.below(400) {
            let (client, other) = (self.any_host(), self.any_host());
            self.connect(client, server.unwrap_or(other));
        }
    }

    fn size(&mut self) -> usize {
        match self.dice.below(16) {
            0..7 => self.dice.below(64),
            7..10 => self.dice.below(1000),
            10 | 11 => self.dice.pick(&[512, 968, 1458, 1936, 3986]) + self.dice.below(3) - 1,
            12..15 => self.dice.below(8000),
            _ => self.dice.below(45_000),
        }
    }

    fn handling(&mut self) -> Handling {
        use {Fault::*, Moment::*};
        match self.dice.below(72) {
            0..24 => Handling::Copy,
            24..34 => Handling::Buffer,
            34..37 => Handling::Slow(self.dice.duration(ms(8))),
            37..49 => Handling::Deferred(self.dice.duration(ms(60))),
            49 => Handling::Deferred(ms(3000)),
            50..57 => Handling::Nested,
            57 | 58 => Handling::Fail,
            59 | 60 => Handling::DropReply,
            61 | 62 => Handling::Unregistered,
            63 => Handling::Close,
            64 | 65 => {
                Handling::Forward(
                    self.dice
                        .pick(&[Busy, UnknownType, BadRequest, NoRequestMemory]),
                )
            }
            66.. if self.has_panics => Handling::Panic(self.dice.pick(&[
                BeforeAnswer,
                InFill,
                InDeferredFill,
                AfterAnswer,
            ])),
            _ => Handling::Queued(self.dice.duration(ms(10))),
        }
    }

    fn order(&mut self) -> Order {
        let timeout = match self.dice.below(4) {
            0 => None,
            1 => Some(self.dice.duration(ms(20))),
            _ => Some(AMPLE),
        };
        Order {
            handling: self.handling(),
            timeout,
            ..Order::plain(self.size(), self.size())
        }
    }

    /// Starts a call, unless it is rejected or its allocation panics.
    fn try_call(&mut self, link: Link, order: Order) {
        let client = self.world.endpoint(link.client);
        survive(|| self.ledger.call(client, link, order, |_, _| {}));
    }

    /// Starts a few calls on one session.
    fn call_on_one(&mut self) {
        let Some(link) = self.any_link() else {
            return;
        };
        for _ in 0..self.dice.pick(&[1, 1, 1, 2, 3, 10]) {
            let order = self.order();
            self.try_call(link, order);
        }
    }

    /// Starts a call on most sessions at once.
    pub(super) fn call_on_many(&mut self) {
        let links = self.ledger.0.borrow().links.clone();
        for link in links {
            if !self.dice.one_in(4) {
                let order = self.order();
                self.try_call(link, order);
            }
        }
    }

    /// Starts up to three calls, each with a request or a response of megabytes.
    pub(super) fn call_in_bulk(&mut self) {
        for _ in 0..1 + self.dice.below(3) {
            let Some(link) = self.any_link().filter(|_| self.bulk_bytes < BULK_BYTES) else {
                return;
            };
            // This size is the most that a classic session carries.
            let size = match self.dice.below(8) {
                0 => self.dice.pick(&[7_903_368, MAX_MESSAGE]),
                _ => (1 << 20) + self.dice.below(2 << 20),
            };
            let mut order = self.order();
            match self.dice.one_in(2) {
                true => order.request = size,
                false => order.response = size,
            }
            self.bulk_bytes += size;
            self.try_call(link, order);
        }
    }

    fn cancel_a_recent_call(&mut self) {
        let (calls, age) = (self.ledger.0.borrow().entries.len(), self.dice.below(4));
        if let Some(id) = calls.checked_sub(1 + age) {
            self.cancel(id);
        }
    }

    /// Cancels a call, whether or not it has ended.
    pub(super) fn cancel(&mut self, id: usize) {
        let entry = &mut self.ledger.0.borrow_mut().entries[id];
        if !self.world.is_up(entry.link.client) {
            return;
        }
        match survive(|| self.world.endpoint(entry.link.client).cancel(entry.call)) {
            Some(true) => {
                assert!(
                    entry.is_pending() && entry.cancelled != Some(true),
                    "a call that had ended was cancelled"
                );
                entry.cancelled = Some(true);
            }
            Some(false) => {}
            None => entry.cancelled = None,
        }
    }

    /// Closes a session of either kind.
    fn close_any(&mut self, host: HostId) {
        let endpoint = self.world.endpoint(host);
        let Some(session) = self.dice.any(&endpoint.sessions().collect::<Vec<_>>()) else {
            return;
        };
        let is_watched = has(endpoint, session, Extensions::HEARTBEATS);
        survive(|| endpoint.close(session).unwrap());
        let is_its = |link: &Link| (link.client, link.session) == (host, session);
        if !is_watched && !self.ledger.0.borrow().links.iter().any(is_its) {
            self.forgetful.insert(host);
        }
    }
}
