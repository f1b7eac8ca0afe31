//! Unguessable numbers from the seed that the caller supplies, and jitter for timers.

use core::hash::{Hash, Hasher};

/// Takes up to a quarter off `wait`, by a quick hash of `salt`, so that timers which fired together
/// do not go on doing so.
pub(crate) fn jitter(wait: u64, salt: u64) -> u64 {
    wait - wait / 1024 * (salt.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56)
}

/// SipHash in counter mode, so that a peer cannot tell other sessions' tokens from its own.
#[derive(Debug)]
pub(crate) struct Random {
    seed: u64,
    count: u64,
}

impl Random {
    pub(crate) fn new(seed: u64) -> Self {
        Self { seed, count: 0 }
    }

    pub(crate) fn next(&mut self) -> u64 {
        self.count += 1;
        self.hash(self.count)
    }

    pub(crate) fn hash(&self, value: impl Hash) -> u64 {
        #[expect(
            deprecated,
            reason = "the suggested replacement needs `std` and takes no key"
        )]
        let mut hasher = core::hash::SipHasher::new_with_keys(self.seed, !self.seed);
        value.hash(&mut hasher);
        hasher.finish()
    }
}
