//! Waking a batch of callers from one of tokio's workers.
//!
//! A task that is woken from outside a multi-threaded runtime goes through the runtime's shared
//! queue and unparks a worker, which often parks again before the next is woken. So the endpoint
//! spawns one task for a batch, and that task wakes the callers into its worker's own queue.

use std::mem;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Duration;

use erpc_net_core::Instant;
use tokio::runtime::{Handle, RuntimeFlavor};

use crate::Rpc;
use crate::wake::lock;

/// Fewer callers than this are woken directly, which is sooner.
const MIN_BATCH: usize = 3;
/// After this long the endpoint wakes a batch itself. Every worker may be blocked, or the runtime
/// shut down, while callers wait on other threads.
const PATIENCE: Duration = Duration::from_millis(1);

/// An endpoint that is being polled for a tokio runtime.
pub(super) struct Relay<'a> {
    pub(super) rpc: &'a mut Rpc,
    /// `None` for a runtime that has no workers.
    pub(super) workers: Option<Handle>,
    /// The callers that a spawned task is about to wake.
    batch: Arc<Mutex<Vec<Waker>>>,
    /// When the patience with the latest such task ends.
    due: Option<Instant>,
}

impl<'a> Relay<'a> {
    pub(super) fn new(rpc: &'a mut Rpc, runtime: Handle) -> Self {
        let has_workers = runtime.runtime_flavor() != RuntimeFlavor::CurrentThread;
        Self {
            rpc,
            workers: has_workers.then_some(runtime),
            batch: Arc::default(),
            due: None,
        }
    }

    /// The longest that the endpoint may sleep.
    pub(super) fn sleep_limit(&self) -> Duration {
        self.due.map_or(Duration::MAX, |_| PATIENCE)
    }

    /// Runs `poll`, and has the callers of the calls that it ends woken.
    pub(super) fn poll(&mut self, poll: impl FnOnce(&mut Rpc) -> bool) -> bool {
        let Some(workers) = &self.workers else {
            return poll(self.rpc);
        };
        self.rpc.dispatcher().hold_wakers();
        let moved = poll(self.rpc);
        let now = self.rpc.now();
        let wakers = self.rpc.dispatcher().release_wakers();
        if wakers.len() < MIN_BATCH {
            wakers.drain(..).for_each(Waker::wake);
        } else {
            let mut batch = lock(&self.batch);
            let needs_task = batch.is_empty();
            batch.append(wakers);
            drop(batch);
            if needs_task {
                let batch = self.batch.clone();
                workers.spawn(async move { wake_all(&batch) });
                self.due = Some(now + PATIENCE);
            }
        }
        if self.due.take_if(|due| *due <= now).is_some() {
            wake_all(&self.batch);
        }
        moved
    }
}

impl Drop for Relay<'_> {
    fn drop(&mut self) {
        // The endpoint still holds some only if a poll has panicked.
        lock(&self.batch).append(self.rpc.dispatcher().release_wakers());
        wake_all(&self.batch);
    }
}

fn wake_all(batch: &Mutex<Vec<Waker>>) {
    let wakers = mem::take(&mut *lock(batch));
    wakers.into_iter().for_each(Waker::wake);
}

#[cfg(test)]
mod tests {
    use std::task::Wake;

    use super::*;
    use crate::Nexus;
    use crate::call::{Request, Submission};

    /// A waker whose clones can be counted. Waking one drops it.
    struct Caller;

    impl Wake for Caller {
        fn wake(self: Arc<Self>) {}
    }

    #[test]
    fn a_batch_is_woken_by_a_task_or_else_by_the_endpoint() {
        let nexus = Nexus::bind("127.0.0.1:0").unwrap();
        let mut rpc = Rpc::builder(&nexus, 0).hugepages(false).build().unwrap();
        let (session, handle) = (rpc.connect(nexus.local_addr(), 0).unwrap(), rpc.handle());
        // Its tasks run only inside `block_on`, so it stands for workers that are blocked.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        for waker in ["task", "patience", "drop"] {
            let mut relay = Relay::new(&mut rpc, runtime.handle().clone());
            relay.workers = Some(runtime.handle().clone());
            let caller = Arc::new(Caller);
            let asleep = || Arc::strong_count(&caller) - 1;
            for _ in 0..MIN_BATCH {
                // The reserved request type is refused, so all end in one poll.
                let call = Submission {
                    target: (session, 255),
                    deadline: None,
                    request: Request::new(""),
                };
                handle.inbox.submit(call, None, caller.clone().into());
            }
            relay.poll(Rpc::poll);
            assert_eq!((asleep(), relay.sleep_limit()), (MIN_BATCH, PATIENCE));
            match waker {
                "task" => runtime.block_on(runtime.spawn(async {})).unwrap(),
                "patience" => {
                    relay.due = Some(relay.rpc.now());
                    relay.poll(Rpc::poll);
                }
                _ => drop(relay),
            }
            assert_eq!(asleep(), 0, "woken by the {waker}");
        }
    }
}
