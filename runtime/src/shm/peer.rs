//! One peer: a ring each way, and how each side gets the other's attention.

use std::sync::atomic::{Ordering, fence};

use erpc_net_core::Instant;

use super::bell::{Bell, GROUPS};
use super::ring::{Consumer, Producer};
use super::shuttle::Shuttle;
use super::socket::{Name, Watched};

/// For how many ticks a full ring may hold up the packets behind it.
const PATIENCE: u64 = 2;
/// For how many calls to [`Peer::settle`] a peer that has parked our ring is expected to again.
const RECENT: u8 = 16;

/// A vacant place in the table is a default `Peer`.
#[derive(Default)]
pub(super) struct Peer {
    pub name: Name,
    pub outbound: Option<Outbound>,
    pub inbound: Option<Inbound>,
    /// It comes and goes with the ring of the side that has the lower name.
    pub shuttle: Option<Shuttle>,
    /// The open routes to it.
    pub sessions: usize,
    /// Whether it is in the list of peers that every poll looks at.
    pub polled: bool,
    /// Whether a packet has come since the last tick.
    pub heard: bool,
    /// Whether a packet has gone since the last [`Peer::settle`].
    pub unsettled: bool,
    /// When to give up on it if it has no sessions, or else to mend a lost outbound ring.
    pub due: Option<Instant>,
}

pub(super) struct Outbound {
    pub ring: Producer,
    pub socket: Watched,
    pub user: u32,
    /// The parking ticket that we last answered by socket.
    woken_for: u64,
    /// Nonzero while it is worth a fence to see at once that the ring is parked.
    recently_parked: u8,
    /// The tick at which the ring filled, and the last packet in it then.
    stall: Option<(u64, u16)>,
}

pub(super) struct Inbound {
    pub ring: Consumer,
    pub bell: Bell,
    /// `None` once the peer has hung up. What it left is still read, until a ring is replaced.
    pub socket: Option<Watched>,
    pub user: u32,
}

impl Outbound {
    pub fn new(ring: Producer, socket: Watched, user: u32) -> Self {
        Self {
            ring,
            socket,
            user,
            woken_for: 0,
            recently_parked: 0,
            stall: None,
        }
    }

    /// Whether packets should wait for the full ring rather than be dropped. Only taking a whole
    /// ringful renews a peer's time, so one that trickles cannot slow the others to its pace.
    #[cold]
    pub fn is_draining(&mut self, tick: u64) -> bool {
        let unfinished = self.stall.filter(|&(_, last)| !self.ring.is_consumed(last));
        let (since, _) = *self
            .stall
            .insert(unfinished.unwrap_or((tick, self.ring.last())));
        tick - since < PATIENCE
    }

    /// Starts the peer's time again, since its full ring is holding up nobody else.
    pub fn forget_stall(&mut self) {
        self.stall = None;
    }

    fn wake_by_socket(&mut self, ticket: u64) {
        // That always ends the parking, so once for each ticket is enough.
        if std::mem::replace(&mut self.woken_for, ticket) != ticket {
            self.socket.wake();
        }
    }
}

impl Peer {
    /// Lets go of our ring if the peer has.
    pub fn drop_dead_outbound(&mut self) {
        let is_dead = |outbound: &mut Outbound| !outbound.socket.is_alive();
        if self.outbound.take_if(is_dead).is_some() {
            self.retire_shuttle();
        }
    }

    /// See [`Shuttle::retire`].
    pub fn retire_shuttle(&mut self) {
        self.shuttle.iter_mut().for_each(Shuttle::retire);
    }

    /// Gets the peer's attention for new packets, if it has parked our ring.
    ///
    /// To be sure of that takes a fence, which would stall us until the packets' cache lines were
    /// ours. So only a peer that parks often gets one, and [`Peer::settle`] makes up for the rest.
    #[inline]
    pub fn announce(&mut self) {
        let Some(outbound) = &self.outbound else {
            return;
        };
        if outbound.recently_parked > 0 || outbound.ring.parked() != 0 {
            self.ring_bell();
        }
    }

    #[cold]
    fn ring_bell(&mut self) {
        let Some(outbound) = &mut self.outbound else {
            return;
        };
        // Pairs with `park`: either it sees our packet, or we see its ticket.
        fence(Ordering::SeqCst);
        let ticket = outbound.ring.parked();
        if ticket != 0 {
            outbound.recently_parked = RECENT;
            let group = 1 << (ticket % GROUPS as u64);
            if !self
                .inbound
                .as_ref()
                .is_some_and(|inbound| inbound.bell.ring(group))
            {
                outbound.wake_by_socket(ticket);
            }
        }
    }

    /// Makes sure that the peer will notice every packet so far, even if it parked our ring just
    /// as one went in, or a third process has wiped its bell.
    pub fn settle(&mut self) {
        self.unsettled = false;
        let Some(outbound) = &mut self.outbound else {
            return;
        };
        outbound.recently_parked = outbound.recently_parked.saturating_sub(1);
        // Packet numbers wrap, so a stall must not be remembered for long after it is over.
        outbound
            .stall
            .take_if(|(_, last)| outbound.ring.is_consumed(*last));
        fence(Ordering::SeqCst);
        let ticket = outbound.ring.parked();
        if !outbound.ring.rewind_if_empty() && ticket != 0 {
            outbound.wake_by_socket(ticket);
        }
    }

    /// See [`Shuttle::let_peer_answer`].
    #[inline]
    pub fn let_answer(&mut self) {
        if let (Some(shuttle), Some(inbound)) = (&mut self.shuttle, &self.inbound) {
            shuttle.let_peer_answer(inbound.ring.next());
        }
    }

    pub fn has_packet(&self) -> bool {
        self.inbound
            .as_ref()
            .is_some_and(|inbound| inbound.ring.is_ready(self.shuttle.as_ref()))
    }

    /// Stops polling the peer, unless it has a packet waiting. The `ticket` is new each time, is
    /// not zero, and is the peer's index modulo [`GROUPS`].
    pub fn park(&mut self, ticket: u64) {
        self.polled = false;
        if let Some(inbound) = &self.inbound {
            inbound.ring.set_parked(ticket);
            fence(Ordering::SeqCst);
            if inbound.ring.is_ready(self.shuttle.as_ref()) {
                inbound.ring.set_parked(0);
                self.polled = true;
            }
        }
    }
}
