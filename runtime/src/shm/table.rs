//! The table of peers, and which of them each poll looks at.

use std::io;

use erpc_net_core::transport::{RouteId, RouteTable};

use super::bell::GROUPS;
use super::peer::Peer;
use super::socket::Name;

#[derive(Default)]
pub(super) struct Table {
    /// A peer's index is its route's id. A peer can greet us before it has a session, so each
    /// counts its own sessions and is opened here only once.
    pub peers: RouteTable<Name, Peer>,
    /// The peers that are not parked.
    pub polled: Vec<usize>,
    /// The peers to [`Peer::settle`].
    pub unsettled: Vec<usize>,
    /// How many times `park` has run, which makes each parking ticket unique.
    parkings: u64,
}

impl Table {
    pub fn len(&self) -> usize {
        self.peers.open_count()
    }

    /// The index of the peer with this name, which is added if it is new and fewer than `limit`
    /// are known.
    pub fn index_of(&mut self, name: Name, limit: usize) -> io::Result<usize> {
        if let Some(id) = self.peers.find(&name) {
            return Ok(id.0 as usize);
        }
        if self.len() >= limit {
            return Err(io::Error::other(format!(
                "the limit `max_peers` is {limit}"
            )));
        }
        let peer = Peer {
            name,
            ..Peer::default()
        };
        Ok(self.peers.open(name, peer).0 as usize)
    }

    /// Closes the peer's sockets and unmaps its rings.
    pub fn remove(&mut self, index: usize) {
        self.peers[index] = Peer::default();
        self.peers.close(RouteId(index as u32));
        self.polled.retain(|&other| other != index);
        self.unsettled.retain(|&other| other != index);
    }

    /// Has every poll look at a peer, if it has sessions and a ring to read.
    pub fn unpark(&mut self, index: usize) {
        let peer = &mut self.peers[index];
        if let Some(inbound) = peer.inbound.as_ref().filter(|_| peer.sessions > 0) {
            inbound.ring.set_parked(0);
            if !std::mem::replace(&mut peer.polled, true) {
                self.polled.push(index);
            }
        }
    }

    /// Unparks the peers with packets among the groups that have a bit in `bits`.
    pub fn unpark_groups(&mut self, mut bits: u64) {
        bits &= (1 << GROUPS) - 1;
        while bits != 0 {
            for index in (bits.trailing_zeros() as usize..self.peers.len()).step_by(GROUPS) {
                if self.peers[index].has_packet() {
                    self.unpark(index);
                }
            }
            bits &= bits - 1;
        }
    }

    /// Parks each polled peer that is `idle`, unless it has a packet waiting.
    pub fn park(&mut self, mut idle: impl FnMut(&mut Peer) -> bool) {
        self.parkings += 1;
        self.polled.retain(|&index| {
            let peer = &mut self.peers[index];
            if idle(peer) {
                peer.park(self.parkings * GROUPS as u64 + index as u64 % GROUPS as u64);
            }
            peer.polled
        });
    }

    pub fn settle(&mut self) {
        for index in self.unsettled.drain(..) {
            self.peers[index].settle();
        }
    }
}
