//! Where the client and the server each keep their sessions.

use alloc::boxed::Box;
use alloc::vec::Vec;

/// This many sessions fit a core's second-level cache.
const CACHED: usize = 256;

/// Sessions by the number that packets carry. Each is one block, which ends in its slots.
pub(crate) struct ByNumber<S: ?Sized>(Vec<Option<Box<S>>>);

impl<S: ?Sized> ByNumber<S> {
    pub(crate) fn new() -> Self {
        Self(Vec::new())
    }

    #[inline(always)]
    pub(crate) fn get(&self, number: u16) -> Option<&S> {
        self.0.get(usize::from(number))?.as_deref()
    }

    #[inline(always)]
    pub(crate) fn get_mut(&mut self, number: u16) -> Option<&mut S> {
        self.0.get_mut(usize::from(number))?.as_deref_mut()
    }

    /// Whether there may be more sessions than stay in the cache.
    #[inline(always)]
    pub(crate) fn is_large(&self) -> bool {
        self.0.len() > CACHED
    }

    pub(crate) fn insert(&mut self, number: u16, session: Box<S>) {
        let number = usize::from(number);
        self.0.resize_with(self.0.len().max(number + 1), || None);
        self.0[number] = Some(session);
    }

    pub(crate) fn remove(&mut self, number: u16) -> Option<Box<S>> {
        self.0.get_mut(usize::from(number))?.take()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &S> {
        self.0.iter().filter_map(Option::as_deref)
    }
}

/// Calls `make::<N>(...)`, where `N` is `count`: a power of two up to 64. That is how safe code
/// puts a slice of slots in the same block as its session.
macro_rules! with_slot_count {
    ($count:expr, $make:ident $arguments:tt) => {
        match $count {
            1 => $make::<1> $arguments,
            2 => $make::<2> $arguments,
            4 => $make::<4> $arguments,
            8 => $make::<8> $arguments,
            16 => $make::<16> $arguments,
            32 => $make::<32> $arguments,
            _ => $make::<64> $arguments,
        }
    };
}
pub(crate) use with_slot_count;
