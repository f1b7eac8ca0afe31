//! The settings of the shared-memory transport.

use erpc_net_core::transport::setting::{self, Problem, power_of_two, settings, within};
use erpc_net_core::transport::{Properties, TransportError};

use super::ring;

settings! {
    /// Settings for [`Shm::open`](super::Shm::open), which checks them.
    #[derive(Clone, Debug, PartialEq, Eq)]
    #[must_use]
    pub struct ShmConfig {
        other_users: Vec<u32> = Vec::new(),
    }
    other_keys = ["allow_user"];

    /// The largest packet, from 982 bytes to 32 KiB. The default is 8 KiB.
    max_packet(usize): usize = 8 << 10;
    /// The room for packets on their way to each peer: a power of two from 64 KiB to 64 MiB.
    /// The default is 2 MiB. Bulk transfers are fastest through a ring larger than a core's
    /// second-level cache; light traffic brings only its front into memory.
    ring_size(usize): usize = 2 << 20;
    /// How many endpoints this one may be linked to at once, 4096 by default. Each takes two
    /// file descriptors.
    max_peers(usize): usize = 4096;
}

impl ShmConfig {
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
        let mut changed = self.clone();
        let outcome = match setting::key(key).as_str() {
            // A user id is not a quantity: `1000,1001` must not be read as one number.
            "allow_user" => (value.parse().map(|uid| changed.other_users.push(uid)))
                .map_err(|_| Problem::Malformed("must be a numeric user id", value.into())),
            _ => changed.assign(key, value),
        };
        outcome.map_err(|problem| problem.of("shm", key))?;
        changed.check()?;
        *self = changed;
        Ok(())
    }

    pub(super) fn check(&self) -> Result<(), TransportError> {
        let refuse = |key| move |problem: Problem| problem.of("shm", key);
        let packets = Properties::CLASSIC_UDP_PACKET..=ring::MAX_PACKET;
        within(self.max_packet, packets).map_err(refuse("max_packet"))?;
        within(self.max_peers, 1..=1 << 16).map_err(refuse("max_peers"))?;
        power_of_two(self.ring_size, ring::SIZES).map_err(refuse("ring_size"))
    }
}
