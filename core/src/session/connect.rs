//! The client's side of opening a session.

use alloc::boxed::Box;
use alloc::string::String;

use super::table::Entry;
use super::{Change, Due, Event, Link, Sessions, Stop, path};
use crate::config::Config;
use crate::error::{CloseReason, Error};
use crate::identity::{Peer, SessionId};
use crate::manager::{Addresses, CommandKind};
use crate::time::{Instant, nanos};
use crate::transport::{RoutingInfo, Transport};
use crate::wire::heartbeat::Key;
use crate::wire::management::Packet;
use crate::wire::refusal::Refusal;
use crate::wire::terms::{Extensions, MAX_PACKET, Terms};

/// What a session that is connecting waits for.
#[derive(Clone)]
enum Step {
    /// The server's address.
    Resolving,
    /// The transport's offer.
    Offering(Addresses),
    /// The server's reply to these terms, for a path that carries so many bytes.
    Asking(Addresses, Terms, usize),
    /// The transport's route, now that this reply has come.
    Routing(Addresses, Terms, usize, Box<Packet>),
}

pub(super) struct Connecting {
    step: Step,
    endpoint: u8,
    /// Set when it is first looked at, since the time of the connect itself may be stale.
    deadline: Option<Instant>,
}

impl Sessions {
    /// Starts a session, and returns its id and the link that it has until it opens.
    pub(crate) fn connect(
        &mut self,
        address: String,
        endpoint: u8,
        config: &Config,
        now: Instant,
    ) -> Result<(SessionId, Link), Error> {
        if self.is_shut_down {
            return Err(Error::Closed(CloseReason::Local));
        } else if endpoint == u8::MAX {
            return Err(Error::Reserved);
        } else if self.len() >= config.max_sessions {
            return Err(Error::SessionLimit {
                limit: config.max_sessions,
            });
        } else if self.connecting.len() >= config.max_pending_connects {
            return Err(Error::PendingConnects {
                limit: config.max_pending_connects,
            });
        } else if !self.has_rx_room(config.credits, config) {
            return Err(Error::NoReceiveRoom);
        }
        self.rx_claimed += config.credits;
        let entry = Entry {
            key: Key::client(self.random.next()),
            open: None,
            credits: config.credits as u32,
            is_classic: false,
        };
        let id = self.table.insert(now, entry);
        let connecting = Connecting {
            step: Step::Resolving,
            endpoint,
            deadline: None,
        };
        self.connecting.insert(id, connecting);
        self.command(CommandKind::Resolve(id, address));
        Ok((id, Link::unconnected(Terms::wanted(config, MAX_PACKET, 0))))
    }

    pub(crate) fn resolved(&mut self, id: SessionId, addresses: Addresses) {
        self.set_step(id, Step::Offering(addresses));
        self.due.push_back(Due::Connect(id));
    }

    /// Takes in a reply that accepts the connect.
    pub(crate) fn accepted_by_server(&mut self, id: SessionId, reply: Box<Packet>) {
        if let Some(&Step::Asking(addresses, offered, max_packet)) =
            self.connecting.get(&id).map(|connecting| &connecting.step)
        {
            self.set_step(id, Step::Routing(addresses, offered, max_packet, reply));
            self.due.push_back(Due::Connect(id));
        }
    }

    fn set_step(&mut self, id: SessionId, step: Step) {
        self.connecting
            .entry(id)
            .and_modify(|connecting| connecting.step = step);
    }

    pub(super) fn advance_connect(
        &mut self,
        id: SessionId,
        transport: &mut impl Transport,
        config: &Config,
        now: Instant,
    ) -> Option<Change> {
        let connecting = self.connecting.get_mut(&id)?;
        let has_expired = *connecting
            .deadline
            .get_or_insert(now + config.connect_timeout)
            <= now;
        let endpoint = connecting.endpoint;
        let result = match connecting.step.clone() {
            Step::Resolving => {
                return has_expired.then_some(Change::Failed(id, CloseReason::Unresolved));
            }
            Step::Asking(..) => {
                return has_expired.then_some(Change::Failed(id, CloseReason::ConnectTimedOut));
            }
            Step::Offering(addresses) => self
                .ask(id, addresses, endpoint, transport, config)
                .map(|()| None),
            Step::Routing(addresses, offered, max_packet, reply) => {
                let terms = match reply.answer().filter(|_| !config.extensions.is_empty()) {
                    Some(answer) => Terms::agree(&offered, &answer),
                    None => Terms::classic(config, &self.transport, max_packet),
                };
                let terms = terms.map_err(Stop::from);
                terms
                    .and_then(|terms| self.open(id, (addresses, &reply), terms, transport, config))
                    .map(Some)
            }
        };
        let refusal = match result {
            Ok(link) => return Some(Change::Connected(id, link?)),
            Err(Stop::Later) => has_expired.then_some(Refusal::NoRoute)?,
            Err(Stop::Refused(refusal)) => refusal,
        };
        Some(Change::Failed(id, CloseReason::Refused(refusal)))
    }

    /// Has the manager send the connect request.
    fn ask(
        &mut self,
        id: SessionId,
        addresses: Addresses,
        endpoint: u8,
        transport: &mut impl Transport,
        config: &Config,
    ) -> Result<(), Stop> {
        let classic = config.extensions.is_empty();
        let offer = self.routed(transport.offer(&path(addresses, classic)))?;
        let token = self.get(id).or(Err(Stop::Later))?.key.token;
        let mut request = Box::new(Packet::connect(
            token,
            self.transport.fabric.0,
            id.number(),
            endpoint,
        ));
        request.client.routing = offer.info.0;
        let mut terms = Terms::wanted(config, offer.max_packet, self.random.next());
        if !self.uses_ecn {
            terms.extensions -= Extensions::ECN;
        }
        if classic {
            // The server cannot be told of a smaller size, so fail before it opens a session.
            Terms::classic(config, &self.transport, offer.max_packet)?;
        } else {
            request.set_offer(&terms);
        }
        self.command(CommandKind::Connect(
            id,
            request,
            addresses,
            nanos(config.connect_timeout),
        ));
        self.set_step(id, Step::Asking(addresses, terms, offer.max_packet));
        Ok(())
    }

    fn open(
        &mut self,
        id: SessionId,
        (addresses, reply): (Addresses, &Packet),
        terms: Terms,
        transport: &mut impl Transport,
        config: &Config,
    ) -> Result<Link, Stop> {
        let path = path(addresses, terms.version == 0);
        let route = self.routed(transport.open_route(&path, &RoutingInfo(reply.server.routing)))?;
        let entry = self.table.get_mut(id);
        let Some(entry) = entry.filter(|_| route.max_packet >= terms.packet as usize) else {
            transport.close_route(route.id);
            return Err(Refusal::Mtu.into());
        };
        let peer = Peer {
            address: addresses.peer,
            endpoint: reply.server.endpoint,
        };
        self.rx_claimed -= (entry.credits - terms.credits) as usize;
        entry.credits = terms.credits;
        entry.is_classic = terms.version == 0;
        entry.open = Some((peer, route.id));
        *self.routes.entry(route.id.0).or_default() += 1;
        self.connecting.remove(&id);
        self.emit(Event::Connected(id, peer));
        Ok(Link::new(
            route,
            reply.server.session.get(),
            terms,
            config.packing_limit,
        ))
    }
}
