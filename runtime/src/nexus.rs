//! What the endpoints of a process share: a management address and the workers.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use erpc_net_core::{ConfigError, Manager, ManagerConfig, Notice};
use socket2::SockRef;

use crate::management::{Management, Request};
use crate::wake::{Alarm, Postbox};
use crate::workers::Workers;

/// The settings of a [`Nexus`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NexusConfig {
    /// Threads for [`Rpc::register_worker`](crate::Rpc::register_worker). They start with the
    /// first such handler, and sleep when idle. Default: 4.
    pub workers: usize,
    /// Requests that may wait for a worker. Beyond that, the newest request of a session that has
    /// several fails with [`Fault::Busy`](erpc_net_core::Fault), or else the one that arrives. Classic
    /// requests always wait. Default: 4096.
    pub worker_queue: usize,
    /// The cores that the workers are pinned to, in turn. Default: none, so that they run on any
    /// core that the nexus's creator could, those of polling threads included.
    pub worker_cores: Vec<usize>,
    /// How long an idle worker spins before it sleeps. Waking one costs the endpoint a system
    /// call, which workers with cores of their own can spare it. Default: zero.
    pub worker_spin: Duration,
    /// Failure detection, and the limit on waiting connects.
    pub manager: ManagerConfig,
}

impl Default for NexusConfig {
    fn default() -> Self {
        Self {
            workers: 4,
            worker_queue: 4096,
            worker_cores: Vec::new(),
            worker_spin: Duration::ZERO,
            manager: ManagerConfig::default(),
        }
    }
}

/// A management address, with the thread that opens sessions and watches peers there.
///
/// A process usually has one, and an [`Rpc`](crate::Rpc) on it for each polling thread. Clones
/// share it. It stops when the last clone and the last endpoint are gone.
#[derive(Clone, Debug)]
pub struct Nexus(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    address: SocketAddr,
    postbox: Postbox<Request>,
    thread: Option<JoinHandle<()>>,
    workers: Workers,
}

impl Nexus {
    /// Listens for management datagrams at `address`. With port 0 the system picks a port.
    ///
    /// Peers must be able to reach that address, so a client of other hosts binds `0.0.0.0:0`, or
    /// `[::]:0` to use IPv6 too. A host name is resolved here, on the calling thread.
    pub fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        Self::with_config(address, NexusConfig::default())
    }

    /// [`bind`](Self::bind), with settings.
    pub fn with_config(address: impl ToSocketAddrs, config: NexusConfig) -> io::Result<Self> {
        let workers = Workers::new(&config).map_err(invalid)?;
        let mut candidates: Vec<_> = address.to_socket_addrs()?.collect();
        // The order in which connects try a name's addresses.
        candidates.sort_by_key(SocketAddr::is_ipv6);
        let socket = UdpSocket::bind(&candidates[..])?;
        socket.set_nonblocking(true)?;
        // Room for a burst of connects. The kernel grants what its limit allows.
        SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
        let address = socket.local_addr()?;
        // Endpoints have a bounded number of sessions, and so of commands in flight.
        let (sender, requests) = crossbeam_channel::unbounded();
        let postbox = Postbox {
            sender,
            alarm: Arc::new(Alarm::new()?),
        };
        let management = Management {
            manager: Manager::new(address, config.manager, seed()).map_err(invalid)?,
            socket,
            address,
            requests,
            postbox: postbox.clone(),
            endpoints: HashMap::new(),
            resolver: None,
        };
        let thread = thread::Builder::new().name("erpc-manager".into());
        Ok(Self(Arc::new(Shared {
            address,
            postbox,
            thread: Some(thread.spawn(move || management.run())?),
            workers,
        })))
    }

    /// The management address, which peers connect to.
    pub fn local_addr(&self) -> SocketAddr {
        self.0.address
    }

    /// How many management datagrams were malformed or of no use. Asks the management thread.
    pub fn dropped_datagrams(&self) -> u64 {
        let (answer, answered) = crossbeam_channel::bounded(1);
        self.send(Request::Dropped(answer));
        answered.recv().unwrap_or(0)
    }

    pub(crate) fn workers(&self) -> &Workers {
        &self.0.workers
    }

    pub(crate) fn send(&self, request: Request) {
        // The thread outlives every clone.
        let _ = self.0.postbox.post(request);
    }

    pub(crate) fn attach(&self, id: u8, notices: Postbox<Notice>) -> io::Result<()> {
        if id == u8::MAX {
            return Err(invalid(ConfigError::new("endpoint id", "from 0 to 254")));
        }
        let (answer, answered) = crossbeam_channel::bounded(1);
        self.send(Request::Attach(id, notices, answer));
        if answered.recv() == Ok(true) {
            return Ok(());
        }
        let message = format!(
            "the nexus at {} already has an endpoint {id}",
            self.0.address
        );
        Err(io::Error::new(ErrorKind::AlreadyExists, message))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let _ = self.postbox.post(Request::Stop);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

/// The standard library keys its hashers from the system's random numbers.
pub(crate) fn seed() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

pub(crate) fn invalid(error: ConfigError) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, error)
}
