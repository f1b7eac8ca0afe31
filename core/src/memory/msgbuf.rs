//! The message buffer and its layout (paper §4.2.1).
//!
//! ```text
//! | Tag (16) | 2 | first header (14) | data (capacity) | later headers (16 each) |
//! ```
//!
//! A 32-byte message shares one cache line with its tag and header.

use alloc::alloc::{Layout, alloc_zeroed, dealloc};
use core::fmt;
use core::ops::{Deref, DerefMut};
use core::ptr::{self, NonNull};

use static_assertions::const_assert;

use super::home::Home;
use crate::error::Error;
use crate::wire::terms::MAX_MESSAGE;

/// The bytes in front of the data.
pub(super) const FRONT: usize = 32;
/// The distance between the headers behind the data.
pub(super) const HEADER_STRIDE: usize = 16;

/// Says where a buffer goes back to.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Tag {
    /// Null for a buffer from the heap.
    pub(super) home: *const Home,
    pub(super) region: u32,
}
const_assert!(size_of::<Tag>() <= 16);

/// A buffer for one message, which a NIC can send from without a copy.
///
/// It derefs to its bytes. It moves into the library with a call or a reply, and a call gives it
/// back only when no queue points at it any more. It may be sent to other threads and may outlive
/// its endpoint. Dropping it returns the memory.
pub struct MsgBuf {
    data: NonNull<u8>,
    len: u32,
    capacity: u32,
}

// SAFETY: a buffer owns its block alone, and its drop reaches the pool only through atomics.
unsafe impl Send for MsgBuf {}
// SAFETY: a shared reference only reads the data and the tag.
unsafe impl Sync for MsgBuf {}

impl MsgBuf {
    /// # Safety
    ///
    /// `block` is 16-byte aligned, starts with a valid tag, has `FRONT + capacity` initialised
    /// bytes, and passes to the buffer alone. `len` is at most `capacity`.
    #[inline]
    pub(super) unsafe fn from_block(block: NonNull<u8>, len: usize, capacity: usize) -> Self {
        Self {
            // SAFETY: the block is longer than `FRONT`.
            data: unsafe { block.add(FRONT) },
            len: len as u32,
            capacity: capacity as u32,
        }
    }

    /// A buffer of `len` zeros from the heap, for a thread that has no endpoint.
    ///
    /// A NIC cannot read it directly, so sending it takes a copy. On an endpoint's own thread,
    /// use [`Context::alloc`](crate::Context::alloc).
    pub fn zeroed(len: usize) -> Result<Self, Error> {
        if len > MAX_MESSAGE {
            return Err(Error::TooLarge { limit: MAX_MESSAGE });
        }
        // SAFETY: the layout's size is at least `FRONT`, so not zero.
        let block = NonNull::new(unsafe { alloc_zeroed(heap_layout(len)) });
        let block = block.ok_or(Error::OutOfMemory)?;
        // SAFETY: the block is new and has that layout. Zeros are the tag of a heap buffer.
        Ok(unsafe { Self::from_block(block, len, len) })
    }

    /// The most that [`resize`](Self::resize) allows.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.capacity as usize
    }

    /// Sets the length without moving.
    ///
    /// Bytes that come into view keep whatever they last held, which can be **another session's
    /// message**. Write them all before you send the buffer, or set
    /// [`Config::clear_buffers`](crate::Config::clear_buffers).
    #[inline]
    pub fn resize(&mut self, len: usize) -> Result<(), Error> {
        if len > self.capacity() {
            return Err(Error::TooLarge {
                limit: self.capacity(),
            });
        }
        self.len = len as u32;
        Ok(())
    }

    /// Zeroes the whole capacity.
    #[cold]
    pub(crate) fn clear_all(&mut self) {
        let len = core::mem::replace(&mut self.len, self.capacity);
        self.fill(0);
        self.len = len;
    }

    /// The data, with the right to reach the whole block.
    #[inline]
    pub(super) fn data(&self) -> NonNull<u8> {
        self.data
    }

    #[inline]
    pub(super) fn block(&self) -> NonNull<u8> {
        // SAFETY: `from_block` added the same offset.
        unsafe { self.data.sub(FRONT) }
    }

    #[inline]
    pub(super) fn tag(&self) -> Tag {
        // SAFETY: the block starts with an aligned tag, which nothing writes once it is carved.
        unsafe { self.block().cast().read() }
    }
}

fn heap_layout(capacity: usize) -> Layout {
    Layout::from_size_align(FRONT + capacity, 16).expect("a message is at most 8 MiB")
}

impl Drop for MsgBuf {
    fn drop(&mut self) {
        let home = self.tag().home;
        if home.is_null() {
            // SAFETY: `zeroed` allocated the block with this layout.
            unsafe { dealloc(self.block().as_ptr(), heap_layout(self.capacity())) }
        } else {
            // SAFETY: the block came from this home's pool, and we own it until now.
            unsafe { Home::give_back(home, self.block()) }
        }
    }
}

impl Deref for MsgBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: we own `capacity` initialised bytes at `data`, and `len` is no more.
        unsafe { &*ptr::slice_from_raw_parts(self.data.as_ptr(), self.len as usize) }
    }
}

impl DerefMut for MsgBuf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`. No queue points at a buffer that anyone can borrow mutably.
        unsafe { &mut *ptr::slice_from_raw_parts_mut(self.data.as_ptr(), self.len as usize) }
    }
}

impl AsRef<[u8]> for MsgBuf {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for MsgBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MsgBuf({} of {} bytes)", self.len, self.capacity)
    }
}
