//! An endpoint with a session to itself, and ways to poll futures by hand.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use erpc::task::{Executor, Session};
use erpc::{CallError, Context, Error, Fault, Nexus, Responder, Rpc, RpcBuilder};

pub const ECHO: u8 = 1;
/// Keeps its responder in `Rig::held`.
pub const HOLD: u8 = 2;
/// Free for a test's own handler.
pub const OWN: u8 = 3;
/// Longer than anything takes on a loaded machine.
pub const LONG: Duration = Duration::from_secs(60);
pub const SHORT: Duration = Duration::from_millis(5);

pub struct Rig {
    pub rpc: Rpc,
    pub executor: Executor,
    pub session: Session,
    pub held: Rc<RefCell<Vec<Responder>>>,
    pub nexus: Nexus,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(|builder| builder)
    }

    pub fn with(settings: impl FnOnce(RpcBuilder) -> RpcBuilder) -> Self {
        let nexus = Nexus::bind("127.0.0.1:0").unwrap();
        let builder = Rpc::builder(&nexus, 0).hugepages(false);
        let mut rpc = settings(builder.spin(Duration::ZERO)).build().unwrap();
        let held = Rc::new(RefCell::new(Vec::new()));
        let holder = held.clone();
        rpc.register(ECHO, |request, reply| reply.send(&request))
            .unwrap();
        rpc.register(HOLD, move |_, reply| {
            holder.borrow_mut().push(reply.defer().0)
        })
        .unwrap();
        let id = rpc.connect(nexus.local_addr(), 0).unwrap();
        rpc.call_and_wait(id, ECHO, "open").unwrap();
        let executor = rpc.executor();
        Self {
            session: executor.session(id),
            executor,
            rpc,
            held,
            nexus,
        }
    }

    /// Makes `OWN` answer with one byte: 1 if its caller stated a deadline, and else 0.
    pub fn register_has_deadline(&mut self) {
        let registered = self.rpc.register(OWN, |_, reply| {
            let has_deadline = reply.deadline().is_some();
            reply.send(&[has_deadline.into()]);
        });
        registered.unwrap();
    }

    /// A `block_on` that fails rather than hangs.
    pub fn run<F: Future>(&mut self, future: F) -> F::Output {
        let (mut future, mut limit) = (Box::pin(future), self.executor.sleep(LONG));
        self.rpc.block_on(poll_fn(|cx| {
            assert!(Pin::new(&mut limit).poll(cx).is_pending(), "it hangs");
            future.as_mut().poll(cx)
        }))
    }
}

pub fn run_until(rpc: &mut Rpc, mut done: impl FnMut(&mut Context) -> bool) {
    let limit = rpc.now() + LONG;
    rpc.run_until(|cx| {
        assert!(cx.now() < limit, "it hangs");
        done(cx)
    });
}

/// Polls `future` once, with the waker of the task that awaits this.
pub async fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    poll_fn(|cx| Poll::Ready(Pin::new(&mut *future).poll(cx))).await
}

/// How a call failed, without its request.
pub fn cause<T: std::fmt::Debug>(outcome: Result<T, impl Into<CallError>>) -> CallError {
    outcome.map_err(Into::into).unwrap_err()
}

pub fn fault(error: impl Into<CallError>) -> Fault {
    match error.into().error {
        Error::Remote(fault) => fault,
        other => panic!("not a fault: {other}"),
    }
}
