//! A place for one future after another, which keeps its memory between them.
//!
//! A box for each future would cost an async handler an allocation, about 160 instructions.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::ptr::{self, NonNull};
use std::task::{Context, Poll};

type Erased = NonNull<dyn Future<Output = ()>>;

/// Runs `job`, and never unwinds. The scheduler's loan of the endpoint relies on that.
#[inline(always)]
fn catch_panic<R>(job: impl FnOnce() -> R) -> Option<R> {
    catch_unwind(AssertUnwindSafe(job)).map_err(discard).ok()
}

/// A panic's payload may itself panic when dropped, and so may the payload of that.
#[cold]
fn discard(payload: Box<dyn Any + Send>) {
    std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
}

/// Holds at most one future. Its methods may be re-entered from that future.
pub(super) struct Storage {
    /// Points into `memory`. Taken while the future runs, so that nothing else can reach it.
    future: Cell<Option<Erased>>,
    /// Set from `put` until the future has been dropped.
    occupied: Cell<bool>,
    memory: Cell<*mut u8>,
    /// Of size zero until there is `memory`.
    layout: Cell<Layout>,
}

impl Storage {
    pub(super) fn new() -> Self {
        Self {
            future: Cell::new(None),
            occupied: Cell::new(false),
            memory: Cell::new(ptr::null_mut()),
            layout: Cell::new(Layout::new::<()>()),
        }
    }

    /// Stores a future where there is none.
    #[inline]
    pub(super) fn put<F: Future<Output = ()> + 'static>(&self, future: F) {
        assert!(!self.occupied.replace(true), "the task is vacant");
        let layout = self.layout.get();
        if layout.size() < size_of::<F>().max(1) || layout.align() < align_of::<F>() {
            self.grow(Layout::new::<F>());
        }
        let place = self.memory.get().cast::<F>();
        // SAFETY: the memory is vacant, and large and aligned enough.
        unsafe { place.write(future) };
        self.future.set(NonNull::new(place as *mut _));
    }

    #[cold]
    fn grow(&self, wanted: Layout) {
        let old = self.layout.get();
        let size = wanted.size().max(old.size()).max(1);
        let layout = Layout::from_size_align(size, wanted.align().max(old.align()))
            .expect("a future is far smaller than the address space");
        // SAFETY: the size is not zero.
        let memory = unsafe { alloc(layout) };
        if memory.is_null() {
            handle_alloc_error(layout);
        }
        self.free_memory();
        self.memory.set(memory);
        self.layout.set(layout);
    }

    fn free_memory(&self) {
        if !self.memory.get().is_null() {
            // SAFETY: `grow` allocated it with this layout. Both callers have no future in it, and
            // never use the pointer again.
            unsafe { dealloc(self.memory.get(), self.layout.get()) }
        }
    }

    /// Polls the future, if there is one, and drops it once it has ended or panicked.
    #[inline(always)]
    pub(super) fn poll(&self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(mut future) = self.future.take() else {
            return Poll::Pending;
        };
        // SAFETY: taking the pointer made this the only access. The future stays where `put` wrote
        // it until `clear` drops it.
        let pinned = unsafe { Pin::new_unchecked(future.as_mut()) };
        let polled = catch_panic(|| pinned.poll(cx));
        self.future.set(Some(future));
        let polled = polled.unwrap_or(Poll::Ready(()));
        if polled.is_ready() {
            self.clear();
        }
        polled
    }

    /// Drops the future, unless it is running. Says whether it did.
    pub(super) fn clear(&self) -> bool {
        let Some(future) = self.future.take() else {
            return false;
        };
        // SAFETY: the pointer was to a live future, and has been taken for good.
        catch_panic(|| unsafe { future.drop_in_place() });
        self.occupied.set(false);
        true
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        self.clear();
        self.free_memory();
    }
}
