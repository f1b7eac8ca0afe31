//! Values that stay where they are, and are reached through a pointer with no bounds check.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::{Index, IndexMut};
use core::ptr::NonNull;

/// Points at a value in the [`Records`] that made it, and must be used with no other. Each client has
/// one `Records`, and a `Record` never leaves the context that holds that client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record(NonNull<()>);

/// It only ever grows, so a [`Record`] stays valid.
pub(super) struct Records<T>(Vec<NonNull<T>>);

impl<T> Records<T> {
    pub(super) fn new() -> Self {
        Self(Vec::new())
    }

    /// Adds the value that `make` builds from its index.
    pub(super) fn push(&mut self, make: impl FnOnce(u32) -> T) -> Record {
        let value = Box::new(make(self.0.len() as u32));
        Record(self.0.push_mut(Box::leak(value).into()).cast())
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn get(&self, index: u32) -> Option<Record> {
        self.0.get(index as usize).map(|value| Record(value.cast()))
    }
}

impl<T> Index<Record> for Records<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, record: Record) -> &T {
        // SAFETY: the value lives as long as `self`, through which alone it is borrowed.
        unsafe { record.0.cast().as_ref() }
    }
}

impl<T> IndexMut<Record> for Records<T> {
    #[inline(always)]
    fn index_mut(&mut self, record: Record) -> &mut T {
        // SAFETY: as in `index`.
        unsafe { record.0.cast().as_mut() }
    }
}

impl<T> Drop for Records<T> {
    fn drop(&mut self) {
        // SAFETY: `push` leaked each box, and nothing can borrow it any more.
        let boxes = self
            .0
            .drain(..)
            .map(|value| unsafe { Box::from_raw(value.as_ptr()) });
        // A vector goes on dropping the others if one of them panics.
        drop(boxes.collect::<Vec<_>>());
    }
}
