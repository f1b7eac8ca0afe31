//! The queue between a nexus's endpoints and its workers.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use erpc_net_core::overload::{Next, RequestQueue};
use erpc_net_core::{Clock, Fault, MsgBuf, Reply, Responder};

use crate::TscClock;
use crate::wake::lock;

pub(super) type Handler = Arc<dyn Fn(MsgBuf, Responder) + Send + Sync>;

struct Job {
    handler: Handler,
    request: MsgBuf,
    responder: Responder,
    /// A classic client would take a refusal for an empty response.
    may_refuse: bool,
}

fn is_awaited(job: &Job) -> bool {
    job.responder.is_offered()
}

struct State {
    jobs: RequestQueue<Job>,
    /// Workers that are not running a handler.
    idle: usize,
    /// Those of them that wait on the condition variable.
    asleep: usize,
    is_closed: bool,
}

pub(super) struct Queue {
    state: Mutex<State>,
    job_added: Condvar,
    /// Whether there is a job, or the queue is closed. Spinning workers watch this, so that they leave the lock alone.
    has_news: AtomicBool,
    capacity: usize,
    clock: TscClock,
}

impl Queue {
    pub(super) fn new(workers: usize, capacity: usize) -> Self {
        Self {
            state: Mutex::new(State {
                jobs: RequestQueue::new(workers, 0),
                idle: workers,
                asleep: 0,
                is_closed: false,
            }),
            job_added: Condvar::new(),
            has_news: AtomicBool::new(false),
            capacity,
            clock: TscClock::new(),
        }
    }

    /// Queues a request for the handler with this `number`, or refuses it.
    pub(super) fn push(
        &self,
        (number, handler): (usize, &Handler),
        request: MsgBuf,
        mut reply: Reply<'_>,
    ) {
        let (now, may_refuse, mut arrival) = (
            reply.context().now(),
            reply.can_refuse(),
            reply.arrival(number),
        );
        let mut state = lock(&self.state);
        arrival.may_shed &= state.jobs.len() >= state.idle;
        let shed_at = state.jobs.judge(now, &arrival, is_awaited);
        let is_full = |state: &State| may_refuse && state.jobs.len() >= self.capacity;
        if shed_at.is_some()
            && is_full(&state)
            && let Some(displaced) = state
                .jobs
                .make_room(arrival.session, is_awaited, |job| job.may_refuse)
        {
            displaced.responder.refuse(Fault::Busy);
        }
        let Some(shed_at) = shed_at.filter(|_| !is_full(&state)) else {
            drop(state);
            reply.context().free(request);
            return reply.refuse(Fault::Busy);
        };
        let job = Job {
            handler: handler.clone(),
            request,
            responder: reply.hand_off(shed_at),
            may_refuse,
        };
        state.jobs.push(now, arrival, job);
        self.has_news.store(true, Ordering::Relaxed);
        let needs_waking = state.asleep != 0 && state.jobs.len() > state.idle - state.asleep;
        drop(state);
        if needs_waking {
            self.job_added.notify_one();
        }
    }

    /// Has the workers end once they have emptied the queue.
    pub(super) fn close(&self) {
        lock(&self.state).is_closed = true;
        self.has_news.store(true, Ordering::Relaxed);
        self.job_added.notify_all();
    }

    /// A worker's whole life.
    pub(super) fn work(&self, spin: Duration) {
        let mut state = lock(&self.state);
        loop {
            let next = state.jobs.pop(self.clock.now(), is_awaited);
            self.has_news
                .store(!state.jobs.is_empty() || state.is_closed, Ordering::Relaxed);
            state = match next {
                Some(Next::Run(job, turn)) if job.responder.claim() => {
                    state.idle -= 1;
                    drop(state);
                    // Unwinding drops the responder, which tells the caller.
                    let _ = catch_unwind(AssertUnwindSafe(move || {
                        let Job {
                            handler,
                            request,
                            responder,
                            ..
                        } = job;
                        handler(request, responder);
                    }));
                    let mut state = lock(&self.state);
                    state.idle += 1;
                    state.jobs.finish(self.clock.now(), turn);
                    state
                }
                Some(Next::Run(job, _) | Next::Shed(job)) => {
                    drop(state);
                    // The job may hold the last of its handler, whose drop is user code.
                    let _ = catch_unwind(AssertUnwindSafe(move || {
                        let job = job;
                        job.responder.refuse(Fault::Busy)
                    }));
                    lock(&self.state)
                }
                None if state.is_closed => return,
                None => self.wait(state, spin),
            };
        }
    }

    fn wait<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        spin: Duration,
    ) -> MutexGuard<'a, State> {
        if !spin.is_zero() {
            drop(state);
            let end = self.clock.now() + spin;
            while !self.has_news.load(Ordering::Relaxed) && self.clock.now() < end {
                std::hint::spin_loop();
            }
            state = lock(&self.state);
            if self.clock.now() < end || !state.jobs.is_empty() || state.is_closed {
                return state;
            }
        }
        state.asleep += 1;
        state = self
            .job_added
            .wait(state)
            .unwrap_or_else(PoisonError::into_inner);
        state.asleep -= 1;
        state
    }
}
