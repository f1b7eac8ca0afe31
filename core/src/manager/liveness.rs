//! Failure detection: one stream of heartbeats to each peer process, however many sessions it has.
//!
//! Heartbeats also name the sessions, a few at a time, and the reply says which of them are gone.
//! So a session that only one side still has ends too: after a lost disconnect, say, or a pause
//! that outlasted the peer's patience.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::net::SocketAddr;
use core::ops::Bound;

use super::sessions::{Record, State};
use super::{Manager, NoticeKind, Output};
use crate::error::CloseReason;
use crate::time::Instant;
use crate::wire::heartbeat::{GONE, HEARTBEAT, Heartbeat, Key, MAX_KEYS, PROBE, PROBE_REPLY};
use crate::wire::management::Packet;

/// Unanswered heartbeats that mean death. They are counted, not timed, so that a pause of our own
/// condemns nobody.
pub(super) const MISSES: u32 = 10;

/// A peer process.
pub(super) struct Process {
    address: SocketAddr,
    identity: u64,
    missed: u32,
    sessions: BTreeSet<Key>,
    /// The last heartbeat named the sessions up to this one.
    named: Bound<Key>,
}

/// The peer's management address, endpoint id and session number.
pub(super) type FarEnd = (SocketAddr, u8, u16);

pub(super) fn far_end(key: Key, peer: SocketAddr, packet: &Packet) -> FarEnd {
    let side = if key.server {
        &packet.client
    } else {
        &packet.server
    };
    (peer, side.endpoint, side.session.get())
}

impl Manager {
    /// Ends the classic session, if any, whose far end a new session has taken. That is the only
    /// sign that a classic peer has restarted, and since classic request numbers always start at
    /// 8, the old session's packets would pass for the new one's.
    pub(super) fn displace(&mut self, now: Instant, far_end: FarEnd) {
        if let Some(&old) = self.classic.get(&far_end) {
            self.end(now, old, CloseReason::PeerRestarted);
        }
    }

    pub(super) fn watch(&mut self, key: Key, identity: u64) {
        let Some(record) = self.records.get_mut(&key) else {
            return;
        };
        // Only the holder of our seed, or a receiver of our heartbeats, can know this.
        let cookie = self.random.hash((record.peer, identity));
        record.process = Some(cookie);
        let process = self.processes.entry(cookie).or_insert(Process {
            address: record.peer,
            identity,
            missed: 0,
            sessions: BTreeSet::new(),
            named: Bound::Unbounded,
        });
        process.missed = 0;
        process.sessions.insert(key);
    }

    /// Call before a session stops being open.
    pub(super) fn unwatch(&mut self, key: Key) {
        if let Some(record) = self.records.get(&key).filter(|record| !record.extended)
            && let State::Open(_, reply) = &record.state
        {
            self.classic.remove(&far_end(key, record.peer, reply));
        }
        if let Some(cookie) = self
            .records
            .get_mut(&key)
            .and_then(|record| record.process.take())
            && let Some(process) = self.processes.get_mut(&cookie)
        {
            process.sessions.remove(&key);
            if process.sessions.is_empty() {
                self.processes.remove(&cookie);
            }
        }
    }

    /// `keys` name our ends of the sessions.
    fn send_keys(
        &mut self,
        to: SocketAddr,
        kind: u32,
        cookie: u64,
        keys: impl IntoIterator<Item = Key>,
    ) {
        let heartbeat = Heartbeat {
            kind,
            process: self.process,
            cookie,
            keys: keys.into_iter().map(Key::far_end).collect(),
        };
        self.outputs
            .push_back(Output::Send(to, heartbeat.to_bytes()));
    }

    pub(super) fn send_gone(&mut self, to: SocketAddr, key: Key) {
        self.send_keys(to, GONE, 0, [key]);
    }

    pub(super) fn send_heartbeats(&mut self, now: Instant) {
        if now < self.next_heartbeat {
            return;
        }
        self.next_heartbeat = now.plus(self.heartbeat_interval);
        for cookie in self.processes.keys().copied().collect::<Vec<_>>() {
            let Some(process) = self.processes.get_mut(&cookie) else {
                continue;
            };
            if process.missed == MISSES {
                self.end_all(now, cookie, CloseReason::PeerDead);
                continue;
            }
            process.missed += 1;
            let rest = process.sessions.range((process.named, Bound::Unbounded));
            let keys: Vec<Key> = rest.take(MAX_KEYS).copied().collect();
            process.named = keys
                .get(MAX_KEYS - 1)
                .map_or(Bound::Unbounded, |&key| Bound::Excluded(key));
            let address = process.address;
            self.send_keys(address, HEARTBEAT, cookie, keys);
        }
    }

    fn end_all(&mut self, now: Instant, cookie: u64, reason: CloseReason) {
        for key in self
            .processes
            .remove(&cookie)
            .into_iter()
            .flat_map(|process| process.sessions)
        {
            self.end(now, key, reason);
        }
    }

    pub(super) fn probe(&mut self, token: u64) {
        let key = Key::client(token);
        if let Some(record) = self.records.get_mut(&key)
            && let Some(cookie) = record.process
        {
            record.probed = true;
            let peer = record.peer;
            self.send_keys(peer, PROBE, cookie, [key]);
        }
    }

    pub(super) fn answer_probe(&mut self, token: u64, reply: bool) {
        let key = Key::server(token);
        if let Some(record) = self.records.get_mut(&key) {
            record.probed = false;
            let peer = record.peer;
            if reply {
                self.send_keys(peer, PROBE_REPLY, 0, [key]);
            }
        }
    }

    pub(super) fn handle_heartbeat(
        &mut self,
        now: Instant,
        from: SocketAddr,
        heartbeat: Heartbeat,
    ) {
        let Heartbeat {
            kind,
            process,
            cookie,
            keys,
        } = heartbeat;
        match kind {
            HEARTBEAT | PROBE => {
                let is_alive = |key: &Key| self.records.get(key).is_some_and(Record::is_alive);
                let (alive, gone): (Vec<Key>, Vec<Key>) = keys.into_iter().partition(is_alive);
                if kind == HEARTBEAT || !gone.is_empty() {
                    self.send_keys(from, GONE, cookie, gone);
                }
                for key in alive.into_iter().filter(|key| kind == PROBE && key.server) {
                    if let Some(record) = self
                        .records
                        .get_mut(&key)
                        .filter(|r| r.extended && !r.probed)
                        && let State::Open(id, _) = record.state
                    {
                        record.probed = true;
                        let endpoint = record.endpoint;
                        self.notify(endpoint, NoticeKind::Probe(id, key.token));
                    }
                }
            }
            GONE => {
                match self.processes.get_mut(&cookie) {
                    Some(known) if known.identity == process => known.missed = 0,
                    Some(_) => self.end_all(now, cookie, CloseReason::PeerRestarted),
                    None => {}
                }
                for key in keys {
                    self.end(now, key, CloseReason::ByPeer);
                }
            }
            _ => {
                for key in keys.into_iter().filter(|key| !key.server) {
                    if let Some(record) = self.records.get_mut(&key)
                        && let State::Open(id, _) = record.state
                        && core::mem::take(&mut record.probed)
                    {
                        let endpoint = record.endpoint;
                        self.notify(endpoint, NoticeKind::ProbeAnswered(id));
                    }
                }
            }
        }
    }
}
