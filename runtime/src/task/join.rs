//! Waiting for a task's value, from another task or from outside.

use std::cell::Cell;
use std::fmt;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use super::scheduler::{Scheduler, TaskRef};

/// A task ended without a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[error("the task panicked, or its endpoint was dropped")]
pub struct JoinError;

struct JoinState<T> {
    value: Cell<Option<T>>,
    has_ended: Cell<bool>,
    waker: Cell<Option<Waker>>,
}

/// Wakes whoever awaits a task. The task holds it, so it is dropped however the task ends.
struct EndGuard<T>(Rc<JoinState<T>>);

impl<T> Drop for EndGuard<T> {
    fn drop(&mut self) {
        self.0.has_ended.set(true);
        if let Some(waker) = self.0.waker.take() {
            waker.wake();
        }
    }
}

/// Awaits the value of a task. Made by [`Executor::spawn`](super::Executor::spawn).
pub struct JoinHandle<T>(Rc<JoinState<T>>);

pub(super) fn spawn<F: Future + 'static>(on: &Scheduler, future: F) -> JoinHandle<F::Output> {
    let state = Rc::new(JoinState {
        value: Cell::new(None),
        has_ended: Cell::new(false),
        waker: Cell::new(None),
    });
    let guard = EndGuard(state.clone());
    on.detach(async move {
        let value = future.await;
        guard.0.value.set(Some(value));
        drop(guard);
    });
    JoinHandle(state)
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if self.0.has_ended.get() {
            return Poll::Ready(self.0.value.take().ok_or(JoinError));
        }
        self.0.waker.set(Some(cx.waker().clone()));
        Poll::Pending
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").finish_non_exhaustive()
    }
}

/// Takes a task that borrows from the stack out of its scheduler, unless it has ended.
struct Scope<'a> {
    scheduler: &'a Scheduler,
    task: Option<TaskRef>,
    has_ended: &'a Cell<bool>,
}

impl Drop for Scope<'_> {
    fn drop(&mut self) {
        if let Some(task) = self.task.filter(|_| !self.has_ended.get())
            && self.scheduler.task(task).storage.clear()
        {
            self.scheduler.vacate(task);
        }
    }
}

impl Scheduler {
    /// Runs `future` as a task, and calls `turn` to poll the endpoint until it ends.
    pub(crate) fn block_on<F: Future>(&self, future: F, mut turn: impl FnMut()) -> F::Output {
        let (outcome, has_ended) = (Cell::new(None), Cell::new(false));
        let mut future = pin!(future);
        let main = pin!(poll_fn(|cx| {
            outcome.set(Some(
                match catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(cx))) {
                    Ok(Poll::Pending) => return Poll::Pending,
                    Ok(Poll::Ready(value)) => Ok(value),
                    Err(panic) => Err(panic),
                },
            ));
            has_ended.set(true);
            Poll::Ready(())
        }));
        let main: Pin<&mut dyn Future<Output = ()>> = main;
        // SAFETY: only lifetimes change. The task that holds the reference has either ended or is
        // dropped by `_scope` before `main` is, on return and on unwinding alike.
        let main: Pin<&'static mut dyn Future<Output = ()>> = unsafe { std::mem::transmute(main) };
        let _scope = Scope {
            scheduler: self,
            task: self.start(main),
            has_ended: &has_ended,
        };
        loop {
            turn();
            if let Some(outcome) = outcome.take() {
                return outcome.unwrap_or_else(|panic| resume_unwind(panic));
            }
        }
    }
}
