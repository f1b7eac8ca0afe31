//! Session management for one process (paper appendix B), as a state machine.

mod liveness;
mod messages;
mod sessions;

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};
use core::time::Duration;

pub(crate) use messages::{Addresses, CommandKind, NoticeKind};
pub use messages::{Command, Lookup, Notice, Output};
use zerocopy::FromBytes;

use self::liveness::{FarEnd, Process};
use self::sessions::Record;
use crate::random::Random;
use crate::setting::{ConfigError, TIMEOUTS};
use crate::time::{Instant, nanos};
use crate::wire::heartbeat::{HEARTBEAT, Heartbeat, Key, PROBE_REPLY};
use crate::wire::management::{CONNECT, DISCONNECT_REPLY, Packet};

/// The settings of a [`Manager`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ManagerConfig {
    /// A peer that answers no heartbeat for this long is dead. Ten are sent in that time, and the
    /// verdict can take a tenth longer. Default: 2.5 s.
    pub peer_timeout: Duration,
    /// Connect requests that may wait for one endpoint to be polled. Default: 1024.
    pub max_pending_connects: usize,
}

impl Default for ManagerConfig {
    fn default() -> Self {
        Self {
            peer_timeout: Duration::from_millis(2500),
            max_pending_connects: 1024,
        }
    }
}

/// Connects, disconnects and heartbeats for all the endpoints behind one management address.
///
/// Give it datagrams with [`handle_datagram`](Self::handle_datagram) and its endpoints' commands
/// with [`handle_command`](Self::handle_command). After either, and at
/// [`next_poll`](Self::next_poll), call [`poll`](Self::poll) until it returns `None`. Run it where
/// a slow handler cannot hold it up: peers take its silence for death.
pub struct Manager {
    address: SocketAddr,
    /// Tells this run of the process from the next one at the same address.
    process: u64,
    random: Random,
    /// For each attached endpoint, the connect requests that it has yet to answer.
    endpoints: BTreeMap<u8, usize>,
    max_pending_connects: usize,
    records: BTreeMap<Key, Record>,
    /// Open classic sessions, by their far ends.
    classic: BTreeMap<FarEnd, Key>,
    /// Requests to send. They are paced, so that thousands of them overflow no socket.
    unsent: VecDeque<Key>,
    /// The end of the current millisecond of pacing, and how many have been sent in it.
    paced: (Instant, usize),
    /// Requests that have been sent, and when to send them again.
    retries: VecDeque<(Instant, Key)>,
    /// Closed sessions, and when to forget them.
    closed: VecDeque<(Instant, Key)>,
    /// Peers that get heartbeats, by their cookie.
    processes: BTreeMap<u64, Process>,
    heartbeat_interval: u64,
    next_heartbeat: Instant,
    outputs: VecDeque<Output>,
    dropped: u64,
}

impl Manager {
    /// A manager whose socket is bound to `address`. `seed` must differ between processes and
    /// between runs, and be hard to guess.
    pub fn new(address: SocketAddr, config: ManagerConfig, seed: u64) -> Result<Self, ConfigError> {
        let least = Duration::from_millis(1);
        ConfigError::check("peer_timeout", config.peer_timeout, least..=*TIMEOUTS.end())?;
        ConfigError::check(
            "max_pending_connects",
            config.max_pending_connects,
            1..=65_535,
        )?;
        let mut random = Random::new(seed);
        Ok(Self {
            address,
            process: random.next(),
            random,
            endpoints: BTreeMap::new(),
            max_pending_connects: config.max_pending_connects,
            records: BTreeMap::new(),
            classic: BTreeMap::new(),
            unsent: VecDeque::new(),
            paced: Default::default(),
            retries: VecDeque::new(),
            closed: VecDeque::new(),
            processes: BTreeMap::new(),
            heartbeat_interval: nanos(config.peer_timeout) / u64::from(liveness::MISSES),
            next_heartbeat: Instant::default(),
            outputs: VecDeque::new(),
            dropped: 0,
        })
    }

    /// Starts serving an endpoint id. Returns false if it is taken, or is the reserved 255.
    pub fn attach(&mut self, endpoint: u8) -> bool {
        let is_free = endpoint != u8::MAX && !self.endpoints.contains_key(&endpoint);
        if is_free {
            self.endpoints.insert(endpoint, 0);
        }
        is_free
    }

    /// Stops serving an endpoint id, and closes whatever sessions it still has.
    pub fn detach(&mut self, now: Instant, endpoint: u8) {
        let own = self
            .records
            .iter()
            .filter(|(_, record)| record.endpoint == endpoint);
        for key in own.map(|(&key, _)| key).collect::<Vec<_>>() {
            self.close(now, key);
        }
        self.endpoints.remove(&endpoint);
        self.outputs
            .retain(|output| !matches!(output, Output::Deliver(to, _) if *to == endpoint));
    }

    /// Takes in a command from an attached endpoint.
    pub fn handle_command(&mut self, now: Instant, endpoint: u8, command: Command) {
        match command.0 {
            CommandKind::Resolve(session, address) => {
                let (local, peer) = (self.address.ip(), address.parse::<SocketAddr>());
                let lookup = Lookup {
                    endpoint,
                    session,
                    address,
                };
                match peer {
                    Ok(peer) if !local.is_unspecified() && !peer.ip().is_unspecified() => {
                        self.resolved(
                            lookup,
                            (peer.is_ipv4() == local.is_ipv4()).then_some((peer, local)),
                        );
                    }
                    _ => self.outputs.push_back(Output::Resolve(lookup)),
                }
            }
            CommandKind::Connect(session, request, addresses, patience) => {
                self.connect(endpoint, session, request, addresses, patience);
            }
            CommandKind::Accept(session, reply) => self.answer(now, Some(session), reply),
            CommandKind::Refuse(reply) => self.answer(now, None, reply),
            // The endpoint has yet to answer for this token, so it means an earlier session.
            CommandKind::Close(key) if self.records.get(&key).is_some_and(Record::is_accepting) => {
            }
            CommandKind::Close(key) => self.close(now, key),
            CommandKind::Probe(token) => self.probe(token),
            CommandKind::AnswerProbe(token, reply) => self.answer_probe(token, reply),
        }
    }

    /// Answers an [`Output::Resolve`] with the peer's address and this host's, or with nothing.
    pub fn resolved(&mut self, lookup: Lookup, found: Option<(SocketAddr, IpAddr)>) {
        let addresses = found.map(|(peer, local)| Addresses { local, peer });
        self.notify(
            lookup.endpoint,
            NoticeKind::Resolved(lookup.session, addresses),
        );
    }

    /// Takes in an untrusted datagram that came `from` a peer `to` this address of ours.
    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, to: IpAddr, bytes: &[u8]) {
        let understood = match bytes.first_chunk().map(|&kind| u32::from_le_bytes(kind)) {
            Some(CONNECT..=DISCONNECT_REPLY) => {
                let packet = Packet::read_from_bytes(bytes).ok();
                packet.and_then(|packet| self.handle_packet(now, from, to, packet.into()))
            }
            Some(HEARTBEAT..=PROBE_REPLY) => {
                Heartbeat::parse(bytes).map(|heartbeat| self.handle_heartbeat(now, from, heartbeat))
            }
            _ => None,
        };
        self.dropped += u64::from(understood.is_none());
    }

    /// Fires timers, and returns the next thing to do.
    pub fn poll(&mut self, now: Instant) -> Option<Output> {
        if self.outputs.is_empty() {
            self.send_requests(now);
            self.send_heartbeats(now);
        }
        self.outputs.pop_front()
    }

    /// When to poll again if nothing comes first. `None` if no timer is running.
    pub fn next_poll(&self) -> Option<Instant> {
        [
            (!self.outputs.is_empty()).then(Instant::default),
            (!self.unsent.is_empty()).then_some(self.paced.0),
            (!self.processes.is_empty()).then_some(self.next_heartbeat),
            self.retries.front().map(|retry| retry.0),
            self.closed.front().map(|closed| closed.0),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Whether some peer has yet to confirm a disconnect. A process that is ending may wait a
    /// moment for this to turn false.
    pub fn is_closing(&self) -> bool {
        let mut requests = self
            .unsent
            .iter()
            .chain(self.retries.iter().map(|retry| &retry.1));
        requests.any(|key| self.records.get(key).is_some_and(Record::is_closing))
    }

    /// How many datagrams were malformed, or meant nothing in the state that they found.
    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    fn notify(&mut self, endpoint: u8, notice: NoticeKind) {
        if self.endpoints.contains_key(&endpoint) {
            self.outputs
                .push_back(Output::Deliver(endpoint, Notice(notice)));
        }
    }
}
