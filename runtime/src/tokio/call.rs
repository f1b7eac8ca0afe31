//! A call from another thread, as a future.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use erpc_net_core::{Clock, Error, Instant, MsgBuf};
use tokio::time::{Sleep, sleep};

use super::client::SharedSession;
use crate::call::{Limit, Outcome, Request, Submission};
use crate::task::Callable;

/// A call through a [`Client`](super::Client). Made by [`Client::call`](super::Client::call).
#[must_use = "a call does nothing unless it is awaited"]
pub struct Call<'a, M, R> {
    method: M,
    /// Until the first poll.
    request: Option<R>,
    progress: Progress<'a>,
}

/// The part of a call that does not depend on its types.
struct Progress<'a> {
    session: &'a SharedSession,
    limit: Limit,
    /// The call's key in the endpoint's inbox, from the first poll until it ends.
    key: Option<usize>,
    /// Only for a call that had to wait for room, since the endpoint does not time that wait.
    timer: Option<Pin<Box<Sleep>>>,
}

impl<'a, M, R> Call<'a, M, R> {
    pub(super) fn new(session: &'a SharedSession, method: M, request: R) -> Self {
        Self {
            method,
            request: Some(request),
            progress: Progress {
                session,
                limit: Limit::default(),
                key: None,
                timer: None,
            },
        }
    }

    /// See [`task::Call::timeout`](crate::task::Call::timeout). Waiting for room counts.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.progress.limit.timeout = Some(timeout);
        self
    }

    /// See [`task::Call::deadline`](crate::task::Call::deadline).
    pub fn deadline(mut self, deadline: impl Into<Option<Instant>>) -> Self {
        self.progress.limit.deadline = deadline.into();
        self
    }
}

/// No field is ever pinned.
impl<M, R> Unpin for Call<'_, M, R> {}

impl<M: Callable<R, Payload: Send>, R> Future for Call<'_, M, R> {
    type Output = Result<M::Response, M::Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        if let Some(request) = this.request.take() {
            let request = Request::new(this.method.encode_request(request, MsgBuf::zeroed)?);
            (this.progress).submit(this.method.request_type(), request, cx.waker());
            return Poll::Pending;
        }
        let outcome = ready!(this.progress.poll(cx));
        let response = outcome.map_err(|failed| failed.map(Request::into_payload::<M::Payload>))?;
        Poll::Ready(this.method.decode_response(response))
    }
}

impl<M, R> Drop for Call<'_, M, R> {
    #[inline]
    fn drop(&mut self) {
        if let Some(key) = self.progress.key {
            self.progress.session.handle.inbox.abandon(key);
        }
    }
}

impl<M, R> fmt::Debug for Call<'_, M, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Call")
            .field(&self.progress.session.id)
            .finish()
    }
}

impl Progress<'_> {
    #[inline]
    fn submit(&mut self, request_type: u8, request: Request, waker: &Waker) {
        let SharedSession { handle, clock, .. } = self.session;
        let deadline = self.limit.end(clock);
        let submission = Submission {
            target: (self.session.id, request_type),
            deadline,
            request,
        };
        let quota = Some(self.session.quota);
        let (key, is_held_up) = handle.inbox.submit(submission, quota, waker.clone());
        self.key = Some(key);
        if is_held_up {
            let left = deadline.map_or(handle.call_timeout, |end| end - clock.now());
            self.timer = Some(Box::pin(sleep(left)));
            // The next poll starts the timer or finds the refusal. So a task that retries in a
            // loop still lets the others run.
            waker.wake_by_ref();
        }
    }

    #[inline]
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Outcome> {
        let inbox = &self.session.handle.inbox;
        let key = self.key.expect("a call polled after its end");
        if self
            .timer
            .take_if(|timer| timer.as_mut().poll(cx).is_ready())
            .is_some()
        {
            inbox.cancel(key);
        }
        let Some(outcome) = inbox.poll(key, cx.waker()) else {
            return Poll::Pending;
        };
        (self.key, self.timer) = (None, None);
        Poll::Ready(outcome.map_err(|mut failed| {
            // Only the timer cancels a call that is still awaited.
            if failed.error == Error::Cancelled {
                failed.error = Error::TimedOut;
            }
            failed
        }))
    }
}
