//! Messages as the application hands them in and gets them out.

use alloc::rc::Rc;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Deref;
use core::ptr::NonNull;

use super::msgbuf::MsgBuf;
use super::view::View;

mod sealed {
    pub trait Sealed {
        /// The bytes must stay where they are when `self` moves.
        fn view(&self) -> super::View;
    }
}

/// What a call can send. The call holds it, and gives it back with the result.
///
/// | Type | Use |
/// |---|---|
/// | [`MsgBuf`] | The fast path: a NIC sends it without a copy. |
/// | `Rc<MsgBuf>`, `Arc<MsgBuf>` | One payload to several sessions, without a copy for each. |
/// | `Vec<u8>`, `&'static [u8]`, `&'static [u8; N]`, `&'static str` | Convenience. The transport copies them. |
pub trait Payload: sealed::Sealed + 'static {}

impl<T: sealed::Sealed + 'static> Payload for T {}

impl sealed::Sealed for MsgBuf {
    #[inline]
    fn view(&self) -> View {
        View::of_buffer(self)
    }
}

impl sealed::Sealed for Rc<MsgBuf> {
    fn view(&self) -> View {
        View::of_shared(self)
    }
}

impl sealed::Sealed for Arc<MsgBuf> {
    fn view(&self) -> View {
        View::of_shared(self)
    }
}

impl sealed::Sealed for Vec<u8> {
    fn view(&self) -> View {
        View::of_slice(self)
    }
}

impl<T: AsRef<[u8]> + ?Sized> sealed::Sealed for &'static T {
    fn view(&self) -> View {
        View::of_slice(T::as_ref(*self))
    }
}

/// A received request or response. It derefs to its bytes.
///
/// A single-packet message is borrowed from the receive ring (paper §4.2.3), so it cannot
/// outlive its handler or continuation. [`keep`](Self::keep) it for longer.
pub struct Message<'a> {
    /// Not a reference, which a callee may assume to outlast a buffer that it keeps and drops.
    bytes: NonNull<[u8]>,
    /// Holds the buffer that `bytes` lie in, if they have one to themselves.
    owner: Option<&'a mut Option<MsgBuf>>,
}

impl<'a> Message<'a> {
    #[inline]
    pub(crate) fn borrowed(bytes: &'a [u8]) -> Self {
        Self {
            bytes: bytes.into(),
            owner: None,
        }
    }

    /// The message in `owner`, which `keep` may empty. With no buffer, an empty message.
    pub(crate) fn owned(owner: &'a mut Option<MsgBuf>) -> Self {
        Self {
            bytes: owner.as_deref().unwrap_or(&[]).into(),
            owner: Some(owner),
        }
    }

    /// The buffer that the message has to itself, or else the message again.
    #[inline]
    pub(crate) fn into_buffer(mut self) -> Result<MsgBuf, Self> {
        self.owner.take().and_then(Option::take).ok_or(self)
    }
}

impl Deref for Message<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are borrowed for the message's lifetime, or lie in the buffer of its
        // `owner`, which only `into_buffer` can take, and that ends the message.
        unsafe { self.bytes.as_ref() }
    }
}

impl AsRef<[u8]> for Message<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Message<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Message({} bytes)", self.len())
    }
}
