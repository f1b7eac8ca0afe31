//! Connecting to peers and disconnecting from them: the transport's slow path.
//!
//! Both sides do the same. On opening a route, each connects to the other's socket and greets it
//! with the ring that it will write. The client has the server's greeting by the time it opens its
//! route, so it can ring the server's bell to have its own read at once.

use std::io;
use std::time::Duration;

use erpc_net_core::Instant;
use erpc_net_core::transport::TransportError;

use super::Shm;
use super::bell::{self, Bell};
use super::peer::{Inbound, Outbound};
use super::ring::{Consumer, Producer};
use super::shuttle::{Shuttle, is_owner};
use super::socket::{Greeting, Name, Watched};

/// The token of the listener and of [`Pending`] connections. A peer's token is its index.
pub(super) const LISTENER: u64 = u64::MAX;
/// The most connections accepted at a time, and the most kept waiting for their greetings.
const MAX_PENDING: usize = 32;
/// How long a caller is kept that has sent no greeting, or to which no route is opened.
pub(super) const UNCLAIMED: Duration = Duration::from_secs(5);
/// The time between tries to replace a ring that the peer let go of while our route is open.
const RETRY: Duration = Duration::from_millis(100);

/// An accepted connection whose greeting has not arrived yet.
pub(super) struct Pending {
    socket: Watched,
    due: Option<Instant>,
}

/// Whether `wait` has passed since the first call for this `due`.
fn has_waited(due: &mut Option<Instant>, now: Instant, wait: Duration) -> bool {
    now >= *due.get_or_insert(now + wait)
}

impl Shm {
    /// Adds a session to the peer with this name, and returns the peer's index.
    pub(super) fn link(&mut self, name: Name) -> io::Result<usize> {
        let index = self.table.index_of(name, self.config.max_peers)?;
        self.table.peers[index].sessions += 1;
        if let Err(error) = self.connect(index) {
            self.unlink(index);
            return Err(error);
        }
        self.pair(index);
        self.serve_sockets();
        Ok(index)
    }

    pub(super) fn unlink(&mut self, index: usize) {
        let peer = &mut self.table.peers[index];
        peer.sessions -= 1;
        if peer.sessions == 0 {
            self.table.remove(index);
        }
    }

    /// The user at the other end of `socket`, if that user is allowed.
    fn allowed_user(&self, socket: &Watched) -> io::Result<u32> {
        let user = socket.user()?;
        if user == self.user || self.config.other_users.contains(&user) {
            return Ok(user);
        }
        let message =
            format!("it belongs to user {user}, and `allow_user` does not name that user");
        Err(io::Error::new(io::ErrorKind::PermissionDenied, message))
    }

    /// Gives the peer a ring to read, unless it still holds one.
    fn connect(&mut self, index: usize) -> io::Result<()> {
        let peer = &mut self.table.peers[index];
        peer.due = None;
        peer.drop_dead_outbound();
        if peer.outbound.is_none() {
            let socket = self.poller.connect(peer.name, index as u64)?;
            let user = self.allowed_user(&socket)?;
            let (ring, file) = Producer::new(self.config.ring_size)?;
            let peer = &mut self.table.peers[index];
            if is_owner(self.name, peer.name) {
                peer.shuttle = Some(Shuttle::own(&file)?);
            }
            socket.greet(self.name, &file, &self.bell_file)?;
            peer.outbound = Some(Outbound::new(ring, socket, user));
            self.greetings_expected += 1;
        }
        Ok(())
    }

    /// Starts the traffic with a peer, if there is a ring each way.
    fn pair(&mut self, index: usize) {
        let peer = &mut self.table.peers[index];
        if let (Some(outbound), Some(inbound)) = (&peer.outbound, &peer.inbound) {
            if outbound.user == inbound.user {
                inbound.bell.ring(bell::GREETING);
            } else {
                // Anyone can claim a name in a greeting, but only its owner listens on it.
                peer.inbound = None;
                peer.shuttle.take_if(|_| is_owner(peer.name, self.name));
                self.counters.peers_refused += 1;
            }
        }
        self.table.unpark(index);
    }

    /// Handles a bounded number of socket events.
    pub(super) fn serve_sockets(&mut self) {
        let mut has_callers = false;
        for token in self.poller.ready() {
            match token {
                LISTENER => has_callers = true,
                index => self.on_peer_socket(index as usize),
            }
        }
        if has_callers {
            self.accept_callers();
        }
    }

    /// Handles a wake-up or a hang-up from a peer.
    fn on_peer_socket(&mut self, index: usize) {
        let peer = &mut self.table.peers[index];
        peer.drop_dead_outbound();
        let Some(inbound) = &mut peer.inbound else {
            return;
        };
        let has_hung_up = inbound
            .socket
            .take_if(|socket| !socket.is_alive())
            .is_some();
        if has_hung_up && is_owner(peer.name, self.name) {
            peer.retire_shuttle();
        }
        if has_hung_up && peer.sessions == 0 {
            self.table.remove(index);
        } else {
            self.table.unpark(index);
        }
    }

    fn accept_callers(&mut self) {
        for _ in 0..MAX_PENDING {
            match self.listener.accept(LISTENER) {
                Ok(socket) => self.pending.push(Pending { socket, due: None }),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => {
                    self.refuse(&error);
                    break;
                }
            }
        }
        for caller in std::mem::take(&mut self.pending) {
            let user = self.allowed_user(&caller.socket);
            let result = match user.and_then(|user| Ok((user, caller.socket.greeting()?))) {
                Ok((user, greeting)) => self.adopt(caller.socket, user, &greeting),
                Err(error)
                    if error.kind() == io::ErrorKind::WouldBlock
                        && self.pending.len() < MAX_PENDING =>
                {
                    self.pending.push(caller);
                    Ok(())
                }
                Err(error) => Err(error),
            };
            if let Err(error) = result {
                self.refuse(&error);
            }
        }
    }

    /// Counts a caller turned away. If the fault is this process's, such as a lack of file
    /// descriptors, it is also reported, once until a caller gets through.
    fn refuse(&mut self, error: &io::Error) {
        self.counters.peers_refused += 1;
        let ours = matches!(
            error.raw_os_error(),
            Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM)
        );
        if ours && !std::mem::replace(&mut self.exhausted, true) {
            self.fault = Some(TransportError::new(format!(
                "cannot accept a shm peer: {error}"
            )));
        }
    }

    /// Takes a greeting's ring in place of any earlier one from that peer.
    fn adopt(&mut self, socket: Watched, user: u32, greeting: &Greeting) -> io::Result<()> {
        let (ring, bell) = (Consumer::new(&greeting.ring)?, Bell::map(&greeting.bell)?);
        let is_guest = is_owner(greeting.name, self.name);
        let shuttle = is_guest
            .then(|| Shuttle::join(&greeting.ring))
            .transpose()?;
        let index = self.table.index_of(greeting.name, self.config.max_peers)?;
        let peer = &mut self.table.peers[index];
        let owner = peer.outbound.as_ref().map(|outbound| outbound.user);
        let owner = owner.or(peer.inbound.as_ref().map(|inbound| inbound.user));
        if owner.is_some_and(|owner| owner != user) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        if let Err(error) = socket.set_token(index as u64) {
            // The socket is dropped, so the peer greets us again.
            if owner.is_none() && peer.sessions == 0 {
                self.table.remove(index);
            }
            return Err(error);
        }
        // A shuttle that has outlived our ring may hold a packet of the ring that is being replaced.
        peer.drop_dead_outbound();
        peer.shuttle = shuttle.or(peer.shuttle.take().filter(|_| peer.outbound.is_some()));
        peer.inbound = Some(Inbound {
            ring,
            bell,
            socket: Some(socket),
            user,
        });
        self.exhausted = false;
        if peer.sessions > 0 {
            // It may have closed its route and opened another. If this fails, `sweep` tries again.
            let _ = self.connect(index);
            self.pair(index);
        }
        Ok(())
    }

    /// Drops callers that never sent a greeting, and checks one peer for a timeout, a missed
    /// wake-up or a lost ring. One peer per tick keeps the cost the same for any number of them.
    pub(super) fn sweep(&mut self, now: Instant) {
        self.pending
            .retain_mut(|caller| !has_waited(&mut caller.due, now, UNCLAIMED));
        let Some(index) = (self.tick as usize).checked_rem(self.table.peers.len()) else {
            return;
        };
        let peer = &mut self.table.peers[index];
        if peer.sessions == 0 {
            if peer.inbound.is_some() && has_waited(&mut peer.due, now, UNCLAIMED) {
                self.table.remove(index);
            }
        } else if !peer.polled && peer.has_packet() {
            self.table.unpark(index);
        } else if peer.outbound.is_none()
            && has_waited(&mut peer.due, now, RETRY)
            && self.connect(index).is_ok()
        {
            self.pair(index);
        }
    }
}
