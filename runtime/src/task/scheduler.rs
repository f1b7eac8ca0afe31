//! The tasks of one endpoint, and the two ways in which they come to be polled.
//!
//! A task that awaits a call is resumed straight from that call's continuation, with no queue and
//! no atomic operation, so its next call leaves in the same batch as a callback's would. Anything
//! else goes through the task's `Waker`, which queues it and rings the endpoint's alarm. An
//! endpoint looks at that alarm anyway, so one without tasks pays nothing for them.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem;
use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{self, Poll, Wake, Waker};
use std::time::Duration;

use erpc_net_core::{Clock, Context, Error, MsgBuf, Responder};

use super::cell::SpareCells;
use super::handler::Handlers;
use super::storage::Storage;
use super::timer::Timers;
use crate::TscClock;
use crate::wake::{Alarm, lock};

/// A handler that runs for this long at a time holds up the endpoint.
const SLOW_HANDLER: Duration = Duration::from_micros(100);

/// The part of a scheduler that wakers reach.
struct WakeQueue {
    /// Holds each task at most once.
    tasks: Mutex<VecDeque<usize>>,
    alarm: Arc<Alarm>,
}

/// A task's waker. If it outlives its future, it only causes a needless poll of the task's next.
struct TaskWaker {
    index: usize,
    queued: AtomicBool,
    woken: Arc<WakeQueue>,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.queued.swap(true, Ordering::AcqRel) {
            lock(&self.woken.tasks).push_back(self.index);
            self.woken.alarm.ring();
        }
    }
}

/// Runs one future after another.
pub(super) struct Task {
    pub(super) storage: Storage,
    /// Set while the future is a handler that did not answer at once.
    pub(super) responder: Cell<Option<Responder>>,
    waker: Waker,
    wake_state: Arc<TaskWaker>,
    next_vacant: Cell<Option<TaskRef>>,
}

impl Task {
    fn is_handler(&self) -> bool {
        let responder = self.responder.take();
        let is_handler = responder.is_some();
        self.responder.set(responder);
        is_handler
    }
}

/// Points at a task, for use with the scheduler that made it and no other. A checked index in its
/// place costs every call about 45 instructions.
#[derive(Clone, Copy)]
pub(super) struct TaskRef(NonNull<Task>);

pub(crate) struct Scheduler {
    /// The endpoint, while a task runs and has not borrowed it.
    lent: Cell<Option<NonNull<Context>>>,
    running: Cell<Option<TaskRef>>,
    vacant: Cell<Option<TaskRef>>,
    /// Only ever grows, so that a `TaskRef` stays valid.
    tasks: RefCell<Vec<Rc<Task>>>,
    woken: Arc<WakeQueue>,
    /// Tasks that have been taken from `woken` and not yet polled. The two lists are swapped, so that
    /// neither is allocated again.
    taken: Cell<VecDeque<usize>>,
    closed: Cell<bool>,
    pub(super) handlers: Handlers,
    pub(super) cells: SpareCells,
    pub(crate) timers: Timers,
    pub(super) clock: TscClock,
}

impl Scheduler {
    pub(crate) fn new(alarm: Arc<Alarm>, max_handlers: usize) -> Rc<Self> {
        Rc::new(Self {
            lent: Cell::new(None),
            running: Cell::new(None),
            vacant: Cell::new(None),
            tasks: RefCell::default(),
            woken: Arc::new(WakeQueue {
                tasks: Mutex::default(),
                alarm,
            }),
            taken: Cell::default(),
            closed: Cell::new(false),
            handlers: Handlers::new(max_handlers),
            cells: SpareCells::default(),
            timers: Timers::new(),
            clock: TscClock::new(),
        })
    }

    #[inline]
    pub(super) fn task(&self, task: TaskRef) -> &Task {
        // SAFETY: this module's callers keep a `TaskRef` with the scheduler that made it, whose
        // `tasks` hold the task for as long as `self` lives.
        unsafe { task.0.as_ref() }
    }

    /// Gives `future` a task, and does not poll it.
    #[inline]
    pub(super) fn occupy(&self, future: impl Future<Output = ()> + 'static) -> TaskRef {
        let task = self.vacant.get().unwrap_or_else(|| self.grow());
        self.vacant.set(self.task(task).next_vacant.take());
        self.task(task).storage.put(future);
        task
    }

    #[cold]
    fn grow(&self) -> TaskRef {
        let mut tasks = self.tasks.borrow_mut();
        let wake_state = Arc::new(TaskWaker {
            index: tasks.len(),
            queued: AtomicBool::new(false),
            woken: self.woken.clone(),
        });
        let task = tasks.push_mut(Rc::new(Task {
            storage: Storage::new(),
            responder: Cell::new(None),
            waker: wake_state.clone().into(),
            wake_state,
            next_vacant: Cell::new(None),
        }));
        TaskRef(NonNull::from(&**task))
    }

    #[inline]
    pub(super) fn vacate(&self, task: TaskRef) {
        let next = self.vacant.replace(Some(task));
        self.task(task).next_vacant.set(next);
    }

    /// Runs `future` from the next poll on, or drops it if the endpoint is gone.
    pub(crate) fn detach(&self, future: impl Future<Output = ()> + 'static) {
        self.start(future);
    }

    pub(super) fn start(&self, future: impl Future<Output = ()> + 'static) -> Option<TaskRef> {
        if self.closed.get() {
            return None;
        }
        let task = self.occupy(future);
        self.wake(task);
        Some(task)
    }

    pub(super) fn wake(&self, task: TaskRef) {
        self.task(task).waker.wake_by_ref();
    }

    /// Polls a task with the endpoint lent to it, and vacates it if it ends.
    #[inline(always)]
    pub(super) fn poll(&self, cx: &mut Context, task: TaskRef) -> Poll<()> {
        self.lent.set(Some(NonNull::from(cx)));
        self.running.set(Some(task));
        let Task { storage, waker, .. } = self.task(task);
        // This catches panics, so the loan always ends here.
        let polled = storage.poll(&mut task::Context::from_waker(waker));
        self.lent.set(None);
        self.running.set(None);
        if polled.is_ready() {
            self.vacate(task);
        }
        polled
    }

    /// Polls a task, and answers its caller if it is a handler that ends.
    #[inline(always)]
    pub(super) fn resume(&self, cx: &mut Context, task: TaskRef) {
        if self.poll(cx, task).is_ready() {
            self.answer_late(cx, task);
        }
    }

    /// Polls the tasks that were woken before this began. Others wait for the next round.
    ///
    /// After a handler that has held up the thread, the rest wait for the next poll. Its answer can
    /// then leave, and the endpoint learns how long it took.
    pub(crate) fn run_woken(&self, cx: &mut Context) {
        let mut woken = self.taken.take();
        if woken.is_empty() {
            mem::swap(&mut woken, &mut lock(&self.woken.tasks));
        } else {
            woken.append(&mut lock(&self.woken.tasks));
        }
        while let Some(index) = woken.pop_front() {
            let task = TaskRef(NonNull::from(&*self.tasks.borrow()[index]));
            // A swap and not a store: a waker that found the task already queued did not lock the
            // list, and the task must still see what was written before that wake.
            self.task(task)
                .wake_state
                .queued
                .swap(false, Ordering::AcqRel);
            let started = self.task(task).is_handler().then(|| self.clock.now());
            self.resume(cx, task);
            if started.is_some_and(|started| self.clock.now() > started + SLOW_HANDLER) {
                self.woken.alarm.ring();
                break;
            }
        }
        self.taken.set(woken);
    }

    /// The running task, if `waker` is its own and not that of a combinator or another executor.
    #[inline]
    pub(super) fn owner_of(&self, waker: &Waker) -> Option<TaskRef> {
        let task = self.running.get()?;
        if !ptr::eq(&self.task(task).waker, waker) {
            std::hint::cold_path();
            return None;
        }
        Some(task)
    }

    /// The endpoint, if a task is running and has not borrowed it already.
    #[inline]
    pub(super) fn borrow(&self) -> Option<Loan<'_>> {
        self.lent.take().map(|cx| Loan { cx, from: self })
    }

    #[inline]
    pub(super) fn alloc(&self, len: usize) -> Result<MsgBuf, Error> {
        match self.borrow() {
            Some(mut cx) => cx.alloc(len),
            None => MsgBuf::zeroed(len),
        }
    }

    /// Wakes a sleeping endpoint, so that it takes a new timer into account.
    pub(super) fn reschedule_sleep(&self) {
        if self.running.get().is_none() {
            self.woken.alarm.ring();
        }
    }

    #[inline]
    pub(super) fn is_closed(&self) -> bool {
        self.closed.get()
    }

    /// Drops every task and spare cell, which also breaks their cycles of references to this scheduler.
    pub(crate) fn close(&self) {
        self.closed.set(true);
        for task in self.tasks.borrow().iter() {
            task.storage.clear();
            task.responder.take();
        }
        self.handlers.clear();
        self.timers.fire(None);
        self.cells.clear();
    }
}

/// The endpoint, borrowed by a task. It is never held across an await.
pub(super) struct Loan<'a> {
    cx: NonNull<Context>,
    from: &'a Scheduler,
}

impl Deref for Loan<'_> {
    type Target = Context;

    #[inline]
    fn deref(&self) -> &Context {
        // SAFETY: as in `deref_mut`.
        unsafe { self.cx.as_ref() }
    }
}

impl DerefMut for Loan<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Context {
        // SAFETY: `Scheduler::poll` gave up its unique reference until the task's poll returns,
        // which this loan does not outlast, and the pointer was taken so that there is one loan.
        unsafe { self.cx.as_mut() }
    }
}

impl Drop for Loan<'_> {
    #[inline]
    fn drop(&mut self) {
        self.from.lent.set(Some(self.cx));
    }
}
