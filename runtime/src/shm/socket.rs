//! The Unix sockets that carry rings to peers, wake them, and say when they have gone.
//!
//! Names are abstract, so they vanish with their process. Nothing here blocks.

use std::ffi::c_int;
use std::fs::File;
use std::io::{self, IoSlice, Read};
use std::mem;
use std::net::Shutdown;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::Arc;

use socket2::{Domain, MsgHdr, SockAddr, Socket, Type};

use super::memory::checked;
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

/// A control message that carries two descriptors.
#[repr(C)]
struct Rights {
    header: libc::cmsghdr,
    fds: [RawFd; 2],
}

impl Rights {
    fn new(fds: [RawFd; 2]) -> Self {
        // SAFETY: the header is plain integers.
        let mut header: libc::cmsghdr = unsafe { mem::zeroed() };
        header.cmsg_len = size_of::<Self>() as _;
        (header.cmsg_level, header.cmsg_type) = (libc::SOL_SOCKET, libc::SCM_RIGHTS);
        Self { header, fds }
    }
}

/// An epoll instance, readable while any of its sockets is.
#[derive(Clone)]
pub(super) struct Poller(Arc<OwnedFd>);

impl Poller {
    pub fn new() -> io::Result<Self> {
        // SAFETY: nothing else owns the new descriptor.
        let fd =
            unsafe { OwnedFd::from_raw_fd(checked(libc::epoll_create1(libc::EPOLL_CLOEXEC))?) };
        Ok(Self(Arc::new(fd)))
    }

    pub fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    /// The tokens of some of the sockets that have news.
    pub fn ready(&self) -> impl Iterator<Item = u64> + use<> {
        let mut events = [libc::epoll_event { events: 0, u64: 0 }; 16];
        // SAFETY: the kernel writes no more entries than it is told there are.
        let count =
            unsafe { libc::epoll_wait(self.fd(), events.as_mut_ptr(), events.len() as _, 0) };
        events
            .into_iter()
            .take(count.max(0) as usize)
            .map(|event| event.u64)
    }

    fn control(&self, operation: c_int, socket: &Socket, token: u64) -> io::Result<()> {
        let events = libc::EPOLLIN as u32;
        let mut event = libc::epoll_event { events, u64: token };
        // SAFETY: the kernel only reads the one event.
        checked(unsafe { libc::epoll_ctl(self.fd(), operation, socket.as_raw_fd(), &mut event) })
            .map(drop)
    }

    fn watch(&self, socket: Socket, token: u64) -> io::Result<Watched> {
        self.control(libc::EPOLL_CTL_ADD, &socket, token)?;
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
        self.poller
            .control(libc::EPOLL_CTL_MOD, &self.socket, token)
    }

    pub fn accept(&self, token: u64) -> io::Result<Self> {
        let (socket, _) = self
            .socket
            .accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)?;
        self.poller.watch(socket, token)
    }

    /// The effective user at the other end, by the kernel's word.
    pub fn user(&self) -> io::Result<u32> {
        let [_pid, uid, _gid] =
            socket_option::get(&self.socket, libc::SOL_SOCKET, libc::SO_PEERCRED)?;
        Ok(uid)
    }

    pub fn greet(&self, name: Name, ring: &File, bell: &File) -> io::Result<()> {
        let rights = Rights::new([ring.as_raw_fd(), bell.as_raw_fd()]);
        // SAFETY: the structure is integers with no padding between them.
        let control = unsafe { &*(&raw const rights).cast::<[u8; size_of::<Rights>()]>() };
        let text = name.encode();
        let text = [IoSlice::new(text.as_flattened())];
        let message = MsgHdr::new().with_buffers(&text).with_control(control);
        self.socket.sendmsg(&message, libc::MSG_NOSIGNAL).map(drop)
    }

    pub fn greeting(&self) -> io::Result<Greeting> {
        let (mut text, mut rights) = ([0u8; 16], Rights::new([-1; 2]));
        let mut piece = libc::iovec {
            iov_base: text.as_mut_ptr().cast(),
            iov_len: text.len(),
        };
        // SAFETY: all zeros is a valid header, and then it gives our two buffers with their sizes.
        checked(unsafe {
            let mut message: libc::msghdr = mem::zeroed();
            (message.msg_iov, message.msg_iovlen) = (&raw mut piece, 1);
            message.msg_control = (&raw mut rights).cast();
            message.msg_controllen = size_of::<Rights>() as _;
            libc::recvmsg(
                self.socket.as_raw_fd(),
                &mut message,
                libc::MSG_CMSG_CLOEXEC,
            ) as c_int
        })?;
        let are_rights = rights.header.cmsg_type == libc::SCM_RIGHTS;
        // SAFETY: the kernel replaced each -1 only with a descriptor that it has just given us.
        let own = |fd| (are_rights && fd >= 0).then(|| unsafe { File::from_raw_fd(fd) });
        match (Name::decode(&text), rights.fds.map(own)) {
            (Some(name), [Some(ring), Some(bell)]) => Ok(Greeting { name, ring, bell }),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    /// Makes the other end readable. If this fails it is readable already, or gone.
    pub fn nudge(&self) {
        let _ = self.socket.send_with_flags(&[0], libc::MSG_NOSIGNAL);
    }

    /// Discards one nudge, if there is one, and returns whether the other end is still there.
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
        let _ = self.poller.control(libc::EPOLL_CTL_DEL, &self.socket, 0);
    }
}
