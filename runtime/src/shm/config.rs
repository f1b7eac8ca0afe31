//! The settings of the shared-memory transport.

use erpc_net_core::transport::setting::{self, Problem, parse, power_of_two, within};
use erpc_net_core::transport::{Properties, TransportError};

use super::ring;

const KEYS: &str = "max_packet, ring_size, max_peers and allow_user";

/// Settings for [`Shm::open`](super::Shm::open), which checks them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct ShmConfig {
    pub(super) max_packet: usize,
    pub(super) ring_size: usize,
    pub(super) max_peers: usize,
    pub(super) other_users: Vec<u32>,
}

impl Default for ShmConfig {
    fn default() -> Self {
        Self {
            max_packet: 8 << 10,
            ring_size: 2 << 20,
            max_peers: 4096,
            other_users: Vec::new(),
        }
    }
}

impl ShmConfig {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The largest packet, from 982 bytes to 32 KiB. The default is 8 KiB.
    pub fn max_packet(mut self, bytes: usize) -> Self {
        self.max_packet = bytes;
        self
    }

    /// The room for packets on their way to each peer: a power of two from 64 KiB to 64 MiB.
    /// The default is 2 MiB. Bulk transfers are fastest through a ring larger than a core's
    /// second-level cache; light traffic brings only its front into memory.
    pub fn ring_size(mut self, bytes: usize) -> Self {
        self.ring_size = bytes;
        self
    }

    /// How many endpoints this one may be linked to at once, 4096 by default. Each takes two
    /// file descriptors.
    pub fn max_peers(mut self, peers: usize) -> Self {
        self.max_peers = peers;
        self
    }

    /// Also talks to processes of the user with this id, who must allow ours in turn. By default
    /// only the process's own effective user is allowed.
    pub fn allow_user(mut self, uid: u32) -> Self {
        self.other_users.push(uid);
        self
    }

    /// Applies the method above named `key`, to text such as `1000` or `1MiB`. Hyphens may stand
    /// for underscores in the key.
    ///
    /// # Errors
    ///
    /// The key is unknown or the value unfit. Nothing has changed then.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), TransportError> {
        let changed = self.clone().with(key, value);
        let changed = changed.map_err(|problem| problem.of("shm", key))?;
        changed.check()?;
        *self = changed;
        Ok(())
    }

    fn with(self, key: &str, value: &str) -> Result<Self, Problem> {
        Ok(match setting::key(key).as_str() {
            "max_packet" => self.max_packet(parse(value)?),
            "ring_size" => self.ring_size(parse(value)?),
            "max_peers" => self.max_peers(parse(value)?),
            // A user id is not a quantity: `1000,1001` must not be read as one number.
            "allow_user" => {
                let malformed = |_| Problem::Malformed("must be a numeric user id", value.into());
                self.allow_user(value.parse().map_err(malformed)?)
            }
            _ => return Err(Problem::Unknown(KEYS)),
        })
    }

    pub(super) fn check(&self) -> Result<(), TransportError> {
        let refuse = |key| move |problem: Problem| problem.of("shm", key);
        let packets = Properties::CLASSIC_UDP_PACKET..=ring::MAX_PACKET;
        within(self.max_packet, packets).map_err(refuse("max_packet"))?;
        within(self.max_peers, 1..=1 << 16).map_err(refuse("max_peers"))?;
        power_of_two(self.ring_size, ring::SIZES).map_err(refuse("ring_size"))
    }
}
