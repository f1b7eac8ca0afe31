//! The Unix sockets that carry rings to peers, wake them, and say when they have gone.
//!
//! Names are abstract, so they vanish with their process. Nothing here blocks.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;

use rustix::event::Timespec;
use rustix::event::epoll::{self, Event, EventData, EventFlags};
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::socket_option;

/// Names the layout of greetings, rings and bells.
const VERSION: [u8; 8] = *b"erpcshm1";

/// An endpoint's random name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name(pub u64);

impl Name {
    /// The name as it travels in routing info and greetings.
    pub fn encode(self) -> [[u8; 8]; 2] {
        [self.0.to_le_bytes(), VERSION]
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (name, rest) = bytes.split_first_chunk()?;
        rest.starts_with(&VERSION)
            .then(|| Self(u64::from_le_bytes(*name)))
    }

    fn address(self) -> io::Result<SockAddr> {
        SockAddr::unix(format!("\0erpc-shm-{:016x}", self.0))
    }
}

/// The first message on a connection: who is calling, the ring that it writes, and its bell.
pub(super) struct Greeting {
    pub name: Name,
    pub ring: File,
    pub bell: File,
}

/// Room for the control message that carries a greeting's two descriptors.
const CONTROL_SPACE: usize = rustix::cmsg_space!(ScmRights(2));

/// An epoll instance, readable while any of its sockets is.
#[derive(Clone)]
pub(super) struct Poller(Arc<OwnedFd>);

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(epoll::create(epoll::CreateFlags::CLOEXEC)?)))
    }

    pub fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    /// The tokens of up to 16 sockets that are readable or have hung up.
    pub fn ready(&self) -> impl Iterator<Item = u64> + use<> {
        let mut events = [Event {
            flags: EventFlags::empty(),
            data: EventData::new_u64(0),
        }; 16];
        let count = epoll::wait(&self.0, &mut events, Some(&Timespec::default())).unwrap_or(0);
        events.into_iter().take(count).map(|event| event.data.u64())
    }

    fn watch(&self, socket: Socket, token: u64) -> io::Result<Watched> {
        epoll::add(&self.0, &socket, EventData::new_u64(token), EventFlags::IN)?;
        let poller = self.clone();
        Ok(Watched { socket, poller })
    }

    pub fn listen(&self, name: Name, token: u64) -> io::Result<Watched> {
        let socket = unbound()?;
        socket.bind(&name.address()?)?;
        socket.listen(libc::SOMAXCONN)?;
        self.watch(socket, token)
    }

    pub fn connect(&self, name: Name, token: u64) -> io::Result<Watched> {
        let socket = unbound()?;
        socket.connect(&name.address()?)?;
        self.watch(socket, token)
    }
}

fn unbound() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)
}

/// A socket that a [`Poller`] reports by a token.
pub(super) struct Watched {
    socket: Socket,
    poller: Poller,
}

impl Watched {
    pub fn set_token(&self, token: u64) -> io::Result<()> {
        let (poller, token) = (&self.poller.0, EventData::new_u64(token));
        Ok(epoll::modify(poller, &self.socket, token, EventFlags::IN)?)
    }

    pub fn accept(&self, token: u64) -> io::Result<Self> {
        let (socket, _) = self
            .socket
            .accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)?;
        self.poller.watch(socket, token)
    }

    /// The effective user at the other end, as the kernel reports it.
    pub fn user(&self) -> io::Result<u32> {
        // A peer in another PID namespace has process id 0, which `rustix` cannot represent.
        let [_pid, uid, _gid] =
            socket_option::get(&self.socket, libc::SOL_SOCKET, libc::SO_PEERCRED)?;
        Ok(uid)
    }

    pub fn greet(&self, name: Name, ring: &File, bell: &File) -> io::Result<()> {
        let (text, files) = (name.encode(), [ring.as_fd(), bell.as_fd()]);
        let mut space = [MaybeUninit::uninit(); CONTROL_SPACE];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&files));
        let text = [IoSlice::new(text.as_flattened())];
        net::sendmsg(&self.socket, &text, &mut control, SendFlags::NOSIGNAL)?;
        Ok(())
    }

    pub fn greeting(&self) -> io::Result<Greeting> {
        let (mut text, mut space) = ([0; 16], [MaybeUninit::uninit(); CONTROL_SPACE]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let (pieces, flags) = (&mut [IoSliceMut::new(&mut text)], RecvFlags::CMSG_CLOEXEC);
        net::recvmsg(&self.socket, pieces, &mut control, flags)?;
        let Some(RecvAncillaryMessage::ScmRights(fds)) = control.drain().next() else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        let mut files = fds.map(File::from);
        match (Name::decode(&text), files.next(), files.next()) {
            (Some(name), Some(ring), Some(bell)) => Ok(Greeting { name, ring, bell }),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    /// Makes the other end readable. If this fails it is readable already, or gone.
    pub fn wake(&self) {
        let _ = self.socket.send_with_flags(&[0], libc::MSG_NOSIGNAL);
    }

    /// Discards one wake-up byte, if there is one, and returns whether the other end is open.
    pub fn is_alive(&self) -> bool {
        match (&self.socket).read(&mut [0]) {
            Ok(len) => len > 0,
            Err(error) => error.kind() == io::ErrorKind::WouldBlock,
        }
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        // Closing is not enough while a forked child holds a copy of the descriptor.
        let _ = self.socket.shutdown(Shutdown::Both);
        let _ = epoll::delete(&self.poller.0, &self.socket);
    }
}
