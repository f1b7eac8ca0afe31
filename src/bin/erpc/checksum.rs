//! The checksum that `erpc serve` returns for a request of type 1 that asks for one.

/// A request asks for its checksum with these bytes, after the four that give the response's size.
pub const MARK: [u8; 4] = *b"csum";

/// Words are added up in blocks of this many bytes, which the compiler does with vector instructions.
const BLOCK: usize = 256;

/// Fletcher's checksum over 64-bit words: their sum, and their sum weighted by their block's place.
///
/// It finds changed bytes and misplaced packets, and runs about as fast as memory can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checksum([u64; 2]);

impl Checksum {
    pub fn of(bytes: &[u8]) -> Self {
        let (mut sum, mut weighted) = (bytes.len() as u64, 0u64);
        let mut add = |block: &[u8; BLOCK]| {
            let words = block.as_chunks().0.iter().copied().map(u64::from_le_bytes);
            sum = sum.wrapping_add(words.fold(0, u64::wrapping_add));
            weighted = weighted.wrapping_add(sum);
        };
        let (blocks, rest) = bytes.as_chunks();
        blocks.iter().for_each(&mut add);
        let mut last = [0; BLOCK];
        last[..rest.len()].copy_from_slice(rest);
        add(&last);
        Self([sum, weighted])
    }

    /// This checksum plus `times` the `other`.
    ///
    /// Checksums are linear in the words of a message, so the effect of changing some words can be
    /// worked out without reading the rest.
    pub fn plus(self, times: u64, other: Self) -> Self {
        Self([0, 1].map(|half| self.0[half].wrapping_add(other.0[half].wrapping_mul(times))))
    }

    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.0[1]) << 64 | u128::from(self.0[0])).to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changed_moved_and_missing_bytes_are_found() {
        let mut bytes = vec![0; 1003];
        fastrand::Rng::with_seed(1).fill(&mut bytes[..1000]);
        let whole = Checksum::of(&bytes);
        for place in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[place] ^= 0x80;
            assert_ne!(Checksum::of(&changed), whole, "byte {place}");
        }
        for length in [256, 496] {
            let mut swapped = bytes.clone();
            swapped[..2 * length].rotate_left(length);
            assert_ne!(Checksum::of(&swapped), whole, "pieces of {length}");
        }
        assert_ne!(Checksum::of(&bytes[..1002]), whole);
    }
}
