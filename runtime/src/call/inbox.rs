//! The queue through which other threads give an endpoint jobs and calls.
//!
//! One lock guards the queue, the calls' cells and the clients' quotas. A caller takes it once to
//! submit a call and once for the outcome; the endpoint takes it once for each batch of either.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::{fmt, mem};

use erpc_net_core::{Context, Error, Instant, MsgBuf};
use slab::Slab;

use super::{Completion, Failed, GONE, Request, Stage, Target};
use crate::wake::{Alarm, lock};

type Job = Box<dyn FnOnce(&mut Context) + Send>;
pub(crate) type Outcome = Result<MsgBuf, Box<Failed<Request>>>;

/// A call that the endpoint has yet to take.
pub(crate) struct Submission {
    pub(crate) target: Target,
    /// Only a deadline that the user stated.
    pub(crate) deadline: Option<Instant>,
    pub(crate) request: Request,
}

impl Submission {
    #[cold]
    fn refuse(self, error: Error) -> Outcome {
        Err(Box::new(Failed::unsent(error, self.request)))
    }
}

/// An item of the queue. A call is named by the key of its entry. That key may be reused before a
/// `Cancel` is carried out, but the new call's `Start` then lies behind it.
pub(super) enum Order {
    Run(Job),
    Start(usize, Submission),
    Cancel(usize),
    /// In place of the start of a call whose caller gave up first.
    Skip,
}

struct Entry {
    completion: Completion<Box<Failed<Request>>>,
    /// The quota that the call counts against. With none, it counts as a job while it is queued.
    quota: Option<usize>,
    /// The call's place in its quota's `waiting`, if it ever had to wait. Tickets start at 1.
    ticket: u64,
}

/// Bounds the calls of one client that are queued or started.
#[derive(Default)]
struct Quota {
    limit: usize,
    used: usize,
    /// The calls beyond the limit, in the order of their arrival.
    waiting: BTreeMap<u64, (usize, Submission)>,
    /// The client has gone, and the quota goes with its last call.
    is_closed: bool,
}

#[derive(Default)]
struct State {
    orders: VecDeque<Order>,
    entries: Slab<Entry>,
    quotas: Slab<Quota>,
    /// How many orders count against `handle_queue`.
    jobs: usize,
    last_ticket: u64,
    is_closed: bool,
}

pub(crate) struct Inbox {
    state: Mutex<State>,
    max_jobs: usize,
    alarm: Arc<Alarm>,
}

impl Inbox {
    pub(crate) fn new(alarm: Arc<Alarm>, max_jobs: usize) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::default(),
            max_jobs,
            alarm,
        })
    }

    /// Runs `change` under the lock. Only the first order of a batch wakes the endpoint.
    #[inline]
    fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = lock(&self.state);
        let was_empty = state.orders.is_empty();
        let value = change(&mut state);
        if was_empty && !state.orders.is_empty() {
            drop(state);
            self.alarm.ring();
        }
        value
    }

    pub(crate) fn post(&self, job: Job) -> Result<(), Error> {
        // A refused job is dropped after the lock, since dropping it may post another.
        let mut job = Some(job);
        self.update(|state| {
            state.count_job(self.max_jobs)?;
            state.orders.extend(job.take().map(Order::Run));
            Ok(())
        })
    }

    /// Queues a call. Returns its key, and whether it is held up: it either waits for room in its
    /// quota, or has been refused. A refusal wakes nobody, so the caller must then `poll`.
    #[inline]
    pub(crate) fn submit(
        &self,
        call: Submission,
        quota: Option<usize>,
        waker: Waker,
    ) -> (usize, bool) {
        self.update(|state| {
            let key = state.entries.insert(Entry {
                completion: Completion::new(Some(waker)),
                quota,
                ticket: 0,
            });
            let has_room = match quota {
                Some(quota) if !state.is_closed => Ok(state.quotas[quota].try_use()),
                _ => state.count_job(self.max_jobs).map(|()| true),
            };
            match has_room {
                Ok(true) => state.orders.push_back(Order::Start(key, call)),
                Ok(false) => state.start_waiting(key, call),
                Err(error) => state.entries[key].completion.end(call.refuse(error)),
            }
            (key, !matches!(has_room, Ok(true)))
        })
    }

    /// The outcome of a call that has ended, which frees its key. If it has not, its end will wake
    /// `waker`.
    #[inline]
    pub(crate) fn poll(&self, key: usize, waker: &Waker) -> Option<Outcome> {
        let mut state = lock(&self.state);
        let completion = &state.entries[key].completion;
        let outcome = completion.take();
        let mut old = completion.replace_waker(None);
        if outcome.is_some() {
            // It has just been emptied, so there is nothing to drop.
            mem::forget(state.entries.remove(key));
        } else {
            let same = old.take_if(|old| old.will_wake(waker));
            completion.replace_waker(same.or_else(|| Some(waker.clone())));
        }
        drop(state);
        outcome
    }

    /// Withdraws or cancels a call, and frees its key. Returns how far the call had come, and its
    /// outcome if it had ended.
    pub(crate) fn abandon(&self, key: usize) -> (Stage, Option<Outcome>) {
        let (stage, outcome, _waker) = self.update(|state| {
            let completion = &state.entries[key].completion;
            let (stage, outcome) = (completion.abandon(), completion.take());
            let waker = completion.replace_waker(None);
            if stage == Stage::Started {
                state.orders.push_back(Order::Cancel(key));
            } else if stage == Stage::Ended || state.stop_waiting(key).is_some() {
                state.entries.remove(key);
            }
            (stage, outcome, waker)
        });
        (stage, outcome)
    }

    /// Cancels a call whose caller still wants the outcome, for the request in it. One that was
    /// waiting for room ends at once and wakes nobody, so the caller must then `poll`.
    pub(crate) fn cancel(&self, key: usize) {
        self.update(|state| match state.stop_waiting(key) {
            Some(call) => (state.entries[key].completion).end(call.refuse(Error::Cancelled)),
            None => state.orders.push_back(Order::Cancel(key)),
        });
    }

    /// Makes a quota of `limit` calls, and returns its key.
    pub(crate) fn open_quota(&self, limit: usize) -> usize {
        lock(&self.state).quotas.insert(Quota {
            limit,
            ..Quota::default()
        })
    }

    /// Gives up a quota, and queues its client's last job even if the queue is full.
    pub(crate) fn close_quota(&self, quota: usize, job: Job) {
        self.update(|state| {
            state.quotas[quota].is_closed = true;
            if state.quotas[quota].used == 0 {
                state.quotas.remove(quota);
            }
            if state.count_job(usize::MAX).is_ok() {
                state.orders.push_back(Order::Run(job));
            }
        });
    }

    /// Moves the queue to `taken` if that is empty, and commits the endpoint to the first orders
    /// there: up to `most`, and none behind a job, which may take long. Returns how many, and
    /// whether there are more.
    pub(super) fn take(&self, taken: &mut VecDeque<Order>, most: usize) -> (usize, bool) {
        let (state, mut count) = (&mut *lock(&self.state), 0);
        if taken.is_empty() {
            mem::swap(taken, &mut state.orders);
        }
        for order in taken.iter_mut().take(most) {
            count += 1;
            if let Order::Start(key, _) = *order {
                let entry = &state.entries[key];
                state.jobs -= usize::from(entry.quota.is_none());
                if !entry.completion.start() {
                    state.release_room(key);
                    state.entries.remove(key);
                    *order = Order::Skip;
                }
            } else if let Order::Run(_) = order {
                state.jobs -= 1;
                break;
            }
        }
        (count, count < taken.len() || !state.orders.is_empty())
    }

    /// Stores the outcomes of calls that had started, and adds whom to wake to `wakers`.
    pub(super) fn end(&self, ended: &mut Vec<(usize, Outcome)>, wakers: &mut Vec<Waker>) {
        self.update(|state| {
            for (key, outcome) in ended.drain(..) {
                state.release_room(key);
                state.end(key, outcome, wakers);
            }
        });
    }

    /// Refuses all later orders, and fails every call that has not started. The queued jobs are
    /// left in `taken`, to be dropped after the lock, since dropping one may post another.
    pub(super) fn close(&self, taken: &mut VecDeque<Order>, wakers: &mut Vec<Waker>) {
        let state = &mut *lock(&self.state);
        state.is_closed = true;
        let mut orders = mem::take(taken);
        orders.append(&mut state.orders);
        for (_, quota) in &mut state.quotas {
            let waiting = mem::take(&mut quota.waiting).into_values();
            orders.extend(waiting.map(|(key, call)| Order::Start(key, call)));
        }
        for order in orders {
            match order {
                Order::Start(key, call) => state.end(key, call.refuse(GONE), wakers),
                other => taken.push_back(other),
            }
        }
    }
}

impl Quota {
    #[inline]
    fn try_use(&mut self) -> bool {
        let has_room = self.used < self.limit;
        self.used += usize::from(has_room);
        has_room
    }
}

impl State {
    fn count_job(&mut self, limit: usize) -> Result<(), Error> {
        if self.is_closed {
            return Err(GONE);
        }
        if self.jobs >= limit {
            return Err(Error::HandleQueueFull { limit });
        }
        self.jobs += 1;
        Ok(())
    }

    #[cold]
    fn start_waiting(&mut self, key: usize, call: Submission) {
        let entry = &mut self.entries[key];
        let quota = entry.quota.expect("only a quota makes calls wait");
        self.last_ticket += 1;
        entry.ticket = self.last_ticket;
        self.quotas[quota].waiting.insert(entry.ticket, (key, call));
    }

    /// Takes a call off its quota's waiting list, if it is there.
    fn stop_waiting(&mut self, key: usize) -> Option<Submission> {
        let entry = &self.entries[key];
        let (_, call) = self.quotas[entry.quota?].waiting.remove(&entry.ticket)?;
        Some(call)
    }

    /// Passes the room that a call had in its quota to the call that has waited longest.
    #[inline(always)]
    fn release_room(&mut self, key: usize) {
        let Some(index) = self.entries[key].quota else {
            return;
        };
        let quota = &mut self.quotas[index];
        if !quota.waiting.is_empty() {
            let next = quota.waiting.pop_first();
            return (self.orders).extend(next.map(|(_, (key, call))| Order::Start(key, call)));
        }
        quota.used -= 1;
        if quota.is_closed && quota.used == 0 {
            self.quotas.remove(index);
        }
    }

    #[inline(always)]
    fn end(&mut self, key: usize, outcome: Outcome, wakers: &mut Vec<Waker>) {
        let completion = &self.entries[key].completion;
        // A caller that gives up takes its waker away.
        if let Some(waker) = completion.replace_waker(None) {
            completion.end(outcome);
            wakers.push(waker);
        } else {
            self.entries.remove(key);
        }
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").finish_non_exhaustive()
    }
}
