//! The life of sessions: their numbers, their admission, their terms and their routes.
//!
//! The manager carries the management datagrams and repeats them. The client and the server carry
//! the calls. This module lies between them, and tells its caller of each [`Change`].

mod accept;
mod by_number;
mod connect;
mod event;
mod link;
mod table;
mod terms;

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;

use self::accept::Accepting;
pub(crate) use self::by_number::{ByNumber, with_slot_count};
use self::connect::Connecting;
pub use self::event::Event;
pub(crate) use self::link::{Link, RELEASE_FROM, wrong_request};
use self::table::{Entry, Table};
use crate::config::Config;
use crate::error::{CloseReason, Error};
use crate::identity::SessionId;
use crate::manager::{Addresses, Command, CommandKind};
use crate::memory::{MsgBuf, Pool};
use crate::random::Random;
use crate::time::Instant;
use crate::transport::{Path, Properties, RouteError, RouteId, Transport};
use crate::wire::refusal::Refusal;

/// What the client or the server must now do.
pub(crate) enum Change {
    /// Open this connecting session.
    Connected(SessionId, Link),
    /// Add this server session, with a preallocated response for each slot if it has those.
    Accepted(SessionId, Link, Vec<MsgBuf>),
    /// End this connecting session.
    Failed(SessionId, CloseReason),
}

/// A handshake that may be able to go on.
#[derive(Clone, Copy)]
enum Due {
    Connect(SessionId),
    /// By the session's token.
    Accept(u64),
}

/// Why a step of a handshake did not go through.
enum Stop {
    Later,
    Refused(Refusal),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

pub(crate) struct Sessions {
    table: Table,
    /// A handshake stays in its map while the transport or the memory source runs, so that it is
    /// tried again if they panic.
    connecting: BTreeMap<SessionId, Connecting>,
    accepting: BTreeMap<u64, Accepting>,
    due: VecDeque<Due>,
    /// How many sessions use each route.
    routes: BTreeMap<u32, usize>,
    /// Entries of the receive queue that sessions' credits have claimed.
    rx_claimed: usize,
    events: VecDeque<Event>,
    commands: VecDeque<Command>,
    transport: Properties,
    uses_ecn: bool,
    is_shut_down: bool,
    random: Random,
}

impl Sessions {
    pub(crate) fn new(config: &Config, transport: Properties, mut random: Random) -> Self {
        Self {
            table: Table::new(random.next()),
            connecting: BTreeMap::new(),
            accepting: BTreeMap::new(),
            due: VecDeque::new(),
            routes: BTreeMap::new(),
            rx_claimed: 0,
            events: VecDeque::new(),
            commands: VecDeque::new(),
            transport,
            uses_ecn: config.congestion.as_ref().is_some_and(|cc| cc.uses_ecn()),
            is_shut_down: false,
            random,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    /// The session, or why there is none.
    pub(crate) fn get(&self, id: SessionId) -> Result<&Entry, Error> {
        self.table.get(id)
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = SessionId> + '_ {
        self.table.ids()
    }

    /// Whether some open session sends on `route`.
    pub(crate) fn uses_route(&self, route: RouteId) -> bool {
        self.routes.contains_key(&route.0)
    }

    /// Refuses every new session from now on.
    pub(crate) fn shut_down(&mut self) {
        self.is_shut_down = true;
    }

    /// Ends a session, tells the manager and the listener, and returns what it was.
    pub(crate) fn remove(
        &mut self,
        id: SessionId,
        reason: CloseReason,
        now: Instant,
    ) -> Option<Entry> {
        let entry = self.table.remove(id, reason, now)?;
        self.connecting.remove(&id);
        self.rx_claimed -= entry.credits as usize;
        if let Some((_, route)) = entry.open {
            self.routes.entry(route.0).and_modify(|users| *users -= 1);
            if self.routes.get(&route.0) == Some(&0) {
                self.routes.remove(&route.0);
            }
        }
        self.command(CommandKind::Close(entry.key));
        self.emit(Event::Closed(id, reason));
        Some(entry)
    }

    pub(crate) fn emit(&mut self, event: Event) {
        self.events.push_back(event);
    }

    #[inline]
    pub(crate) fn event_count(&self) -> usize {
        self.events.len()
    }

    pub(crate) fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub(crate) fn command(&mut self, command: CommandKind) {
        self.commands.push_back(Command(command));
    }

    pub(crate) fn has_commands(&self) -> bool {
        !self.commands.is_empty()
    }

    #[inline]
    pub(crate) fn next_command(&mut self) -> Option<Command> {
        self.commands.pop_front()
    }

    pub(crate) fn has_handshakes(&self) -> bool {
        !self.connecting.is_empty() || !self.accepting.is_empty()
    }

    /// Has [`advance`](Self::advance) look at every handshake, for a route or a timeout.
    pub(crate) fn retry_handshakes(&mut self) {
        self.due.clear();
        self.due
            .extend(self.connecting.keys().copied().map(Due::Connect));
        self.due
            .extend(self.accepting.keys().copied().map(Due::Accept));
    }

    /// Takes handshakes as far as they can go. Call it until it returns `None`.
    pub(crate) fn advance(
        &mut self,
        transport: &mut impl Transport,
        config: &Config,
        pool: &mut Pool,
        now: Instant,
    ) -> Option<Change> {
        loop {
            let change = match self.due.pop_front()? {
                Due::Connect(id) => self.advance_connect(id, transport, config, now),
                Due::Accept(token) => self.advance_accept(token, transport, config, pool, now),
            };
            if change.is_some() {
                return change;
            }
        }
    }

    /// Whether the receive queue can take `credits` more (paper §4.3.1).
    fn has_rx_room(&self, credits: usize, config: &Config) -> bool {
        let room = |entries: usize| entries.saturating_mul(config.oversubscription);
        self.transport
            .rx_capacity
            .is_none_or(|entries| self.rx_claimed + credits <= room(entries))
    }

    /// Reports what the transport said, since a refusal has no room for it.
    fn routed<T>(&mut self, result: Result<T, RouteError>) -> Result<T, Stop> {
        result.map_err(|error| match error {
            RouteError::Pending => Stop::Later,
            RouteError::Failed(error) => {
                self.emit(Event::TransportError(error));
                Refusal::NoRoute.into()
            }
        })
    }
}

fn path(addresses: Addresses, classic: bool) -> Path {
    Path::new(addresses.local, addresses.peer.ip(), classic)
}
