//! What goes wrong.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::rc::Rc;
use std::time::Duration;

use erpc_net_sim::{Datagram, Fate, HostId, Pause, Plane, Rng, survive};

use super::Run;
use crate::wire::{self, Packet, management};
use crate::{ms, us};

/// No datagram is delayed by more than this.
const LIFETIME: Duration = ms(20);

/// What the network does to datagrams, as probabilities.
#[derive(Debug, Default)]
pub(super) struct Weather {
    loss: f64,
    duplication: f64,
    reordering: f64,
    marking: f64,
    longest_delay: Duration,
    /// Sockets that hear nothing from a host's.
    cuts: Vec<(SocketAddrV4, SocketAddrV4)>,
    /// Hosts whose offers of terms are rewritten to version 1, as the first release makes them.
    pub(super) version_1: Vec<Ipv4Addr>,
}

/// The last few datagrams, for forgeries to start from.
pub(super) type Recent = Rc<RefCell<VecDeque<Datagram>>>;

impl Weather {
    pub(super) fn fate(&self, rng: &mut Rng, datagram: &mut Datagram) -> Fate {
        if self.version_1.contains(datagram.from.ip()) && datagram.plane() == Plane::Management {
            management::offer_version_1(&mut datagram.bytes);
        }
        datagram.congested = datagram.ecn_capable && rng.chance(self.marking);
        if self.cuts.contains(&(datagram.from, datagram.to)) || rng.chance(self.loss) {
            Fate::Drop
        } else if rng.chance(self.duplication) {
            Fate::Duplicate(rng.spread(us(1) / 4, self.longest_delay))
        } else if rng.chance(self.reordering) {
            Fate::Delay(rng.spread(us(1) / 4, self.longest_delay))
        } else {
            Fate::Pass
        }
    }
}

impl Run<'_> {
    fn excuse_deaths(&self) {
        self.ledger.0.borrow_mut().harsh = true;
    }

    pub(super) fn change_weather(&mut self) {
        let dice = &mut self.dice;
        let weather = &mut *self.weather.borrow_mut();
        weather.loss = dice.pick(&[0.0, 0.0, 0.01, 0.03, 0.1, 0.4]);
        weather.duplication = dice.pick(&[0.0, 0.05, 0.4]);
        weather.reordering = dice.pick(&[0.0, 0.05, 0.5, 1.0]);
        weather.marking = dice.pick(&[0.0, 0.3]);
        weather.longest_delay = dice.pick(&[us(10), us(300), LIFETIME]);
        self.ledger
            .trace(self.world.now(), format_args!("{weather:?}"));
        if weather.loss > 0.1 {
            self.excuse_deaths();
        }
    }

    /// Cuts one or both directions of one or both planes.
    pub(super) fn partition(&mut self, a: HostId, b: HostId) {
        self.excuse_deaths();
        let cuts = 1 + self.dice.below(15);
        for (bit, (from, to)) in [(a, b), (b, a)].into_iter().enumerate() {
            for (shift, plane) in [(0, Plane::Data), (2, Plane::Management)] {
                if cuts >> (bit + shift) & 1 != 0 {
                    let cut = (
                        self.world.address(from, plane),
                        self.world.address(to, plane),
                    );
                    self.weather.borrow_mut().cuts.push(cut);
                }
            }
        }
    }

    pub(super) fn pause(&mut self, host: HostId) {
        let pause = self.dice.pick(&[Pause::Endpoint, Pause::Process]);
        if pause == Pause::Process {
            self.excuse_deaths();
        }
        self.world.pause(host, pause);
    }

    pub(super) fn refuse_sends(&mut self, host: HostId) {
        self.world.set_tx_refusal(host, self.dice.pick(&[0.3, 1.0]));
        // The endpoint spins meanwhile, which is slow to simulate.
        self.world.after(LIFETIME, move |world| {
            if world.is_up(host) {
                world.set_tx_refusal(host, 0.0);
            }
        });
    }

    /// Fails new allocations, and takes the spare buffers of some sizes.
    pub(super) fn starve(&mut self, host: HostId) {
        self.ledger.0.borrow_mut().hosts[host.0].tight = true;
        self.switches[host.0].starved.set(true);
        for _ in 0..self.dice.below(8) {
            let (size, endpoint) = (128 << self.dice.below(9), self.world.endpoint(host));
            self.hoard.extend(std::iter::from_fn(|| {
                survive(|| endpoint.alloc(size))?.ok()
            }));
        }
    }

    pub(super) fn calm_weather(&mut self) {
        let weather = &mut *self.weather.borrow_mut();
        *weather = Weather {
            version_1: std::mem::take(&mut weather.version_1),
            ..Weather::default()
        };
    }

    /// Ends every fault but the weather and planted panics.
    pub(super) fn heal(&mut self) {
        self.weather.borrow_mut().cuts.clear();
        self.hoard.clear();
        for host in self.live_hosts() {
            self.switches[host.0].starved.set(false);
            self.world.resume(host);
            self.world.set_tx_refusal(host, 0.0);
        }
    }

    pub(super) fn crash(&mut self, host: HostId) {
        self.excuse_deaths();
        if self.dice.one_in(4) {
            self.world.resume(host);
            while survive(|| self.world.endpoint(host).shut_down()).is_none() {}
            let books = self.ledger.0.borrow();
            assert!(
                !books
                    .entries
                    .iter()
                    .any(|entry| entry.is_pending() && entry.link.client == host),
                "a call outlived its endpoint's shutdown"
            );
            drop(books);
            self.advance(us(10));
        }
        self.call_off_panics(host);
        self.world.crash(host);
        self.forgetful.insert(host);
        let books = &mut *self.ledger.0.borrow_mut();
        books.links.retain(|link| link.client != host);
        books.open.retain(|open, _| open.0 != host);
        for entry in &mut books.entries {
            if entry.is_pending() && entry.link.client == host {
                entry.orphaned = true;
                books.pending -= 1;
            }
        }
    }

    /// Nothing in the classic protocol tells an old process's packets from a new one's, so its
    /// sessions are closed, and their packets left to die out, before the address is used again.
    pub(super) fn restart(&mut self, host: HostId) {
        self.heal();
        self.advance(LIFETIME * 2);
        self.close_classic_sessions_to(host);
        self.advance(LIFETIME * 2);
        self.switches[host.0].starved.set(false);
        self.world.restart(host);
        self.serve(host);
    }

    /// Closes the sessions to `server` that are classic, or may yet turn out to be.
    fn close_classic_sessions_to(&mut self, server: HostId) {
        for link in self
            .ledger
            .0
            .borrow()
            .links
            .iter()
            .filter(|link| link.server == server)
        {
            let client = self.world.endpoint(link.client);
            if client
                .session_stats(link.session)
                .is_none_or(|stats| stats.extensions.is_empty())
            {
                survive(|| client.close(link.session));
            }
        }
    }

    /// Sends again, with changes, a datagram that was sent lately.
    pub(super) fn forge(&mut self) {
        let recent = self.recent.borrow();
        let Some(mut datagram) = recent.get(self.dice.below(16)).cloned() else {
            return;
        };
        match wire::decode(&datagram.bytes).filter(|_| datagram.plane() == Plane::Data) {
            Some(mut packets) => {
                packets
                    .iter_mut()
                    .for_each(|packet: &mut Packet| self.dice.twist(packet));
                datagram.bytes = match &packets[..] {
                    [packet] => packet.encode(),
                    _ => wire::batch(&packets),
                };
            }
            None => self.dice.damage(&mut datagram.bytes),
        }
        if self.dice.one_in(3) {
            (datagram.from, datagram.to) = (datagram.to, datagram.from);
        }
        self.world.inject(Duration::ZERO, datagram);
    }
}
