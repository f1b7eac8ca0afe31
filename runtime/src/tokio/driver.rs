//! The two places where a tokio program can poll an endpoint.

use std::convert::Infallible;
use std::future::poll_fn;
use std::os::fd::RawFd;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;
use std::time::Duration;
use std::{io, thread};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::oneshot;

use super::relay::Relay;
use crate::wake::Alarm;
use crate::{Handle, Rpc};

/// Tokio's timers round up to this, so a shorter wait is spent polling.
const TIMER_STEP: Duration = Duration::from_millis(1);

/// Polls `rpc` on this thread, and lets tokio's other tasks run between polls.
///
/// The future is not `Send`: run it in `block_on` (which `#[tokio::main]` is) or on a `LocalSet`.
/// Once the endpoint has been idle for its [`spin`](crate::RpcBuilder::spin), it waits in tokio's
/// reactor. It ends only if that fails, or if there is no runtime. Drop it to stop polling; the
/// endpoint stays usable.
pub async fn drive(rpc: &mut Rpc) -> io::Result<Infallible> {
    let alarm = rpc.alarm().clone();
    let mut relay = Relay::new(rpc, runtime()?);
    loop {
        if !relay.poll(Rpc::poll_and_renew_spin) && relay.workers.is_some() {
            yield_to_workers();
        }
        match relay.rpc.plan_sleep(relay.sleep_limit(), TIMER_STEP) {
            Some((fd, timeout)) => sleep(&alarm, fd, timeout - TIMER_STEP).await?,
            None => tokio::task::yield_now().await,
        }
    }
}

fn runtime() -> io::Result<tokio::runtime::Handle> {
    tokio::runtime::Handle::try_current().map_err(io::Error::other)
}

/// Tokio starts a worker for every core, so the one that has the next call or answer to give may
/// be waiting for the core on which an idle endpoint spins.
fn yield_to_workers() {
    thread::yield_now();
}

/// Waits in tokio's reactor. The descriptors are registered only for the wait, since the kernel
/// does extra work for every packet on one that is registered.
async fn sleep(alarm: &Alarm, fd: RawFd, timeout: Duration) -> io::Result<()> {
    // SAFETY: the alarm and the transport own the descriptors, and `drive` borrows their endpoint
    // without using it until the registrations have been dropped.
    let watch = |fd| unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) };
    let watched = [watch(fd)?, watch(alarm.fd())?];
    let mut timer = pin!(tokio::time::sleep(timeout));
    if alarm.begin_sleep() {
        poll_fn(|cx| {
            if watched.iter().any(|fd| fd.poll_read_ready(cx).is_ready()) {
                return Poll::Ready(());
            }
            timer.as_mut().poll(cx)
        })
        .await;
    } else {
        tokio::task::yield_now().await;
    }
    alarm.end_sleep(true);
    Ok(())
}

/// Starts a thread that makes an endpoint with `setup`, and polls it until the result is dropped.
///
/// The thread is inside the current runtime, so handlers can spawn on it and use its timers.
pub async fn spawn(
    setup: impl FnOnce() -> Result<Rpc, Box<dyn std::error::Error + Send + Sync>> + Send + 'static,
) -> io::Result<RpcThread> {
    let runtime = runtime()?;
    let (started, start) = oneshot::channel();
    let thread = thread::Builder::new().name("erpc-endpoint".into());
    thread.spawn(move || {
        let _inside = runtime.enter();
        // Declared before the endpoint, and so dropped after it.
        let (_running, ended) = oneshot::channel();
        let mut rpc = match setup() {
            Ok(rpc) => rpc,
            Err(error) => return drop(started.send(Err(error))),
        };
        let stop = Arc::new(AtomicBool::new(false));
        // If nobody waits for it any more, it is dropped here and stops the loop.
        drop(started.send(Ok(RpcThread {
            handle: rpc.handle(),
            stop: stop.clone(),
            alarm: rpc.alarm().clone(),
            ended: Some(ended),
        })));
        let mut relay = Relay::new(&mut rpc, runtime.clone());
        while !stop.load(Ordering::Relaxed) {
            let limit = relay.sleep_limit();
            if !relay.poll(|rpc| rpc.turn(limit)) {
                yield_to_workers();
            }
        }
    })?;
    let outcome = start.await;
    let outcome = outcome.unwrap_or_else(|_| Err("the endpoint's setup panicked".into()));
    outcome.map_err(|error| error.downcast().map_or_else(io::Error::other, |io| *io))
}

/// An endpoint on a thread of its own. Made by [`spawn`]. Dropping it stops the endpoint.
#[derive(Debug)]
#[must_use = "dropping it stops the endpoint"]
pub struct RpcThread {
    handle: Handle,
    stop: Arc<AtomicBool>,
    alarm: Arc<Alarm>,
    ended: Option<oneshot::Receiver<Infallible>>,
}

impl RpcThread {
    /// The endpoint's handle, to make a [`Client`](super::Client) with.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Stops the endpoint, and waits until it has been dropped and its sessions closed.
    pub async fn shut_down(mut self) {
        let ended = self.ended.take();
        drop(self);
        if let Some(ended) = ended {
            let _ = ended.await;
        }
    }
}

impl Drop for RpcThread {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.alarm.ring();
    }
}
