//! Timers for tasks.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use erpc_net_core::Instant;

use super::Scheduler;

const NEVER: Instant = Instant::from_nanos(u64::MAX);

/// Names a timer: a place in `Table::wakers`, and which use of that place.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// First, so that timers for the same time fire in the order that they were set.
    serial: u64,
    index: usize,
}

/// A heap over a slab: unlike a tree, it stops allocating once it has grown.
#[derive(Default)]
struct Table {
    /// Cancelled timers stay here until they are due, or outnumber the rest.
    due: BinaryHeap<Reverse<(Instant, Key)>>,
    wakers: Vec<Option<(u64, Waker)>>,
    free: Vec<usize>,
    serial: u64,
}

impl Table {
    fn remove(&mut self, key: Key) -> Option<Waker> {
        let (_, waker) = self.wakers[key.index].take_if(|timer| timer.0 == key.serial)?;
        self.free.push(key.index);
        Some(waker)
    }

    fn sweep(&mut self) {
        if self.due.len() > 2 * (self.wakers.len() - self.free.len()) + 64 {
            self.due.retain(|Reverse((_, key))| {
                matches!(self.wakers[key.index], Some((serial, _)) if serial == key.serial)
            });
        }
    }
}

pub(crate) struct Timers {
    next: Cell<Instant>,
    /// Never borrowed while a waker is woken or dropped, which may run any code.
    table: RefCell<Table>,
}

impl Timers {
    pub(super) fn new() -> Self {
        Self {
            next: Cell::new(NEVER),
            table: RefCell::default(),
        }
    }

    /// No timer is due before this.
    #[inline]
    pub(crate) fn next(&self) -> Instant {
        self.next.get()
    }

    fn set(&self, time: Instant, waker: Waker) -> Key {
        let table = &mut *self.table.borrow_mut();
        table.sweep();
        let index = table.free.pop().unwrap_or(table.wakers.len());
        if index == table.wakers.len() {
            table.wakers.push(None);
        }
        table.serial += 1;
        let serial = table.serial;
        table.wakers[index] = Some((serial, waker));
        table.due.push(Reverse((time, Key { serial, index })));
        self.next.set(self.next.get().min(time));
        Key { serial, index }
    }

    /// The timer's waker, if it has not fired.
    fn cancel(&self, key: Key) -> Option<Waker> {
        self.table.borrow_mut().remove(key)
    }

    /// Fires the timers that are due by `now`, or with `None` all of them.
    #[cold]
    pub(crate) fn fire(&self, now: Option<Instant>) {
        loop {
            let first = self.table.borrow().due.peek().map(|first| first.0);
            self.next.set(first.map_or(NEVER, |(time, _)| time));
            let Some((_, key)) = first.filter(|(time, _)| *time <= now.unwrap_or(NEVER)) else {
                return;
            };
            self.table.borrow_mut().due.pop();
            if let Some(waker) = self.cancel(key) {
                waker.wake();
            }
        }
    }
}

/// Waits for a time on an endpoint's clock. Made by [`Executor::sleep`](super::Executor::sleep).
///
/// It always lets the endpoint be polled at least once, so a sleep of zero is a yield. It ends
/// early if the endpoint is dropped.
#[must_use = "a sleep does nothing unless it is awaited"]
pub struct Sleep<'a> {
    scheduler: &'a Scheduler,
    time: Instant,
    key: Option<Key>,
}

impl<'a> Sleep<'a> {
    pub(super) fn new(scheduler: &'a Scheduler, time: Instant) -> Self {
        Self {
            scheduler,
            time,
            key: None,
        }
    }
}

impl Future for Sleep<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let timers = &self.scheduler.timers;
        let has_fired = self.key.is_some_and(|key| timers.cancel(key).is_none());
        if has_fired || self.scheduler.is_closed() {
            return Poll::Ready(());
        }
        self.key = Some(timers.set(self.time, cx.waker().clone()));
        self.scheduler.reschedule_sleep();
        Poll::Pending
    }
}

impl Drop for Sleep<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.scheduler.timers.cancel(key);
        }
    }
}

impl fmt::Debug for Sleep<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sleep").field(&self.time).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cancelled_timers_do_not_pile_up() {
        let timers = Timers::new();
        let kept = timers.set(Instant::from_nanos(5), Waker::noop().clone());
        for _ in 0..10_000 {
            timers.cancel(timers.set(NEVER, Waker::noop().clone()));
        }
        assert!(timers.table.borrow().due.len() < 100);
        timers.fire(Some(Instant::from_nanos(5)));
        assert!(timers.cancel(kept).is_none(), "the kept timer fired");
    }
}
