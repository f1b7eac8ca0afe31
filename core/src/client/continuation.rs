//! A call's request and continuation, stored without a heap allocation.

use alloc::boxed::Box;
use core::hint::cold_path;
use core::marker::PhantomData;
use core::mem::{self, MaybeUninit};

use crate::error::CallError;
use crate::memory::Message;

/// Room for a message buffer and a closure of 48 bytes. Larger ones are boxed.
type Storage = MaybeUninit<[usize; 8]>;

/// How a call ended. The message is the response.
pub(crate) type Outcome<'a> = Result<Message<'a>, CallError>;

/// Moves a closure out of its storage, and runs it if given a context, or else drops it.
///
/// The outcome is the bytes, borrowed, unless the last argument holds another. So the common one
/// arrives in registers: built in memory and read back whole, it would stall the CPU.
type Finish<C> =
    for<'a> unsafe fn(*const Storage, Option<&mut C>, &'a [u8], Option<&mut Outcome<'a>>);

/// Holds at most one `FnOnce(&mut C, Outcome)`, where `C` is the context that it is lent.
pub(crate) struct Continuation<C> {
    /// Does nothing while there is no closure.
    finish: Finish<C>,
    storage: Storage,
    /// The closure need not be `Send`.
    local: PhantomData<*mut ()>,
}

impl<C> Continuation<C> {
    const NOTHING: Finish<C> = |_, _, _, _| {};
    pub(super) const EMPTY: Self = Self {
        finish: Self::NOTHING,
        storage: Storage::uninit(),
        local: PhantomData,
    };

    /// Stores `closure` in an empty continuation.
    #[inline(always)]
    pub(crate) fn set<F: FnOnce(&mut C, Outcome<'_>) + 'static>(&mut self, closure: F) {
        unsafe fn finish<'a, C, F: FnOnce(&mut C, Outcome<'_>)>(
            storage: *const Storage,
            cx: Option<&mut C>,
            bytes: &'a [u8],
            other: Option<&mut Outcome<'a>>,
        ) {
            // SAFETY: `write` put an `F` there along with this function, which is called once.
            let closure = unsafe { storage.cast::<F>().read() };
            let outcome = match other {
                None => Ok(Message::borrowed(bytes)),
                Some(other) => {
                    cold_path();
                    match other {
                        Ok(message) => Ok(mem::replace(message, Message::borrowed(&[]))),
                        Err(error) => Err(*error),
                    }
                }
            };
            if let Some(cx) = cx {
                closure(cx, outcome);
            }
        }

        /// # Safety
        ///
        /// An `F` fits the storage.
        #[inline(always)]
        unsafe fn write<C, F: FnOnce(&mut C, Outcome<'_>)>(to: &mut Continuation<C>, closure: F) {
            // SAFETY: the caller has checked size and alignment.
            unsafe { to.storage.as_mut_ptr().cast::<F>().write(closure) };
            to.finish = finish::<C, F>;
        }

        if size_of::<F>() <= size_of::<Storage>() && align_of::<F>() <= align_of::<Storage>() {
            // SAFETY: just checked.
            unsafe { write(self, closure) }
        } else {
            // SAFETY: a box of a sized type is one word.
            unsafe { write(self, Box::new(closure)) }
        }
    }

    /// Empties the continuation that `place` finds in `cx`, and runs its closure.
    #[inline(always)]
    pub(crate) fn run<'a>(
        cx: &mut C,
        place: impl FnOnce(&mut C) -> &mut Self,
        bytes: &'a [u8],
        other: Option<&mut Outcome<'a>>,
    ) {
        let this = place(cx);
        let (finish, storage) = (
            mem::replace(&mut this.finish, Self::NOTHING),
            &raw const this.storage,
        );
        // SAFETY: `finish` belongs to the stored closure and has been taken, so this is its one
        // call. It moves the closure out before any code can use `cx` to overwrite it.
        unsafe { finish(storage, Some(cx), bytes, other) }
    }
}

impl<C> Drop for Continuation<C> {
    fn drop(&mut self) {
        // SAFETY: `finish` belongs to the stored closure, and was never called.
        unsafe { (self.finish)(&self.storage, None, &[], None) }
    }
}
