//! Calls made on the endpoint's own thread, whose completion cells need no atomic operation.

use std::any::Any;
use std::cell::Cell;
use std::rc::Rc;
use std::task::Waker;
use std::time::Duration;

use erpc_net_core::{CallId, Clock, Context, MsgBuf, Payload};

use super::Executor;
use super::scheduler::{Scheduler, TaskRef};
use crate::call::{Completion, Failed, GONE, Limit, Stage, Target, fill, start};

/// Serves one call after another. Of caller and continuation, the last to be done recycles it.
pub(crate) struct CallCell {
    /// Its error is a [`Failed`] of whichever payload type the call has.
    pub(crate) completion: Completion<Box<dyn Any>>,
    /// The task to resume, in place of a waker, if the future was polled with that task's own.
    task: Cell<Option<TaskRef>>,
    /// The latest call to use this cell. Cancelling one that has ended does nothing.
    id: Cell<Option<CallId>>,
    scheduler: Rc<Scheduler>,
    next_spare: Cell<Option<Rc<CallCell>>>,
}

/// The cells that no call is using, as a linked list.
#[derive(Default)]
pub(super) struct SpareCells(Cell<Option<Rc<CallCell>>>);

impl SpareCells {
    #[inline(always)]
    fn pop(&self) -> Option<Rc<CallCell>> {
        let cell = self.0.take()?;
        fill(&self.0, cell.next_spare.take());
        Some(cell)
    }

    /// Drops the cells one by one, since dropping a long list would overflow the stack.
    pub(super) fn clear(&self) {
        while self.pop().is_some() {}
    }
}

impl Scheduler {
    /// A cell for a new call, whose end wakes nobody yet.
    pub(crate) fn cell(self: &Rc<Self>, stage: Stage) -> Rc<CallCell> {
        let cell = self.cells.pop().unwrap_or_else(|| {
            Rc::new(CallCell {
                completion: Completion::new(None),
                task: Cell::new(None),
                id: Cell::new(None),
                scheduler: self.clone(),
                next_spare: Cell::new(None),
            })
        });
        cell.reuse(stage, None);
        cell
    }

    /// Keeps a cell for another call. A closed scheduler keeps none, since each refers back to it.
    #[inline(always)]
    pub(crate) fn recycle(&self, cell: Rc<CallCell>) {
        if !self.is_closed() {
            fill(&cell.next_spare, self.cells.0.take());
            fill(&self.cells.0, Some(cell));
        }
    }

    /// Starts a future's call: at once in one of this scheduler's tasks, and else at the next poll.
    #[inline(always)]
    pub(super) fn call_from_future<P: Payload>(
        self: &Rc<Self>,
        target: Target,
        limit: &Option<Limit>,
        request: P,
        waker: &Waker,
    ) -> Rc<CallCell> {
        // Only the commonest case is inlined where a call is awaited.
        if limit.is_none()
            && let Some(task) = self.owner_of(waker)
            && let Some(mut cx) = self.borrow()
            && let Some(cell) = self.cells.pop()
        {
            cell.reuse(Stage::Started, Some(task));
            cell.start(&mut cx, target, None, request);
            return cell;
        }
        std::hint::cold_path();
        self.start_or_queue(target, limit, request, waker)
    }

    #[inline(never)]
    fn start_or_queue<P: Payload>(
        self: &Rc<Self>,
        target: Target,
        limit: &Option<Limit>,
        request: P,
        waker: &Waker,
    ) -> Rc<CallCell> {
        let (cell, limit) = (self.cell(Stage::Queued), limit.unwrap_or_default());
        cell.wake_at_end(waker);
        if let Some(mut cx) = self.borrow() {
            cell.completion.start();
            cell.start(&mut cx, target, limit.left(&self.clock), request);
            return cell;
        }
        let deadline = limit.end(&self.clock);
        let mut queued = QueuedCall(cell.clone(), Some(request));
        self.detach(async move {
            let QueuedCall(cell, request) = &mut queued;
            if let Some(mut cx) = cell.scheduler.borrow()
                && let Some(request) = request.take_if(|_| cell.completion.start())
            {
                let left = deadline.map(|end| end - cell.scheduler.clock.now());
                cell.start(&mut cx, target, left, request);
            }
        });
        cell
    }
}

impl CallCell {
    #[inline(always)]
    fn reuse(&self, stage: Stage, task: Option<TaskRef>) {
        self.completion.reuse(stage);
        self.task.set(task);
    }

    /// Starts the call that this cell was taken for.
    #[inline(always)]
    pub(crate) fn start<P: Payload>(
        self: &Rc<Self>,
        cx: &mut Context,
        target: Target,
        timeout: Option<Duration>,
        request: P,
    ) {
        let this = self.clone();
        let started = start(
            cx,
            target,
            timeout,
            request,
            #[inline(always)]
            move |cx, outcome| match (outcome, this.task.get()) {
                (Ok(response), Some(task)) => {
                    // Giving up clears `task`, so the call is still awaited.
                    this.completion.end(Ok(response));
                    this.scheduler.resume(cx, task);
                }
                (outcome, _) => this.end(outcome),
            },
        );
        match started {
            Ok(id) => self.id.set(Some(id)),
            Err(failed) => self.clone().end(Err(failed)),
        }
    }

    /// Ends the call through a waker. Even one that is refused at once ends this way, so that a
    /// task which retries in a loop still lets the endpoint be polled.
    #[inline(never)]
    fn end<P: Payload>(self: Rc<Self>, outcome: Result<MsgBuf, Failed<P>>) {
        // Tested first, so that the error of a cancelled call is not boxed for nobody.
        if !self.completion.is_awaited() {
            return self.scheduler.clone().recycle(self);
        }
        self.completion
            .end(outcome.map_err(|failed| Box::new(failed) as _));
        match (self.task.get(), self.completion.replace_waker(None)) {
            (Some(task), _) => self.scheduler.wake(task),
            (None, waker) => waker.into_iter().for_each(Waker::wake),
        }
    }

    /// Makes the end of the call wake `waker`, or resume its task directly.
    pub(super) fn wake_at_end(&self, waker: &Waker) {
        let task = self.scheduler.owner_of(waker);
        self.task.set(task);
        self.completion
            .replace_waker(task.is_none().then(|| waker.clone()));
    }

    /// Cancels the call of a future that is being dropped.
    pub(super) fn abandon(self: Rc<Self>) {
        let (completion, executor) = (&self.completion, Executor(self.scheduler.clone()));
        let _unwanted = (completion.take(), completion.replace_waker(None));
        self.task.set(None);
        match (completion.abandon(), self.id.get()) {
            (Stage::Ended, _) => executor.0.recycle(self),
            (Stage::Started, Some(id)) => {
                let cancel = move || executor.with(|cx| cx.cancel(id));
                if cancel().is_none() {
                    self.scheduler.detach(async move { _ = cancel() });
                }
            }
            _ => {}
        }
    }
}

/// Ends a call that never starts, because its future or its endpoint was dropped first.
struct QueuedCall<P: Payload>(Rc<CallCell>, Option<P>);

impl<P: Payload> Drop for QueuedCall<P> {
    fn drop(&mut self) {
        if let Some(request) = self.1.take() {
            self.0.clone().end(Err(Failed::unsent(GONE, request)));
        }
    }
}
