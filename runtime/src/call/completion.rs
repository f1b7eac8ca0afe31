//! The cell in which a caller and its call's continuation meet.

use std::cell::Cell;
use std::mem;
use std::task::Waker;

use erpc_net_core::MsgBuf;

/// How far a call has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// The endpoint has not taken the call, so it can still be withdrawn unsent.
    Queued,
    /// The endpoint has taken the call, and will end it.
    Started,
    /// The outcome is ready for the caller, who then recycles the cell.
    Ended,
    /// The caller has given up. The endpoint recycles the cell once it is done with the call.
    Abandoned,
}

/// The state of one call, which ends with a response or an `E`.
///
/// It has no synchronisation of its own: between threads it lies under its owner's lock. Wakers
/// are returned, and never woken or dropped here, since either may run code that needs that lock.
/// The fields are apart because moving them as one enum costs a call a tenth of its instructions.
pub(crate) struct Completion<E> {
    stage: Cell<Stage>,
    waker: Cell<Option<Waker>>,
    response: Cell<Option<MsgBuf>>,
    error: Cell<Option<E>>,
}

impl<E> Completion<E> {
    #[inline]
    pub(crate) fn new(waker: Option<Waker>) -> Self {
        Self {
            stage: Cell::new(Stage::Queued),
            waker: Cell::new(waker),
            response: Cell::new(None),
            error: Cell::new(None),
        }
    }

    /// Puts a recycled cell to use for a new call.
    #[inline]
    pub(crate) fn reuse(&self, stage: Stage) {
        self.stage.set(stage);
    }

    /// Changes whom the end of the call wakes, and returns whom it would have woken.
    #[inline]
    pub(crate) fn replace_waker(&self, waker: Option<Waker>) -> Option<Waker> {
        self.waker.replace(waker)
    }

    /// False once the caller has given up.
    #[inline]
    pub(crate) fn is_awaited(&self) -> bool {
        self.stage.get() != Stage::Abandoned
    }

    /// Notes that the endpoint takes the call. False if the caller has given up.
    #[inline]
    pub(crate) fn start(&self) -> bool {
        if self.is_awaited() {
            self.stage.set(Stage::Started);
        }
        self.is_awaited()
    }

    /// Stores the outcome of a call that is awaited.
    #[inline(always)]
    pub(crate) fn end(&self, outcome: Result<MsgBuf, E>) {
        debug_assert!(matches!(self.stage.get(), Stage::Queued | Stage::Started));
        self.stage.set(Stage::Ended);
        match outcome {
            Ok(response) => fill(&self.response, Some(response)),
            Err(error) => fill(&self.error, Some(error)),
        }
    }

    /// Takes the outcome, if the call has ended.
    #[inline(always)]
    pub(crate) fn take(&self) -> Option<Result<MsgBuf, E>> {
        if let Some(response) = self.response.take() {
            return Some(Ok(response));
        }
        std::hint::cold_path();
        self.error.take().map(Err)
    }

    /// Gives up, and returns the stage until now. The caller must cancel a call that had started.
    pub(crate) fn abandon(&self) -> Stage {
        self.stage.replace(Stage::Abandoned)
    }
}

/// Sets a cell that is known to be empty, without the test for an old value to drop.
#[inline(always)]
pub(crate) fn fill<T>(cell: &Cell<Option<T>>, value: Option<T>) {
    let old = mem::ManuallyDrop::new(cell.replace(value));
    debug_assert!(old.is_none());
}
