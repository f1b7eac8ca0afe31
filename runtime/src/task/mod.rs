//! Async calls and handlers, on a small executor inside an endpoint's own loop.
//!
//! ```
//! use erpc_net_runtime::{Nexus, Rpc};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let nexus = Nexus::bind("127.0.0.1:0")?;
//! let mut rpc = Rpc::new(&nexus, 0)?;
//! rpc.register_async(1, async |request, _| Ok(request))?;
//!
//! let session = rpc.executor().session(rpc.connect(nexus.local_addr(), 0)?);
//! let response = rpc.block_on(async { session.call(1, "ping").await })?;
//! assert_eq!(&response[..], b"ping");
//! # Ok(())
//! # }
//! ```

mod call;
mod callable;
mod cell;
mod handler;
mod join;
mod scheduler;
mod storage;
mod timer;

use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::{Clock, Context, Error, Instant, MsgBuf, SessionId};

pub use crate::call::Failed;
pub use call::{Call, Session};
pub use callable::Callable;
pub use handler::Caller;
pub use join::{JoinError, JoinHandle};
pub(crate) use scheduler::Scheduler;
pub use timer::Sleep;

/// Runs tasks on one endpoint's thread, whenever that endpoint is polled.
///
/// [`Rpc::executor`](crate::Rpc::executor) gives one, and clones share it. Its tasks need not be
/// `Send`, and their wakers work from any thread. They are dropped with the endpoint.
#[derive(Clone)]
pub struct Executor(pub(crate) Rc<Scheduler>);

impl Executor {
    /// Makes async calls on a session of this executor's endpoint.
    pub fn session(&self, id: SessionId) -> Session {
        Session::new(self.clone(), id)
    }

    /// Starts a task at the next poll. Dropping the result lets the task go on by itself.
    ///
    /// A task holds up the endpoint between its awaits. If it panics, it alone ends.
    pub fn spawn<F: Future + 'static>(&self, future: F) -> JoinHandle<F::Output> {
        join::spawn(&self.0, future)
    }

    /// The time on the endpoint's clock, read afresh.
    pub fn now(&self) -> Instant {
        self.0.clock.now()
    }

    /// Waits for `duration`.
    pub fn sleep(&self, duration: Duration) -> Sleep<'_> {
        self.sleep_until(self.now() + duration)
    }

    /// Waits until `time` on the endpoint's clock.
    pub fn sleep_until(&self, time: Instant) -> Sleep<'_> {
        Sleep::new(&self.0, time)
    }

    /// Lends the endpoint to `job`, to connect, close or read counters.
    ///
    /// `None`, and `job` is not run, outside this executor's tasks or inside another `with`.
    #[inline]
    pub fn with<R>(&self, job: impl FnOnce(&mut Context) -> R) -> Option<R> {
        self.0.borrow().map(|mut cx| job(&mut cx))
    }

    /// A [`Context::alloc`]. Outside this executor's tasks the buffer comes from the heap.
    #[inline]
    pub fn alloc(&self, len: usize) -> Result<MsgBuf, Error> {
        self.0.alloc(len)
    }
}

/// For layers that decode a request inside an async handler.
#[doc(hidden)]
impl Executor {
    /// Marks the fault that the running handler is about to return, with no await in between, as one
    /// from before any user code saw the request.
    pub fn note_refusal(&self) {
        self.0.handlers.note_refusal();
    }
}

impl fmt::Debug for Executor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Executor").finish_non_exhaustive()
    }
}
