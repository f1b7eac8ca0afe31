//! The servers, whose handlers take a known time and so have a known capacity.

use std::cell::RefCell;
use std::future::poll_fn;
use std::mem;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, mpsc};
use std::task::Poll;
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use anyhow::Result;
use erpc::{Fault, NexusConfig, Rpc};

use crate::{Point, endpoint, exponential};

pub const WORK: u8 = 1;
/// How many calls the resource behind the async handler serves at once.
const PERMITS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Handler {
    /// Sleeps on one of the nexus's workers
    Worker,
    /// Sleeps on the polling thread
    Inline,
    /// Waits its turn for one of four permits, and holds it until a timer fires
    Async,
    /// An async handler that yields once, and then sleeps on the polling thread
    Blocking,
    /// An async handler that passes the call and its deadline to a back end with worker handlers
    Nested,
}

impl Handler {
    /// How many calls are served at once.
    pub fn concurrency(self) -> usize {
        match self {
            Self::Inline | Self::Blocking => 1,
            Self::Async => PERMITS,
            Self::Worker | Self::Nested => NexusConfig::default().workers,
        }
    }
}

/// The time that handlers take.
pub struct Work {
    mean: Duration,
    is_exponential: bool,
    /// The total time of all sleeps, and their number.
    slept: Mutex<(Duration, u32)>,
}

impl Work {
    pub fn new(mean: Duration, is_exponential: bool) -> Self {
        Self {
            mean,
            is_exponential,
            slept: Mutex::default(),
        }
    }

    fn draw(&self) -> Duration {
        if self.is_exponential {
            exponential(self.mean)
        } else {
            self.mean
        }
    }

    fn sleep(&self) {
        let started = Instant::now();
        thread::sleep(self.draw());
        let mut slept = self.slept.lock().unwrap();
        *slept = (slept.0 + started.elapsed(), slept.1 + 1);
    }

    /// How long sleeps really took. The kernel oversleeps, which counts against goodput.
    pub fn mean_sleep(&self) -> Option<Duration> {
        let (total, count) = *self.slept.lock().unwrap();
        total.checked_div(count)
    }
}

/// An endpoint on a thread of its own, which ends when this is dropped.
pub struct Server {
    pub address: SocketAddr,
    _running: mpsc::Sender<()>,
}

impl Server {
    pub fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        point: Point<'scope>,
        handler: Handler,
        work: &Arc<Work>,
    ) -> Result<Self> {
        let back_end = (handler == Handler::Nested)
            .then(|| Self::start(scope, point, Handler::Worker, work))
            .transpose()?;
        let (running, stop) = mpsc::channel();
        let (started, address) = mpsc::channel();
        let work = Arc::clone(work);
        scope.spawn(move || {
            let opened = endpoint(&point.args.transport, point.shedding);
            let registered = opened.and_then(|(mut rpc, nexus)| {
                register(&mut rpc, work, handler, back_end.as_ref())?;
                Ok((rpc, nexus))
            });
            match registered {
                Ok((mut rpc, nexus)) => {
                    let _ = started.send(Ok(nexus.local_addr()));
                    rpc.run_until(|_| stop.try_recv() == Err(mpsc::TryRecvError::Disconnected));
                }
                Err(error) => drop(started.send(Err(error))),
            }
        });
        Ok(Self {
            address: address.recv()??,
            _running: running,
        })
    }
}

fn register(
    rpc: &mut Rpc,
    work: Arc<Work>,
    handler: Handler,
    back_end: Option<&Server>,
) -> Result<()> {
    let executor = rpc.executor();
    if let Some(back_end) = back_end {
        let session = executor.session(rpc.connect(back_end.address, 0)?);
        return Ok(rpc.register_async(WORK, async move |request, caller| {
            let call = session.call(WORK, request).deadline(caller.deadline());
            call.await.map_err(|_| Fault::Busy)
        })?);
    }
    match handler {
        Handler::Worker | Handler::Nested => {
            rpc.register_worker(WORK, move |request, responder| {
                work.sleep();
                responder.send_buf(request);
            })?
        }
        Handler::Inline => rpc.register(WORK, move |request, reply| {
            work.sleep();
            reply.send(&request);
        })?,
        Handler::Async => {
            // Permits go to calls in the order of arrival, so a call's turn is known when it comes.
            let free_at = RefCell::new([executor.now(); PERMITS]);
            rpc.register_async(WORK, async move |request, _| {
                let done = {
                    let mut free_at = free_at.borrow_mut();
                    free_at.sort();
                    free_at[0] = free_at[0].max(executor.now()) + work.draw();
                    free_at[0]
                };
                executor.sleep_until(done).await;
                Ok(request)
            })?
        }
        Handler::Blocking => rpc.register_async(WORK, async move |request, _| {
            yield_once().await;
            work.sleep();
            Ok(request)
        })?,
    }
    Ok(())
}

async fn yield_once() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
