//! The queue in front of the workers: who is skipped, who is shed, and whose turn it is.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use erpc::{CallError, CallId, Config, Error, Fault, Nexus, NexusConfig, Rpc, SessionId};

use crate::rig::{LONG, run_until};

const WORK: u8 = 1;
const BUSY: Result<u8, CallError> = Err(CallError::new(Error::Remote(Fault::Busy), false));

/// One worker, which is stuck in a call until [`Rig::release`], and an endpoint that calls it.
struct Rig {
    rpc: Rpc,
    nexus: Nexus,
    /// The worker waits while this is held.
    gate: Option<Sender<()>>,
    /// The first byte of each request that it has started on.
    started: Receiver<u8>,
    outcomes: Rc<RefCell<Vec<Result<u8, CallError>>>>,
}

impl Rig {
    fn new(config: Config, worker_queue: usize) -> Self {
        let mut settings = NexusConfig::default();
        (settings.workers, settings.worker_queue) = (1, worker_queue);
        let nexus = Nexus::with_config("127.0.0.1:0", settings).unwrap();
        let mut rpc = Rpc::builder(&nexus, 0)
            .config(config)
            .hugepages(false)
            .spin(Duration::ZERO)
            .build()
            .unwrap();
        let ((gate, opened), (starts, started)) = (mpsc::channel(), mpsc::channel());
        let opened = Arc::new(Mutex::new(opened));
        let registered = rpc.register_worker(WORK, move |request, responder| {
            let _ = starts.send(request[0]);
            let _ = opened.lock().unwrap().recv();
            responder.send_buf(request);
        });
        registered.unwrap();
        let mut rig = Self {
            rpc,
            nexus,
            gate: Some(gate),
            started,
            outcomes: Rc::default(),
        };
        let session = rig.connect();
        rig.call(session, 0, LONG);
        assert_eq!(rig.started.recv_timeout(LONG), Ok(0));
        rig
    }

    fn connect(&mut self) -> SessionId {
        self.rpc.connect(self.nexus.local_addr(), 0).unwrap()
    }

    /// Makes a call, and polls until the server has it.
    fn call(&mut self, session: SessionId, name: u8, timeout: Duration) -> CallId {
        let (outcomes, before) = (self.outcomes.clone(), self.rpc.stats().requests);
        let call = self
            .rpc
            .call_within(timeout, session, WORK, vec![name], move |_, _, result| {
                outcomes
                    .borrow_mut()
                    .push(result.map(|response| response[0]));
            });
        run_until(&mut self.rpc, |cx| cx.stats().requests > before);
        self.rpc.run_for(Duration::from_millis(1));
        call.unwrap()
    }

    /// Lets the worker go, waits for every call, and returns the others that it ran, in order.
    fn release(&mut self) -> Vec<u8> {
        self.gate = None;
        run_until(&mut self.rpc, |cx| cx.stats().pending_calls == 0);
        self.started.try_iter().collect()
    }
}

#[test]
fn a_request_that_was_cancelled_or_whose_session_closed_is_not_run() {
    let mut rig = Rig::new(Config::default(), 100);
    let (kept, closed) = (rig.connect(), rig.connect());
    let cancelled = rig.call(kept, 1, LONG);
    rig.call(closed, 2, LONG);
    rig.rpc.cancel(cancelled);
    rig.rpc.close(closed).unwrap();
    run_until(&mut rig.rpc, |cx| cx.stats().sessions == 4);
    rig.call(kept, 3, LONG);
    assert_eq!(rig.release(), [3]);
}

#[test]
fn a_request_that_no_worker_takes_in_time_is_refused_and_never_run() {
    let mut rig = Rig::new(Config::default(), 100);
    let session = rig.connect();
    rig.call(session, 1, Duration::from_millis(500));
    // The caller's own timeout is close behind, and may win on a loaded machine.
    run_until(&mut rig.rpc, |cx| {
        cx.stats().shed == 1 || cx.stats().failed_calls == 1
    });
    assert_eq!(rig.release(), []);
}

#[test]
fn a_session_with_many_requests_waiting_does_not_keep_another_behind_them_all() {
    let mut rig = Rig::new(Config::default(), 100);
    let (busy, quiet) = (rig.connect(), rig.connect());
    (1..=6).for_each(|name| _ = rig.call(busy, name, LONG));
    rig.call(quiet, 9, LONG);
    assert_eq!(rig.release(), [9, 1, 2, 3, 4, 5, 6]);
}

#[test]
fn a_full_queue_refuses_the_session_that_filled_it() {
    let mut rig = Rig::new(Config::default(), 3);
    let (busy, quiet) = (rig.connect(), rig.connect());
    (1..=4).for_each(|name| _ = rig.call(busy, name, LONG));
    rig.call(quiet, 9, LONG);
    assert_eq!(rig.release(), [9, 1, 2]);
    assert_eq!(
        rig.outcomes
            .borrow()
            .iter()
            .filter(|&&outcome| outcome == BUSY)
            .count(),
        2
    );
}

#[test]
fn a_classic_request_is_never_refused_for_load() {
    let mut rig = Rig::new(Config::classic(), 1);
    let session = rig.connect();
    (1..=4).for_each(|name| _ = rig.call(session, name, LONG));
    assert_eq!(rig.release(), [1, 2, 3, 4]);

    let builder = Rpc::builder(&rig.nexus, 1)
        .hugepages(false)
        .max_async_handlers(1);
    let mut server = builder.build().unwrap();
    let executor = server.executor();
    let registered = server.register_async(WORK, async move |request, _| {
        executor.sleep(Duration::from_millis(2)).await;
        Ok(request)
    });
    registered.unwrap();
    let (session, answers) = (
        rig.rpc.connect(rig.nexus.local_addr(), 1).unwrap(),
        Rc::new(RefCell::new(Vec::<u8>::new())),
    );
    for name in 0..4 {
        let answers = answers.clone();
        let called = rig
            .rpc
            .call_within(LONG, session, WORK, vec![name], move |_, _, response| {
                answers.borrow_mut().extend(&*response.unwrap())
            });
        called.unwrap();
    }
    while rig.rpc.stats().pending_calls != 0 {
        Rpc::turn_all(&mut [&mut rig.rpc, &mut server], LONG);
    }
    assert_eq!(answers.take(), [0u8, 1, 2, 3]);
}
