//! Open routes, and the cache of address handles behind them.

use std::collections::HashMap;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use erpc_net_core::Instant;
use erpc_net_core::transport::{RouteError, RouteId, RouteTable, TransportError};
use mlx5_sys::{AddressHandle, ProtectionDomain};

use super::address::Way;
use super::{VerbsConfig, failed};

/// How many ways may be resolving at once, each on a thread of its own.
const MAX_RESOLVING: usize = 64;
/// How long new routes reuse a handle. It holds the next hop's MAC, which can change.
const HANDLE_LIFE: Duration = Duration::from_secs(10);
/// How long a failure is kept for the other sessions that wait on it.
const FAILURE_LIFE: Duration = Duration::from_millis(100);
const ECT_0: u8 = 0b10;

/// The handles for plain and for ECN-capable packets: the mark is part of the handle.
type Handles = [AddressHandle; 2];

/// What sessions must have in common to share a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Destination {
    pub way: Way,
    pub qpn: u32,
    /// The unused bytes in front of each packet; none unless the session is classic.
    pub headroom: usize,
}

#[derive(Debug)]
pub(super) struct Peer {
    pub destination: Destination,
    pub handles: Handles,
}

#[derive(Debug)]
struct Resolved {
    handles: Result<Handles, TransportError>,
    /// Set by the first sweep that sees it.
    expiry: Option<Instant>,
}

/// Makes address handles.
#[derive(Clone, Debug)]
pub(super) struct Resolver {
    pd: ProtectionDomain,
    port: u8,
    service_level: u8,
    traffic_class: u8,
    ecn: bool,
}

impl Resolver {
    pub fn new(pd: &ProtectionDomain, port: u8, ecn: bool, config: &VerbsConfig) -> Self {
        Self {
            pd: pd.clone(),
            port,
            service_level: config.service_level,
            traffic_class: config.dscp << 2,
            ecn,
        }
    }

    /// Blocks while the next hop is resolved.
    pub fn handle(&self, way: Way, ecn: u8) -> Result<AddressHandle, TransportError> {
        let attr = way.attributes(self.port, self.service_level, self.traffic_class | ecn);
        self.pd.create_ah(attr).map_err(failed)
    }

    fn handles(&self, way: Way) -> Result<Handles, TransportError> {
        let plain = self.handle(way, 0)?;
        let marked = if self.ecn {
            self.handle(way, ECT_0)?
        } else {
            plain.clone()
        };
        Ok([plain, marked])
    }
}

#[derive(Debug)]
pub(super) struct Routes {
    pub resolver: Resolver,
    /// How many ways were resolved, rather than found in the cache.
    pub resolutions: u64,
    /// A closed route holds `None`, so that its handles are freed.
    peers: RouteTable<Destination, Option<Peer>>,
    resolving: HashMap<Way, JoinHandle<Result<Handles, TransportError>>>,
    resolved: HashMap<Way, Resolved>,
}

impl Routes {
    pub fn new(resolver: Resolver) -> Self {
        Self {
            resolver,
            resolutions: 0,
            peers: RouteTable::default(),
            resolving: HashMap::new(),
            resolved: HashMap::new(),
        }
    }

    #[inline]
    pub fn get(&self, id: RouteId) -> Option<&Peer> {
        self.peers.get(id.0 as usize)?.as_ref()
    }

    pub fn open(&mut self, destination: Destination) -> Result<RouteId, RouteError> {
        if let Some(id) = self.peers.share(&destination) {
            return Ok(id);
        }
        let handles = self.resolve(destination.way)?;
        let peer = Peer {
            destination,
            handles,
        };
        Ok(self.peers.open(destination, Some(peer)))
    }

    pub fn close(&mut self, id: RouteId) {
        if let Some(peer) = self.peers.close(id) {
            *peer = None;
        }
    }

    /// Making a handle can wait a second for ARP, so it is left to a short-lived thread.
    fn resolve(&mut self, way: Way) -> Result<Handles, RouteError> {
        self.collect();
        if let Some(resolved) = self.resolved.get(&way) {
            return Ok(resolved.handles.clone()?);
        }
        if !self.resolving.contains_key(&way) && self.resolving.len() < MAX_RESOLVING {
            let resolver = self.resolver.clone();
            let thread = thread::Builder::new()
                .name("erpc-resolve".into())
                .spawn(move || resolver.handles(way))
                .map_err(|cause| fault!("cannot start a thread to resolve the peer: {cause}"))?;
            self.resolving.insert(way, thread);
            self.resolutions += 1;
        }
        Err(RouteError::Pending)
    }

    fn collect(&mut self) {
        for (way, thread) in self.resolving.extract_if(|_, thread| thread.is_finished()) {
            let handles = thread
                .join()
                .unwrap_or_else(|_| Err(fault!("the resolver panicked")));
            self.resolved.insert(
                way,
                Resolved {
                    handles,
                    expiry: None,
                },
            );
        }
    }

    /// Forgets old results. Open routes keep their handles.
    pub fn sweep(&mut self, now: Instant) {
        self.collect();
        self.resolved.retain(|_, resolved| {
            let life = if resolved.handles.is_ok() {
                HANDLE_LIFE
            } else {
                FAILURE_LIFE
            };
            now < *resolved.expiry.get_or_insert(now + life)
        });
    }

    /// Makes later sessions resolve afresh, since the port's own addresses have changed.
    pub fn forget(&mut self) {
        self.resolved.clear();
        self.peers.stop_sharing();
    }
}
