//! Which packets of a message have arrived.

use alloc::vec::Vec;

/// A set of packet indices that knows its first gap.
#[derive(Debug, Default)]
pub(crate) struct Bitmap {
    words: Vec<u64>,
    /// Every index below this is in the set, and this one is not.
    first_missing: u32,
}

impl Bitmap {
    /// Empties the set, for indices below `len`.
    pub(crate) fn reset(&mut self, len: u32) {
        self.words.clear();
        // The spare bit ends the search in `insert`.
        self.words.resize(len as usize / 64 + 1, 0);
        self.first_missing = 0;
    }

    #[inline]
    pub(crate) fn first_missing(&self) -> u32 {
        self.first_missing
    }

    #[inline]
    pub(crate) fn contains(&self, index: u32) -> bool {
        self.words[index as usize / 64] >> (index % 64) & 1 != 0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.words.iter().all(|&word| word == 0)
    }

    /// Adds the first missing index, when the one after it is missing too.
    #[inline]
    pub(crate) fn insert_first_missing(&mut self) {
        self.words[self.first_missing as usize / 64] |= 1 << (self.first_missing % 64);
        self.first_missing += 1;
    }

    /// Adds `index`, and says whether it is new.
    #[inline]
    pub(crate) fn insert(&mut self, index: u32) -> bool {
        if self.contains(index) {
            return false;
        }
        self.words[index as usize / 64] |= 1 << (index % 64);
        while self.contains(self.first_missing) {
            self.first_missing += 1;
        }
        true
    }
}
