//! Message buffers, and the memory under them.

mod home;
mod msgbuf;
mod payload;
mod pool;
mod quarantine;
mod region;
mod source;
mod view;

pub use msgbuf::MsgBuf;
pub use payload::{Message, Payload};
pub(crate) use pool::Pool;
pub(crate) use quarantine::Quarantine;
pub use source::{HeapMemory, MemoryRegion, MemorySource};
pub(crate) use view::View;

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Asks the CPU to start loading the first `lines` cache lines of `value`.
#[inline(always)]
pub(crate) fn prefetch<T: ?Sized>(value: &T, lines: usize) {
    for line in 0..lines {
        let address = core::ptr::from_ref(value)
            .cast::<i8>()
            .wrapping_add(64 * line);
        #[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
        // SAFETY: the target has SSE. A prefetch changes nothing, and never faults.
        unsafe {
            core::arch::x86_64::_mm_prefetch(address, core::arch::x86_64::_MM_HINT_T0)
        };
        #[cfg(not(all(target_arch = "x86_64", target_feature = "sse")))]
        let _ = address;
    }
}

/// Copies `from` to `to`, which have the same length. Sizes typical of small RPCs take a pair of
/// overlapping moves instead of a call to `memcpy`.
#[inline(always)]
pub(crate) fn copy(to: &mut [u8], from: &[u8]) {
    #[inline(always)]
    fn both_ends<Word: FromBytes + IntoBytes + Immutable>(to: &mut [u8], from: &[u8]) {
        if let (Ok((first, _)), Ok((_, last))) =
            (Word::read_from_prefix(from), Word::read_from_suffix(from))
        {
            let _ = first.write_to_prefix(to);
            let _ = last.write_to_suffix(to);
        }
    }
    assert!(to.len() == from.len());
    match from.len() {
        16..=32 => both_ends::<u128>(to, from),
        8..16 => both_ends::<u64>(to, from),
        33..=64 => both_ends::<[u128; 2]>(to, from),
        _ => to.copy_from_slice(from),
    }
}
