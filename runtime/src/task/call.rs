//! A call as a future.

use std::fmt;
use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use erpc_net_core::{Instant, SessionId};

use super::cell::CallCell;
use super::{Callable, Executor, Failed};
use crate::call::Limit;

/// A session that tasks can call on. Made by [`Executor::session`].
///
/// It is only a name: clones are cheap, and dropping one closes nothing.
#[derive(Clone, Debug)]
pub struct Session {
    executor: Executor,
    id: SessionId,
}

impl Session {
    pub(super) fn new(executor: Executor, id: SessionId) -> Self {
        Self { executor, id }
    }

    /// The session's id, for the [`Context`](erpc_net_core::Context).
    pub fn id(&self) -> SessionId {
        self.id
    }

    /// A call of a request type with a [`Payload`](erpc_net_core::Payload), or of a typed method with its request.
    ///
    /// It starts when first polled, and dropping it cancels it. A response that fits comes back
    /// in the request's own small `MsgBuf`, which makes `buffer = call(.., buffer).await?` the
    /// fastest loop. An error holds the request, to send again: see [`Failed`](super::Failed).
    #[inline]
    pub fn call<M: Callable<R>, R>(&self, method: M, request: R) -> Call<'_, M, R> {
        Call {
            session: self,
            method,
            request: ManuallyDrop::new(Some(request)),
            limit: None,
            cell: ManuallyDrop::new(None),
        }
    }
}

/// A call in a task. Made by [`Session::call`].
#[must_use = "a call does nothing unless it is awaited"]
pub struct Call<'a, M, R> {
    session: &'a Session,
    method: M,
    /// Until the call starts. Dropped by hand, so that the drop of a call that has ended is small
    /// enough to be inlined.
    request: ManuallyDrop<Option<R>>,
    /// `None` unless a bound is stated, which makes that one test.
    limit: Option<Limit>,
    /// From its start until it ends. Dropped by hand for the same reason.
    cell: ManuallyDrop<Option<Rc<CallCell>>>,
}

impl<M, R> Call<'_, M, R> {
    /// Gives up this long after the call starts, in place of the endpoint's `call_timeout`.
    /// The handler is told the deadline.
    #[inline]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.limit.get_or_insert_default().timeout = Some(timeout);
        self
    }

    /// Gives up at `deadline`, if there is one, or at the [`timeout`](Self::timeout) if that is
    /// earlier. It takes a [`Caller::deadline`](super::Caller::deadline) as it is.
    #[inline]
    pub fn deadline(mut self, deadline: impl Into<Option<Instant>>) -> Self {
        self.limit.get_or_insert_default().deadline = deadline.into();
        self
    }

    #[cold]
    #[inline(never)]
    fn abandon(&mut self) {
        if let Some(cell) = self.cell.take() {
            cell.abandon();
        }
        self.request.take();
    }
}

/// No field is ever pinned.
impl<M, R> Unpin for Call<'_, M, R> {}

impl<M: Callable<R>, R> Future for Call<'_, M, R> {
    type Output = Result<M::Response, M::Error>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        let scheduler = &this.session.executor.0;
        if let Some(cell) = this.cell.take() {
            let Some(outcome) = cell.completion.take() else {
                cell.wake_at_end(cx.waker());
                this.cell = ManuallyDrop::new(Some(cell));
                return Poll::Pending;
            };
            scheduler.recycle(cell);
            // Both are empty already. Saying so last lets the compiler leave out the call's drop.
            (this.cell, this.request) = (ManuallyDrop::new(None), ManuallyDrop::new(None));
            return Poll::Ready(match outcome {
                Ok(response) => this.method.decode_response(response),
                Err(failed) => Err(Failed::<M::Payload>::from_any(failed).into()),
            });
        }
        let request = this.request.take().expect("a call polled after its end");
        let request = (this.method).encode_request(request, |len| scheduler.alloc(len))?;
        let target = (this.session.id, this.method.request_type());
        let cell = scheduler.call_from_future(target, &this.limit, request, cx.waker());
        this.cell = ManuallyDrop::new(Some(cell));
        Poll::Pending
    }
}

impl<M, R> Drop for Call<'_, M, R> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.cell.is_some() || self.request.is_some() {
            self.abandon();
        }
    }
}

impl<M, R> fmt::Debug for Call<'_, M, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Call").field(&self.session.id).finish()
    }
}
