//! Using an endpoint from other threads.

use std::sync::Arc;
use std::thread;

use erpc::{CallError, CloseReason, Error};

use crate::rig::*;

#[test]
fn jobs_are_limited_and_none_is_kept_once_the_endpoint_is_gone() {
    let rig = Rig::with(|builder| builder.handle_queue(1));
    let (handle, token) = (rig.rpc.handle(), Arc::new(()));
    let post = || {
        let token = token.clone();
        handle.post(move |_| drop(token))
    };
    assert_eq!(
        (post(), post()),
        (Ok(()), Err(Error::HandleQueueFull { limit: 1 }))
    );
    assert_eq!(handle.with(|_| ()), Err(Error::WouldDeadlock));
    drop(rig);
    assert_eq!(post(), Err(Error::Closed(CloseReason::Local)));
    assert_eq!(Arc::strong_count(&token), 1);
}

/// Runs `work` on another thread, and polls the endpoint until it ends.
fn beside<T: Send>(rig: &mut Rig, work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        run_until(&mut rig.rpc, |_| worker.is_finished());
        worker.join().unwrap()
    })
}

#[test]
fn a_handler_is_told_of_a_deadline_only_if_the_blocked_caller_stated_one() {
    let mut rig = Rig::new();
    rig.register_has_deadline();
    let (handle, session) = (rig.rpc.handle(), rig.session.id());
    let plain = beside(&mut rig, || handle.call(session, OWN, ""));
    let stated = beside(&mut rig, || handle.call_within(LONG, session, OWN, ""));
    assert_eq!([plain.unwrap()[0], stated.unwrap()[0]], [0, 1]);
}

#[test]
fn a_blocked_call_that_times_out_in_the_queue_is_never_sent() {
    let mut rig = Rig::with(|builder| builder.handle_queue(1));
    let (handle, session) = (rig.rpc.handle(), rig.session.id());
    let call = || cause(handle.call_within(SHORT, session, HOLD, ""));
    let errors = thread::scope(|scope| scope.spawn(|| [call(), call()]).join().unwrap());
    let expected = [Error::TimedOut, Error::HandleQueueFull { limit: 1 }];
    assert_eq!(errors, expected.map(|error| CallError::new(error, false)));

    rig.rpc.poll();
    let large = [7; 5000];
    let response = beside(&mut rig, || handle.call(session, ECHO, large));
    assert_eq!(response.unwrap()[..], large);
    assert_eq!(rig.rpc.stats().calls, 2, "only the two echoes");
}

#[test]
fn a_blocked_caller_that_times_out_cancels_its_call() {
    // A busy machine may let the time pass before the call is sent, so each attempt has more.
    let is_cancelled = (0..12).find_map(|attempt| {
        let mut rig = Rig::new();
        let (handle, session) = (rig.rpc.handle(), rig.session.id());
        let timeout = SHORT * (1 << attempt);
        let caller = thread::spawn(move || handle.call_within(timeout, session, HOLD, ""));
        let is_held = || !rig.held.borrow().is_empty();
        run_until(&mut rig.rpc, |_| is_held() || caller.is_finished());
        let error = cause(caller.join().unwrap());
        is_held().then(|| {
            assert_eq!(error, CallError::new(Error::TimedOut, true));
            run_until(&mut rig.rpc, |cx| !cx.is_awaited(&rig.held.borrow()[0]));
            rig.rpc.stats().pending_calls == 0
        })
    });
    assert_eq!(is_cancelled, Some(true));
}

#[test]
fn more_jobs_than_one_poll_takes_all_run_in_order() {
    let mut rig = Rig::new();
    let (ran, log) = std::sync::mpsc::channel();
    for job in 0..1000 {
        let ran = ran.clone();
        rig.rpc
            .handle()
            .post(move |_| ran.send(job).unwrap())
            .unwrap();
    }
    let mut order = Vec::new();
    run_until(&mut rig.rpc, |_| {
        order.extend(log.try_iter());
        order.len() == 1000
    });
    assert!(order.is_sorted());
}

#[test]
fn a_blocked_caller_is_told_when_the_endpoints_thread_panics() {
    let mut rig = Rig::new();
    let (handle, session) = (rig.rpc.handle(), rig.session.id());
    let caller = thread::spawn(move || handle.call_within(LONG, session, HOLD, ""));
    run_until(&mut rig.rpc, |_| rig.held.borrow().len() == 1);
    let unwound = std::panic::catch_unwind(std::panic::AssertUnwindSafe(move || {
        let _rpc = rig.rpc;
        panic!("on purpose");
    }));
    assert!(unwound.is_err());
    let error = caller.join().unwrap().unwrap_err();
    assert_eq!(
        (error.error, error.may_have_run),
        (Error::Closed(CloseReason::Local), true)
    );
}
