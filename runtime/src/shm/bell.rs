//! One word that an endpoint polls in place of all its idle peers.
//!
//! Every peer can write it, so it is only a hint: a set bit is checked against the rings, and a
//! wake-up whose bit was wiped arrives by socket a little later.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use super::memory::{self, Shared};

/// Parked peers fall into this many groups, by their index modulo this. Bit `n` says that a peer
/// of group `n` has sent a packet.
pub(super) const GROUPS: usize = 62;
/// A peer has sent a greeting.
pub(super) const GREETING: u64 = 1 << 62;
/// Set by the owner, who will not see the bell until a socket wakes it.
pub(super) const ASLEEP: u64 = 1 << 63;

pub(super) struct Bell(Shared);

impl Bell {
    const SIZE: usize = size_of::<AtomicU64>();

    /// Makes a bell, and the file to give to peers.
    pub fn new() -> io::Result<(Self, File)> {
        let file = memory::sealed_file(c"erpc-bell", Self::SIZE)?;
        Ok((Self::map(&file)?, file))
    }

    pub fn map(file: &File) -> io::Result<Self> {
        Shared::map(file, |len| len == Self::SIZE).map(Self)
    }

    #[inline]
    fn word(&self) -> &AtomicU64 {
        // SAFETY: `map` saw that the mapping is one word long.
        unsafe { self.0.word(0) }
    }

    /// Sets bits, and returns whether the owner is awake to see them.
    pub fn ring(&self, bits: u64) -> bool {
        self.word().fetch_or(bits, Ordering::AcqRel) & ASLEEP == 0
    }

    #[inline]
    pub fn is_silent(&self) -> bool {
        self.word().load(Ordering::Relaxed) == 0
    }

    pub fn replace(&self, bits: u64) -> u64 {
        self.word().swap(bits, Ordering::AcqRel)
    }
}
