//! The way back for buffers that are dropped, on any thread and even after their endpoint.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::cell::UnsafeCell;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use super::region::{Region, link};

/// Stands in the stack of returned blocks once the pool is gone. No block is unaligned.
const CLOSED: *mut u8 = ptr::without_provenance_mut(1);

/// The part of a pool that its buffers point at, which lives until the last of them is gone.
#[repr(align(64))]
pub(super) struct Home {
    returned: AtomicPtr<u8>,
    /// Once the pool is gone: buffers still out.
    remaining: AtomicUsize,
    /// Once the pool is gone: the memory under them.
    regions: UnsafeCell<Vec<Region>>,
}

impl Home {
    /// A home that lives until its pool has called [`close`](Self::close).
    pub(super) fn leak() -> *const Self {
        Box::into_raw(Box::new(Self {
            returned: AtomicPtr::default(),
            remaining: AtomicUsize::new(0),
            regions: UnsafeCell::default(),
        }))
    }

    /// Takes the blocks that have been given back.
    pub(super) fn take_returned(&self) -> impl Iterator<Item = NonNull<u8>> + use<> {
        self.replace_returned(ptr::null_mut())
    }

    fn replace_returned(&self, head: *mut u8) -> impl Iterator<Item = NonNull<u8>> + use<> {
        let mut next = self.returned.swap(head, Ordering::AcqRel);
        core::iter::from_fn(move || {
            let block = NonNull::new(next)?;
            // SAFETY: `give_back` linked the block and gave it up, and the swap made it ours.
            next = unsafe { link(block).read() };
            Some(block)
        })
    }

    /// Keeps `regions` until the `live` buffers in them have all been dropped.
    ///
    /// # Safety
    ///
    /// The caller is the pool of `home`, and does not use it again.
    pub(super) unsafe fn close(home: *const Self, regions: Vec<Region>, live: usize) {
        // SAFETY: the home lives until the `release` below. The pool holds one share of
        // `remaining`, so nobody else can reach `regions` before then.
        unsafe {
            (*home).remaining.store(live + 1, Ordering::Relaxed);
            *(*home).regions.get() = regions;
            let returned = (*home).replace_returned(CLOSED).count();
            Self::release(home, returned + 1);
        }
    }

    /// # Safety
    ///
    /// `block` came from the pool of `home`, and the caller gives it up.
    pub(super) unsafe fn give_back(home: *const Self, block: NonNull<u8>) {
        // SAFETY: a home outlives its blocks, and ours counts until the exchange below succeeds.
        let returned = unsafe { &(*home).returned };
        let mut head = returned.load(Ordering::Acquire);
        while head != CLOSED {
            // SAFETY: the block is still ours to write.
            unsafe { link(block).write(head) };
            let ours = block.as_ptr();
            match returned.compare_exchange_weak(head, ours, Ordering::Release, Ordering::Acquire) {
                Ok(_) => return,
                Err(current) => head = current,
            }
        }
        // SAFETY: the pool counted our block into `remaining` before it closed the stack.
        unsafe { Self::release(home, 1) };
    }

    /// # Safety
    ///
    /// The caller holds `count` of `remaining`, and does not use `home` again.
    unsafe fn release(home: *const Self, count: usize) {
        // SAFETY: the caller's share keeps the home alive until this subtraction.
        if unsafe { (*home).remaining.fetch_sub(count, Ordering::AcqRel) } == count {
            // SAFETY: `leak` boxed it, and nobody else is left. Its regions are `Send`.
            drop(unsafe { Box::from_raw(home.cast_mut()) });
        }
    }
}
