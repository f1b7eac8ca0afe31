//! The connect and disconnect exchanges.

use alloc::boxed::Box;
use core::net::{IpAddr, SocketAddr};

use zerocopy::IntoBytes;

use super::liveness::far_end;
use super::{Addresses, Manager, NoticeKind, Output};
use crate::error::CloseReason;
use crate::identity::SessionId;
use crate::time::Instant;
use crate::wire::heartbeat::Key;
use crate::wire::management::{CONNECT, CONNECT_REPLY, DISCONNECT, DISCONNECT_REPLY, Packet};
use crate::wire::refusal::Refusal;
use crate::wire::terms::Extensions;

/// Nanoseconds between copies of a request.
const RETRY: u64 = 100_000_000;
const DISCONNECT_TRIES: u64 = 30;
/// The most requests sent per millisecond.
const PER_MILLISECOND: usize = 64;
/// How long, and how many, closed sessions are remembered, so that late packets open no new ones.
const REMEMBER: u64 = 10_000_000_000;
const MAX_REMEMBERED: usize = 16_384;

#[derive(Debug)]
pub(super) enum State {
    /// A client sends this request, so many more times.
    Connecting(SessionId, Box<Packet>, u64),
    /// A client gave up connecting. If the server accepts after all, it is sent a disconnect.
    Abandoned,
    /// A server has sent this refusal.
    Refused(Box<Packet>),
    /// A server's endpoint has yet to answer. This refusal is sent if it goes away first.
    Accepting(Box<Packet>),
    /// Holds the connect reply.
    Open(SessionId, Box<Packet>),
    /// A client sends this disconnect, so many more times.
    Closing(Box<Packet>, u64),
    Closed,
}

/// One end of one session.
#[derive(Debug)]
pub(super) struct Record {
    pub(super) endpoint: u8,
    pub(super) peer: SocketAddr,
    pub(super) state: State,
    /// The cookie of the peer's process, if the session has heartbeats.
    pub(super) process: Option<u64>,
    /// Whether the peer understands more than connects and disconnects.
    pub(super) extended: bool,
    /// Whether a probe is waiting for a server's endpoint, or a client's probe for its reply.
    /// So no peer can queue more than one notice per probe.
    pub(super) probed: bool,
}

impl Record {
    fn new(endpoint: u8, peer: SocketAddr, state: State) -> Self {
        Self {
            endpoint,
            peer,
            state,
            process: None,
            extended: false,
            probed: false,
        }
    }

    pub(super) fn is_closing(&self) -> bool {
        matches!(self.state, State::Closing(..))
    }

    pub(super) fn is_accepting(&self) -> bool {
        matches!(self.state, State::Accepting(_))
    }

    pub(super) fn is_alive(&self) -> bool {
        matches!(
            self.state,
            State::Connecting(..) | State::Accepting(_) | State::Open(..)
        )
    }
}

impl Manager {
    fn send(&mut self, to: SocketAddr, packet: &Packet) {
        self.outputs
            .push_back(Output::Send(to, packet.as_bytes().to_vec()));
    }

    pub(super) fn connect(
        &mut self,
        endpoint: u8,
        id: SessionId,
        mut request: Box<Packet>,
        addresses: Addresses,
        patience: u64,
    ) {
        request
            .client
            .set_address(addresses.local, self.address.port());
        request.client.endpoint = endpoint;
        request
            .server
            .set_address(addresses.peer.ip(), addresses.peer.port());
        if request.offer().is_some() {
            request.set_process(self.process);
        }
        let key = Key::client(request.token.get());
        let state = State::Connecting(id, request, patience / RETRY + 1);
        self.records
            .insert(key, Record::new(endpoint, addresses.peer, state));
        self.unsent.push_back(key);
    }

    /// Sends an endpoint's answer to a connect request. It accepts if there is a `session`.
    pub(super) fn answer(
        &mut self,
        now: Instant,
        session: Option<SessionId>,
        mut reply: Box<Packet>,
    ) {
        let key = Key::server(reply.token.get());
        let Some(record) = self.records.get_mut(&key) else {
            return;
        };
        let State::Accepting(request) = &record.state else {
            return;
        };
        let (peer, client_process) = (record.peer, request.process());
        if let Some(pending) = self.endpoints.get_mut(&record.endpoint) {
            *pending -= 1;
        }
        if session.is_some() && reply.answer().is_some() {
            reply.set_process(self.process);
        }
        self.send(peer, &reply);
        match session {
            Some(id) => self.open(now, key, id, reply, client_process),
            None => self.forget_later(now, key, State::Refused(reply)),
        }
    }

    fn open(
        &mut self,
        now: Instant,
        key: Key,
        id: SessionId,
        reply: Box<Packet>,
        peer_process: u64,
    ) {
        let terms = reply.answer();
        if let Some(record) = self.records.get(&key) {
            let far_end = far_end(key, record.peer, &reply);
            self.displace(now, far_end);
            if terms.is_none() {
                self.classic.insert(far_end, key);
            }
        }
        if let Some(record) = self.records.get_mut(&key) {
            (record.state, record.extended) = (State::Open(id, reply), terms.is_some());
        }
        if terms.is_some_and(|terms| terms.extensions.contains(Extensions::HEARTBEATS)) {
            self.watch(key, peer_process);
        }
    }

    /// This side is done with a session.
    pub(super) fn close(&mut self, now: Instant, key: Key) {
        self.unwatch(key);
        let Some(record) = self
            .records
            .get_mut(&key)
            .filter(|record| record.is_alive())
        else {
            return;
        };
        let (peer, extended) = (record.peer, record.extended);
        match core::mem::replace(&mut record.state, State::Closed) {
            State::Connecting(..) => self.forget_later(now, key, State::Abandoned),
            State::Open(_, reply) if !key.server => self.disconnect(key, reply),
            State::Accepting(refusal) => {
                self.send(peer, &refusal);
                self.forget_later(now, key, State::Closed);
            }
            _ => {
                // If this is lost, the client finds out from its heartbeats.
                if extended {
                    self.send_gone(peer, key);
                }
                self.forget_later(now, key, State::Closed);
            }
        }
    }

    /// The other side is done with a session, or is gone.
    pub(super) fn end(&mut self, now: Instant, key: Key, reason: CloseReason) {
        if let Some(&Record {
            endpoint,
            state: State::Open(id, _),
            ..
        }) = self.records.get(&key)
        {
            self.notify(endpoint, NoticeKind::Ended(id, reason));
            self.unwatch(key);
            self.forget_later(now, key, State::Closed);
        }
    }

    fn disconnect(&mut self, key: Key, mut reply: Box<Packet>) {
        reply.kind = DISCONNECT.into();
        if let Some(record) = self.records.get_mut(&key) {
            record.state = State::Closing(reply, DISCONNECT_TRIES);
            self.unsent.push_back(key);
        }
    }

    fn forget_later(&mut self, now: Instant, key: Key, state: State) {
        if let Some(record) = self.records.get_mut(&key) {
            record.state = state;
            self.closed.push_back((now.plus(REMEMBER), key));
        }
        self.forget(now);
    }

    fn forget(&mut self, now: Instant) {
        let mut excess = self.closed.len().saturating_sub(MAX_REMEMBERED);
        while let Some((_, key)) = self
            .closed
            .pop_front_if(|closed| closed.0 <= now || excess != 0)
        {
            excess = excess.saturating_sub(1);
            if self
                .records
                .get(&key)
                .is_some_and(|record| !record.is_alive() && !record.is_closing())
            {
                self.records.remove(&key);
            }
        }
    }

    /// Sends the connects and disconnects that are due.
    pub(super) fn send_requests(&mut self, now: Instant) {
        self.forget(now);
        while let Some((_, key)) = self.retries.pop_front_if(|retry| retry.0 <= now) {
            self.unsent.push_back(key);
        }
        if now >= self.paced.0 {
            self.paced = (now.plus(1_000_000), 0);
        }
        while self.paced.1 < PER_MILLISECOND
            && let Some(key) = self.unsent.pop_front()
        {
            let Some(record) = self.records.get_mut(&key) else {
                continue;
            };
            match &mut record.state {
                State::Closing(_, 0) => self.forget_later(now, key, State::Closed),
                State::Connecting(_, request, tries @ 1..) | State::Closing(request, tries) => {
                    *tries -= 1;
                    self.outputs
                        .push_back(Output::Send(record.peer, request.as_bytes().to_vec()));
                    self.retries.push_back((now.plus(RETRY), key));
                    self.paced.1 += 1;
                }
                _ => {}
            }
        }
    }

    /// Returns `None` if the packet was of no use.
    pub(super) fn handle_packet(
        &mut self,
        now: Instant,
        from: SocketAddr,
        local: IpAddr,
        packet: Box<Packet>,
    ) -> Option<()> {
        // The C++ library sends from one port and listens on another.
        let mut client = from;
        client.set_port(packet.client.port.get());
        match packet.kind.get() {
            CONNECT => self.handle_connect(
                now,
                Addresses {
                    local,
                    peer: client,
                },
                packet,
            ),
            CONNECT_REPLY => self.handle_connect_reply(now, packet),
            DISCONNECT => {
                let key = Key::server(packet.token.get());
                if self
                    .records
                    .get(&key)
                    .is_some_and(|record| record.peer != client)
                {
                    return None;
                }
                self.end(now, key, CloseReason::ByPeer);
                let mut reply = packet;
                reply.kind = DISCONNECT_REPLY.into();
                self.send(client, &reply);
                Some(())
            }
            _ => {
                let key = Key::client(packet.token.get());
                self.records
                    .get(&key)
                    .filter(|record| record.is_closing())?;
                self.forget_later(now, key, State::Closed);
                Some(())
            }
        }
    }

    fn handle_connect(
        &mut self,
        now: Instant,
        addresses: Addresses,
        request: Box<Packet>,
    ) -> Option<()> {
        // A request holds no error and no answer, which a reply would otherwise echo as ours.
        if request.refusal().is_some() || request.answer().is_some() || addresses.peer.port() == 0 {
            return None;
        }
        let (key, endpoint) = (Key::server(request.token.get()), request.server.endpoint);
        if let Some(record) = self.records.get(&key) {
            match &record.state {
                _ if record.peer != addresses.peer => return None,
                State::Open(_, reply) | State::Refused(reply) => {
                    self.outputs
                        .push_back(Output::Send(record.peer, reply.as_bytes().to_vec()));
                }
                State::Accepting(_) => {}
                _ => return None,
            }
            return Some(());
        }
        self.displace(now, far_end(key, addresses.peer, &request));
        let mut refusal = request.clone();
        match self.endpoints.get_mut(&endpoint) {
            None => refusal.refuse(Refusal::NoSuchEndpoint),
            Some(pending) if *pending >= self.max_pending_connects => {
                refusal.refuse(Refusal::PendingConnects)
            }
            Some(pending) => {
                *pending += 1;
                refusal.refuse(Refusal::ShuttingDown);
                self.records.insert(
                    key,
                    Record::new(endpoint, addresses.peer, State::Accepting(refusal)),
                );
                self.notify(endpoint, NoticeKind::Connect(request, addresses));
                return Some(());
            }
        }
        self.send(addresses.peer, &refusal);
        Some(())
    }

    /// A host with several addresses may reply from any of them, so only the token is checked.
    fn handle_connect_reply(&mut self, now: Instant, reply: Box<Packet>) -> Option<()> {
        let key = Key::client(reply.token.get());
        let record = self.records.get(&key)?;
        let endpoint = record.endpoint;
        match (&record.state, reply.refusal()) {
            (&State::Connecting(id, ..), Some(refusal)) => {
                self.notify(
                    endpoint,
                    NoticeKind::Ended(id, CloseReason::Refused(refusal)),
                );
                self.forget_later(now, key, State::Closed);
            }
            (&State::Connecting(id, ..), None) => {
                // In this order, a session that it displaces has ended before this one starts.
                self.open(now, key, id, reply.clone(), reply.process());
                self.notify(endpoint, NoticeKind::Connected(id, reply));
            }
            (State::Abandoned, None) => self.disconnect(key, reply),
            _ => return None,
        }
        Some(())
    }
}
