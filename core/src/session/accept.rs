//! The server's side of opening a session.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::table::Entry;
use super::terms::CLASSIC_SLOTS;
use super::{Change, Due, Event, Link, Sessions, Stop, path};
use crate::config::Config;
use crate::identity::Peer;
use crate::manager::{Addresses, CommandKind};
use crate::memory::Pool;
use crate::time::Instant;
use crate::transport::{RoutingInfo, Transport};
use crate::wire::heartbeat::Key;
use crate::wire::management::{CONNECT_REPLY, NO_SESSION, Packet};
use crate::wire::refusal::Refusal;
use crate::wire::terms::Terms;

/// A connect request that has yet to be answered.
#[derive(Clone)]
pub(super) struct Accepting {
    request: Box<Packet>,
    addresses: Addresses,
    peer: Peer,
    deadline: Instant,
    is_allowed: bool,
}

impl Sessions {
    /// Takes in a connect request, which `allows` may turn away. If that panics, it has.
    pub(crate) fn asked(
        &mut self,
        request: Box<Packet>,
        addresses: Addresses,
        deadline: Instant,
        allows: impl FnOnce(&Peer) -> bool,
    ) {
        let token = request.token.get();
        let peer = Peer {
            address: addresses.peer,
            endpoint: request.client.endpoint,
        };
        let accepting = Accepting {
            request,
            addresses,
            peer,
            deadline,
            is_allowed: false,
        };
        self.due.push_back(Due::Accept(token));
        let entry = self.accepting.entry(token).insert_entry(accepting);
        entry.into_mut().is_allowed = allows(&peer);
    }

    pub(super) fn advance_accept(
        &mut self,
        token: u64,
        transport: &mut impl Transport,
        config: &Config,
        pool: &mut Pool,
        now: Instant,
    ) -> Option<Change> {
        let accepting = self.accepting.get(&token)?.clone();
        let result = self.accept(&accepting, transport, config, pool, now);
        if matches!(result, Err(Stop::Later)) && now < accepting.deadline {
            return None;
        }
        let mut request = self.accepting.remove(&token)?.request;
        request.refuse(match result {
            Ok(change) => return Some(change),
            Err(Stop::Later) => Refusal::NoRoute,
            Err(Stop::Refused(refusal)) => refusal,
        });
        self.command(CommandKind::Refuse(request));
        None
    }

    /// Opens a server session, and has the manager send the reply.
    fn accept(
        &mut self,
        accepting: &Accepting,
        transport: &mut impl Transport,
        config: &Config,
        pool: &mut Pool,
        now: Instant,
    ) -> Result<Change, Stop> {
        let request = &accepting.request;
        if !accepting.is_allowed {
            return Err(Refusal::Denied.into());
        } else if self.is_shut_down {
            return Err(Refusal::ShuttingDown.into());
        } else if request.client.fabric.get() != self.transport.fabric.0 {
            return Err(Refusal::WrongTransport.into());
        } else if self.len() >= config.max_sessions {
            return Err(Refusal::SessionLimit.into());
        } else if request.client.session.get() == NO_SESSION {
            return Err(Refusal::NoRoute.into());
        }
        let offered = request.offer().filter(|_| !config.extensions.is_empty());
        let slots = offered.map_or(CLASSIC_SLOTS, |offered| {
            offered.slots.min(config.slots as u32)
        });
        let responses = (0..slots).filter(|_| config.preallocated_response != 0);
        let responses: Result<Vec<_>, _> = responses
            .map(|_| pool.alloc(config.preallocated_response))
            .collect();
        let responses = responses.or(Err(Refusal::OutOfMemory))?;

        let path = path(accepting.addresses, offered.is_none());
        let offer = self.routed(transport.offer(&path))?;
        let route =
            self.routed(transport.open_route(&path, &RoutingInfo(request.client.routing)))?;
        let terms = self.agree(offered, offer.max_packet.min(route.max_packet), config);
        let terms = terms.inspect_err(|_| transport.close_route(route.id))?;

        self.rx_claimed += terms.credits as usize;
        *self.routes.entry(route.id.0).or_default() += 1;
        let entry = Entry {
            key: Key::server(request.token.get()),
            open: Some((accepting.peer, route.id)),
            credits: terms.credits,
            is_classic: offered.is_none(),
        };
        let id = self.table.insert(now, entry);
        let mut reply = request.clone();
        reply.kind = CONNECT_REPLY.into();
        reply.server.session = id.number().into();
        reply.server.routing = offer.info.0;
        if offered.is_some() {
            reply.set_answer(&terms);
        }
        self.command(CommandKind::Accept(id, reply));
        self.emit(Event::Accepted(id, accepting.peer));
        let link = Link::new(
            route,
            request.client.session.get(),
            terms,
            config.packing_limit,
        );
        Ok(Change::Accepted(id, link, responses))
    }

    fn agree(
        &self,
        offered: Option<Terms>,
        max_packet: usize,
        config: &Config,
    ) -> Result<Terms, Refusal> {
        let terms = match offered {
            Some(offered) => Terms::agree(&offered, &Terms::wanted(config, max_packet, 0))?,
            None => Terms::classic(config, &self.transport, max_packet)?,
        };
        let has_room = self.has_rx_room(terms.credits as usize, config);
        has_room.then_some(terms).ok_or(Refusal::NoReceiveRoom)
    }
}
