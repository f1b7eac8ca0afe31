//! The settings of the UDP transport.

use std::net::SocketAddr;

use erpc_net_core::transport::setting::{self, Problem, parse, within};
use erpc_net_core::transport::{Properties, TransportError};

use super::MAX_DATAGRAM;

const KEYS: &str = "address, gso, gro, max_packet and socket_buffer";

/// Settings for [`Udp::open`](super::Udp::open), which checks them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct UdpConfig {
    pub(super) address: Option<SocketAddr>,
    pub(super) gso: bool,
    pub(super) gro: bool,
    pub(super) max_packet: Option<usize>,
    pub(super) socket_buffer: usize,
}

impl Default for UdpConfig {
    fn default() -> Self {
        Self {
            address: None,
            gso: true,
            gro: true,
            max_packet: None,
            socket_buffer: 16 << 20,
        }
    }
}

impl UdpConfig {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Where to receive. The default is an ephemeral port on every IPv4 and IPv6 address.
    pub fn address(mut self, address: SocketAddr) -> Self {
        self.address = Some(address);
        self
    }

    /// Whether a run of packets goes to the kernel as one buffer, where it can. On by default.
    pub fn gso(mut self, on: bool) -> Self {
        self.gso = on;
        self
    }

    /// Whether a run of packets comes from the kernel as one buffer, where it can. On by default.
    pub fn gro(mut self, on: bool) -> Self {
        self.gro = on;
        self
    }

    /// The largest UDP payload, from 982 to 65507 bytes; a path's MTU may lower it further.
    /// The default is the largest of which 32 fit the socket's receive buffer.
    pub fn max_packet(mut self, bytes: usize) -> Self {
        self.max_packet = Some(bytes);
        self
    }

    /// The send and receive buffer sizes to ask for, 16 MiB by default. The kernel grants no more
    /// than `net.core.wmem_max` and `net.core.rmem_max`.
    pub fn socket_buffer(mut self, bytes: usize) -> Self {
        self.socket_buffer = bytes;
        self
    }

    /// Changes the setting named like one of the methods above, from text such as `off`, `64k`,
    /// `127.0.0.1` or `[::1]:9000`. Hyphens may stand for underscores in the key.
    ///
    /// # Errors
    ///
    /// The key is unknown or the value unfit. Nothing has changed then.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), TransportError> {
        let changed = self.clone().with(key, value);
        let changed = changed.map_err(|problem| problem.of("udp", key))?;
        changed.check()?;
        *self = changed;
        Ok(())
    }

    fn with(self, key: &str, value: &str) -> Result<Self, Problem> {
        Ok(match setting::key(key).as_str() {
            "address" => self.address(parse(value)?),
            "gso" => self.gso(parse(value)?),
            "gro" => self.gro(parse(value)?),
            "max_packet" => self.max_packet(parse(value)?),
            "socket_buffer" => self.socket_buffer(parse(value)?),
            _ => return Err(Problem::Unknown(KEYS)),
        })
    }

    pub(super) fn check(&self) -> Result<(), TransportError> {
        let refuse = |key| move |problem: Problem| problem.of("udp", key);
        if let Some(address) = self.address.filter(|address| address.ip().is_multicast()) {
            let problem = Problem::Malformed("must be a unicast address", address.to_string());
            return Err(problem.of("udp", "address"));
        }
        if let Some(bytes) = self.max_packet {
            let sizes = Properties::CLASSIC_UDP_PACKET..=MAX_DATAGRAM;
            within(bytes, sizes).map_err(refuse("max_packet"))?;
        }
        within(self.socket_buffer, 64 << 10..=1 << 30).map_err(refuse("socket_buffer"))
    }
}
