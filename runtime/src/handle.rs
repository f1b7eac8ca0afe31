//! Using an endpoint from other threads.

use std::sync::Arc;
use std::task::{Wake, Waker};
use std::thread::{self, Thread, ThreadId};
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;
use erpc_net_core::{CallError, Clock, Config, Context, Error, MsgBuf, SessionId};

use crate::TscClock;
use crate::call::{GONE, Inbox, REUSE_UP_TO, Request, Stage, Submission, Target};

/// How often a blocked caller spins briefly and yields before it parks. A nearby server answers in
/// less time than parking and being woken takes.
const YIELDS: u32 = 4;

/// Wakes a thread that is blocked in a call.
struct Unparker(Thread);

impl Unparker {
    fn for_this_thread() -> Waker {
        Arc::new(Self(thread::current())).into()
    }
}

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

thread_local!(static UNPARKER: Waker = Unparker::for_this_thread());

/// Lets any thread use an [`Rpc`](crate::Rpc), whose own thread does the work when it next polls.
///
/// Each use crosses threads twice, so this is not the fast path.
#[derive(Clone, Debug)]
pub struct Handle {
    pub(crate) inbox: Arc<Inbox>,
    owner: ThreadId,
    pub(crate) call_timeout: Duration,
}

impl Handle {
    pub(crate) fn new(inbox: Arc<Inbox>, config: &Config) -> Self {
        Self {
            inbox,
            owner: thread::current().id(),
            call_timeout: config.call_timeout,
        }
    }

    /// Queues `job` for the endpoint's thread, waking it if it sleeps. This does not wait.
    /// If the endpoint is dropped first, so is the job.
    pub fn post(&self, job: impl FnOnce(&mut Context) + Send + 'static) -> Result<(), Error> {
        self.inbox.post(Box::new(job))
    }

    /// Runs `job` on the endpoint's thread, and waits for its value for up to the call timeout.
    pub fn with<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Context) -> R + Send + 'static,
    ) -> Result<R, Error> {
        if thread::current().id() == self.owner {
            return Err(Error::WouldDeadlock);
        }
        let (answer, answered) = crossbeam_channel::bounded(1);
        // A job that has not started when this returns never does.
        let waiting = Arc::new(());
        let caller = Arc::downgrade(&waiting);
        self.post(move |cx| {
            if caller.upgrade().is_some() {
                let _ = answer.send(job(cx));
            }
        })?;
        let answered = answered.recv_timeout(self.call_timeout);
        answered.map_err(|failure| match failure {
            RecvTimeoutError::Timeout => Error::TimedOut,
            RecvTimeoutError::Disconnected => GONE,
        })
    }

    /// Does a [`Context::connect`].
    pub fn connect(&self, address: impl ToString, endpoint: u8) -> Result<SessionId, Error> {
        let address = address.to_string();
        self.with(move |cx| cx.connect(address, endpoint))?
    }

    /// Makes a call with a copy of `request`, and blocks until it completes.
    ///
    /// It gives up after the endpoint's `call_timeout`, and then cancels the call.
    pub fn call(
        &self,
        session: SessionId,
        request_type: u8,
        request: impl AsRef<[u8]>,
    ) -> Result<MsgBuf, CallError> {
        self.call_and_block((session, request_type), None, request.as_ref())
    }

    /// A [`call`](Self::call) with its own timeout, which holds even if the endpoint is not polled.
    /// The handler is told the deadline.
    pub fn call_within(
        &self,
        timeout: Duration,
        session: SessionId,
        request_type: u8,
        request: impl AsRef<[u8]>,
    ) -> Result<MsgBuf, CallError> {
        self.call_and_block((session, request_type), Some(timeout), request.as_ref())
    }

    fn call_and_block(
        &self,
        target: Target,
        timeout: Option<Duration>,
        request: &[u8],
    ) -> Result<MsgBuf, CallError> {
        if thread::current().id() == self.owner {
            return Err(CallError::new(Error::WouldDeadlock, false));
        }
        let clock = TscClock::new();
        let end = clock.now() + timeout.unwrap_or(self.call_timeout);
        // A small copy can carry the response back.
        let request = match (request.len() <= REUSE_UP_TO).then(|| MsgBuf::zeroed(request.len())) {
            Some(Ok(mut buffer)) => {
                buffer.copy_from_slice(request);
                Request::Buffer(buffer)
            }
            _ => Request::new(request.to_vec()),
        };
        let submission = Submission {
            target,
            deadline: timeout.map(|_| end),
            request,
        };
        // The thread's own is gone if this runs in the destructor of another thread-local value.
        let waker = UNPARKER.try_with(Waker::clone);
        let waker = waker.unwrap_or_else(|_| Unparker::for_this_thread());
        let (key, _) = self.inbox.submit(submission, None, waker.clone());
        let mut yields = 0..YIELDS;
        let outcome = loop {
            if let Some(outcome) = self.inbox.poll(key, &waker) {
                break outcome;
            }
            let left = end - clock.now();
            if left.is_zero() {
                let (stage, outcome) = self.inbox.abandon(key);
                break outcome.ok_or(CallError::new(Error::TimedOut, stage != Stage::Queued))?;
            } else if yields.next().is_some() {
                (0..32).for_each(|_| std::hint::spin_loop());
                thread::yield_now();
            } else {
                thread::park_timeout(left);
            }
        };
        outcome.map_err(|failed| CallError::from(*failed))
    }
}
