//! The settings of the UDP transport.

use std::net::SocketAddr;

use erpc_net_core::transport::setting::{Problem, settings, within};
use erpc_net_core::transport::{Properties, TransportError};

use super::MAX_DATAGRAM;

settings! {
    /// Settings for [`Udp::open`](super::Udp::open), which checks them.
    #[derive(Clone, Debug, PartialEq, Eq)]
    #[must_use]
    pub struct UdpConfig {}
    other_keys = [];

    /// Where to receive. The default is an ephemeral port on every IPv4 and IPv6 address.
    address(SocketAddr): Option<SocketAddr> = None;
    /// Whether a run of packets goes to the kernel as one buffer, where it can. On by default.
    gso(bool): bool = true;
    /// Whether a run of packets comes from the kernel as one buffer, where it can. On by default.
    gro(bool): bool = true;
    /// The largest UDP payload, from 982 to 65507 bytes; a path's MTU may lower it further.
    /// The default is the largest of which 32 fit the socket's receive buffer.
    max_packet(usize): Option<usize> = None;
    /// The send and receive buffer sizes to ask for, 16 MiB by default. The kernel grants no more
    /// than `net.core.wmem_max` and `net.core.rmem_max`.
    socket_buffer(usize): usize = 16 << 20;
}

impl UdpConfig {
    /// Changes the setting named like one of the methods above, from text such as `off`, `64k`,
    /// `127.0.0.1` or `[::1]:9000`. Hyphens may stand for underscores in the key.
    ///
    /// # Errors
    ///
    /// The key is unknown or the value unfit. Nothing has changed then.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), TransportError> {
        let mut changed = self.clone();
        (changed.assign(key, value)).map_err(|problem| problem.of("udp", key))?;
        changed.check()?;
        *self = changed;
        Ok(())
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
