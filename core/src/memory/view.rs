//! Where an outgoing message lies.

use super::msgbuf::{FRONT, HEADER_STRIDE, MsgBuf};
use super::pool::Pool;
use crate::transport::MemoryKey;
use crate::wire::header::HEADER;

/// The bytes of an outgoing message. Valid while the value that it was taken from lives unchanged.
#[derive(Clone, Copy, Debug)]
pub struct View {
    pub(crate) data: *mut u8,
    /// Saturated, which still makes an over-long slice too large.
    pub(crate) len: u32,
    /// The capacity of a buffer whose header room is ours to write, or one of the two values below.
    capacity: u32,
}

impl View {
    /// A buffer that other calls may be sending too, each with its own headers.
    const SHARED: u32 = u32::MAX - 1;
    /// Bytes that are in no message buffer.
    const SLICE: u32 = u32::MAX;

    #[inline]
    pub(crate) fn of_slice(bytes: &[u8]) -> Self {
        Self {
            data: bytes.as_ptr().cast_mut(),
            len: bytes.len().try_into().unwrap_or(u32::MAX),
            capacity: Self::SLICE,
        }
    }

    /// A buffer that nobody else can see.
    #[inline]
    pub(crate) fn of_buffer(buffer: &MsgBuf) -> Self {
        Self {
            data: buffer.data().as_ptr(),
            len: buffer.len() as u32,
            capacity: buffer.capacity() as u32,
        }
    }

    #[inline]
    pub(super) fn of_shared(buffer: &MsgBuf) -> Self {
        Self {
            capacity: Self::SHARED,
            ..Self::of_buffer(buffer)
        }
    }

    /// # Safety
    ///
    /// The view is valid for `'a`.
    #[inline]
    pub(crate) unsafe fn bytes<'a>(self) -> &'a [u8] {
        // SAFETY: the pointer and length came from one slice, which is still there.
        unsafe { core::slice::from_raw_parts(self.data, self.len as usize) }
    }

    /// The key under which the transport can read the bytes.
    ///
    /// # Safety
    ///
    /// The view is valid.
    #[inline]
    pub(crate) unsafe fn key(self, pool: &Pool) -> Option<MemoryKey> {
        if self.capacity == Self::SLICE {
            return None;
        }
        // SAFETY: the data is a live buffer's, whose tag lies this far in front of it.
        pool.key_of(|| unsafe { self.data.sub(FRONT).cast::<super::msgbuf::Tag>().read() })
    }

    /// Where the header of packet `index` goes, if it has a place in the buffer. Those behind the
    /// data serve only a NIC: a transport that copies reads a header faster from the batch.
    #[inline]
    pub(crate) fn header(self, index: u32, key: Option<MemoryKey>) -> Option<*mut u8> {
        let capacity = (self.capacity < Self::SHARED).then_some(self.capacity as usize)?;
        match index.checked_sub(1) {
            None => Some(self.data.wrapping_sub(HEADER)),
            // A buffer with a key is from the pool, which leaves room for the smallest packets.
            Some(later) => key.map(|_| {
                self.data
                    .wrapping_add(capacity + later as usize * HEADER_STRIDE)
            }),
        }
    }
}
