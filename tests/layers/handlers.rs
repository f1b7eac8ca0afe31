//! Async handlers.

use std::cell::{Cell, RefCell};
use std::future::{pending, poll_fn};
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use erpc::{Fault, MAX_MESSAGE, MsgBuf, Rpc};

use crate::rig::*;

#[test]
fn a_nested_call_inherits_the_deadline_or_its_absence() {
    let mut rig = Rig::new();
    let (session, backend) = (rig.session.clone(), rig.session.clone());
    let report = async |_, caller: erpc::task::Caller| {
        Ok(caller
            .deadline()
            .map_or(0, |end| end.as_nanos())
            .to_le_bytes())
    };
    rig.rpc.register_async(OWN + 1, report).unwrap();
    let forward = async move |request: MsgBuf, caller: erpc::task::Caller| {
        let nested = backend.call(OWN + 1, request).deadline(caller.deadline());
        nested.await.map_err(|_| Fault::Application(1))
    };
    rig.rpc.register_async(OWN, forward).unwrap();

    assert_eq!(rig.run(session.call(OWN, "")).unwrap()[..], [0; 8]);
    let (start, timeout) = (rig.executor.now(), Duration::from_secs(30));
    let seen = rig.run(session.call(OWN, "").timeout(timeout)).unwrap();
    let seen = erpc::Instant::from_nanos(u64::from_le_bytes(seen[..].try_into().unwrap()));
    // The wire rounds the time left, and does not count the time in flight.
    let rounding = Duration::from_secs(1);
    assert!(seen + rounding > start + timeout);
    assert!(seen < rig.executor.now() + timeout + rounding);
}

#[test]
fn a_handler_that_panics_or_fails_ends_its_own_call_only() {
    let mut rig = Rig::new();
    let (session, executor) = (rig.session.clone(), rig.executor.clone());
    let handler = async move |request: MsgBuf, _| {
        if request[0] == 1 {
            executor.sleep(SHORT).await;
        }
        match request[1] {
            0 => panic!("on purpose"),
            1 => Err(Fault::Application(7)),
            2 => Ok(vec![0; MAX_MESSAGE + 1]),
            _ => Ok(b"fine".to_vec()),
        }
    };
    rig.rpc.register_async(OWN, handler).unwrap();
    for waits in [0, 1] {
        let mut bystander = session.call(OWN, vec![1, 3]);
        assert!(rig.run(poll_once(&mut bystander)).is_pending());
        let faults =
            [0, 1, 2].map(|how| fault(rig.run(session.call(OWN, vec![waits, how])).unwrap_err()));
        assert_eq!(
            faults,
            [
                Fault::Panicked,
                Fault::Application(7),
                Fault::ResponseTooLarge
            ]
        );
        assert_eq!(&rig.run(bystander).unwrap()[..], b"fine");
    }
}

#[test]
fn waiting_handlers_are_limited_and_their_room_comes_back() {
    let mut rig = Rig::with(|builder| builder.max_async_handlers(1));
    let (session, backend) = (rig.session.clone(), rig.session.clone());
    let handler = async move |_, _| backend.call(HOLD, "").await.map_err(fault);
    rig.rpc.register_async(OWN, handler).unwrap();
    for _ in 0..2 {
        let mut first = session.call(OWN, "");
        assert!(rig.run(poll_once(&mut first)).is_pending());
        run_until(&mut rig.rpc, |_| rig.held.borrow().len() == 1);
        let refused = cause(rig.run(session.call(OWN, "")));
        assert_eq!((fault(refused), refused.may_have_run), (Fault::Busy, false));
        rig.held.borrow_mut().pop().unwrap().send(b"done");
        assert_eq!(&rig.run(first).unwrap()[..], b"done");
    }
    let unfit = Rpc::builder(&rig.nexus, 1).max_async_handlers(0).build();
    assert!(
        unfit
            .err()
            .unwrap()
            .to_string()
            .contains("max_async_handlers")
    );
}

#[test]
fn dropping_a_server_fails_the_calls_of_its_waiting_handlers() {
    let mut rig = Rig::new();
    let mut server = Rpc::new(&rig.nexus, 1).unwrap();
    server
        .register_async(OWN, async |_, _| pending::<Result<MsgBuf, _>>().await)
        .unwrap();
    let session = rig
        .executor
        .session(rig.rpc.connect(rig.nexus.local_addr(), 1).unwrap());
    let mut call = session.call(OWN, "").timeout(LONG * 2);
    assert!(rig.run(poll_once(&mut call)).is_pending());
    run_until(&mut rig.rpc, |_| {
        server.poll();
        server.stats().requests == 1
    });
    drop(server);
    assert!(rig.run(call).unwrap_err().may_have_run);
}

#[test]
fn a_session_that_calls_and_cancels_cannot_take_all_the_room() {
    let mut rig = Rig::with(|builder| builder.max_async_handlers(64));
    rig.rpc
        .register_async(OWN, async |request, _| {
            if request.is_empty() {
                std::future::pending::<()>().await;
            }
            Ok(request)
        })
        .unwrap();
    let impatient = rig.rpc.connect(rig.nexus.local_addr(), 0).unwrap();
    for _ in 0..100 {
        let before = rig.rpc.stats().requests;
        let call = rig.rpc.call(impatient, OWN, "", |_, _, _| {}).unwrap();
        run_until(&mut rig.rpc, |cx| cx.stats().requests > before);
        rig.rpc.cancel(call);
    }
    assert!(rig.rpc.stats().shed > 0);
    let session = rig.session.clone();
    assert_eq!(
        &rig.run(session.call(OWN, "patient")).unwrap()[..],
        b"patient"
    );
}

#[test]
fn a_handler_that_holds_up_the_thread_is_answered_before_the_others_resume() {
    let mut rig = Rig::new();
    let (resumed, gate) = (Rc::new(Cell::new(0)), Rc::new(RefCell::new(Vec::new())));
    let (count, wakers) = (resumed.clone(), gate.clone());
    let handler = async move |_, _| {
        let mut has_waited = false;
        poll_fn(|cx| match std::mem::replace(&mut has_waited, true) {
            true => Poll::Ready(()),
            false => {
                wakers.borrow_mut().push(cx.waker().clone());
                Poll::Pending
            }
        })
        .await;
        std::thread::sleep(Duration::from_millis(1));
        count.update(|count| count + 1);
        Ok("")
    };
    rig.rpc.register_async(OWN, handler).unwrap();
    let session = rig.session.clone();
    let mut calls: Vec<_> = (0..4).map(|_| session.call(OWN, "")).collect();
    for call in &mut calls {
        assert!(rig.run(poll_once(call)).is_pending());
    }
    run_until(&mut rig.rpc, |_| gate.borrow().len() == 4);
    gate.take().into_iter().for_each(Waker::wake);
    rig.rpc.poll();
    assert_eq!(resumed.get(), 1);
    for call in calls {
        rig.run(call).unwrap();
    }
}
