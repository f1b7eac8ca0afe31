//! A region of message memory, cut into blocks of one size class.

use alloc::boxed::Box;
use core::mem;
use core::ptr::{self, NonNull};

use super::msgbuf::{FRONT, HEADER_STRIDE, Tag};
use super::source::MemoryRegion;
use crate::transport::MemoryKey;
use crate::wire::terms::{MAX_MESSAGE, MIN_PACKET_DATA};

const MIN_CAPACITY: usize = 32;
const LINE: usize = 64;
pub(super) const CLASSES: usize = class_of(MAX_MESSAGE) + 1;

/// The smallest class whose buffers hold `len` bytes.
#[inline]
pub(super) const fn class_of(len: usize) -> usize {
    (usize::BITS - (len.saturating_sub(1) / MIN_CAPACITY).leading_zeros()) as usize
}

#[inline]
pub(super) const fn capacity(class: usize) -> usize {
    MIN_CAPACITY << class
}

const fn block_size(class: usize) -> usize {
    let later_headers = capacity(class) / MIN_PACKET_DATA * HEADER_STRIDE;
    (FRONT + capacity(class) + later_headers).next_multiple_of(LINE)
}

/// The size of the smallest region that is sure to hold an aligned block of `class`.
pub(super) const fn least_size(class: usize) -> usize {
    block_size(class) + LINE
}

/// Where a free block links to the next: in place of its first header.
///
/// # Safety
///
/// `block` is a block of a live region.
#[inline]
pub(super) unsafe fn link(block: NonNull<u8>) -> *mut *mut u8 {
    // SAFETY: a block is at least a cache line long.
    unsafe { block.add(16).cast().as_ptr() }
}

pub(super) struct Region {
    /// The first block of the free list.
    free: *mut u8,
    /// Blocks that are handed out and not yet back on the free list.
    pub(super) live: usize,
    /// Whether its class will look here for a free block.
    pub(super) listed: bool,
    /// How many sweeps in a row have found it unused.
    pub(super) idle_sweeps: u8,
    pub(super) class: usize,
    pub(super) key: Option<MemoryKey>,
    pub(super) bytes: NonNull<[u8]>,
    /// Where the part that has not been cut into blocks starts.
    uncut: usize,
    /// A leaked box, so that moving the region does not touch the borrow of its bytes.
    owner: Option<NonNull<dyn AsMut<[u8]> + Send>>,
}

impl Region {
    /// A region with no memory, which keeps a place in the pool's table.
    pub(super) fn vacant() -> Self {
        Self {
            free: ptr::null_mut(),
            live: 0,
            listed: true,
            idle_sweeps: 0,
            class: 0,
            key: None,
            bytes: NonNull::from(&mut [][..]),
            uncut: 0,
            owner: None,
        }
    }

    pub(super) fn new(memory: MemoryRegion, class: usize) -> Self {
        let mut owner = NonNull::from(Box::leak(memory));
        let mut region = Self::vacant();
        region.owner = Some(owner);
        region.class = class;
        // SAFETY: the box was just leaked. It is not touched again until the region drops it, so
        // this borrow lasts for as long as we use the bytes.
        region.bytes = NonNull::from(unsafe { owner.as_mut() }.as_mut());
        region.uncut = region.bytes.addr().get().wrapping_neg() % LINE;
        region
    }

    pub(super) fn is_vacant(&self) -> bool {
        self.owner.is_none()
    }

    /// Whether it has memory, none of which is in use.
    pub(super) fn is_unused(&self) -> bool {
        self.live == 0 && !self.is_vacant()
    }

    /// Hands out a block from the free list. It has a valid tag, and is nobody else's.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<NonNull<u8>> {
        let block = NonNull::new(self.free)?;
        // SAFETY: a block on the free list is ours, and holds a link.
        self.free = unsafe { link(block).read() };
        self.live += 1;
        Some(block)
    }

    /// Hands out a new block that starts with `tag`, if there is room for one.
    pub(super) fn cut(&mut self, tag: Tag) -> Option<NonNull<u8>> {
        let end = self.uncut + block_size(self.class);
        if end > self.bytes.len() {
            return None;
        }
        // SAFETY: the block is aligned, lies inside the region, and has never been handed out.
        let block = unsafe {
            let block = self.bytes.cast::<u8>().add(self.uncut);
            block.cast().write(tag);
            block
        };
        self.uncut = end;
        self.live += 1;
        Some(block)
    }

    /// # Safety
    ///
    /// `block` was handed out by this region, and nothing else uses it.
    #[inline]
    pub(super) unsafe fn push(&mut self, block: NonNull<u8>) {
        self.live -= 1;
        self.idle_sweeps = 0;
        // SAFETY: the block is ours again.
        unsafe { link(block).write(mem::replace(&mut self.free, block.as_ptr())) };
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if let Some(owner) = self.owner {
            // SAFETY: `new` leaked this box, and regions drop only with no block in use.
            drop(unsafe { Box::from_raw(owner.as_ptr()) });
        }
    }
}
