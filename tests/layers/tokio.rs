//! Calling and serving from tokio.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::task::Poll;
use std::thread;

use erpc::tokio::{Client, RpcThread, drive, spawn};
use erpc::{CallError, CloseReason, Config, Error, Fault, MsgBuf, Nexus, Rpc};
use tokio::time::{sleep, timeout};

use crate::rig::*;
use crate::typed::DOUBLE;

pub fn block_on<F: Future>(future: F) -> F::Output {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime
        .unwrap()
        .block_on(async { timeout(LONG, future).await.expect("it hangs") })
}

pub async fn driving<F: Future>(rpc: &mut Rpc, future: F) -> F::Output {
    let (mut driver, mut future) = (pin!(drive(rpc)), pin!(future));
    poll_fn(|cx| {
        assert!(driver.as_mut().poll(cx).is_pending());
        future.as_mut().poll(cx)
    })
    .await
}

pub async fn connect(rig: &mut Rig) -> Client {
    let (handle, address) = (rig.rpc.handle(), rig.nexus.local_addr());
    driving(&mut rig.rpc, Client::connect(&handle, address, 0))
        .await
        .unwrap()
}

fn backlog_of(calls: usize) -> Config {
    let mut config = Config::default();
    config.max_backlog = calls;
    config
}

/// A server whose handlers use tokio.
async fn server() -> (RpcThread, SocketAddr) {
    let nexus = Nexus::bind("127.0.0.1:0").unwrap();
    let address = nexus.local_addr();
    let thread = spawn(move || {
        let mut rpc = Rpc::builder(&nexus, 0).config(backlog_of(4)).build()?;
        DOUBLE.register_async(&mut rpc, async |n, _| {
            tokio::spawn(async move { 2 * n })
                .await
                .map_err(|_| Fault::Panicked)
        })?;
        rpc.register_async(ECHO, async |request: MsgBuf, _| {
            sleep(SHORT).await;
            Ok(request)
        })?;
        Ok(rpc)
    });
    (thread.await.unwrap(), address)
}

#[test]
fn far_more_tasks_than_the_backlog_share_a_client_across_threads() {
    block_on(async {
        let (thread, address) = server().await;
        let client = Client::connect(thread.handle(), address, 0).await.unwrap();
        let sender = client.clone();
        let text = tokio::spawn(async move { sender.call(ECHO, "timer").await });
        assert_eq!(&text.await.unwrap().unwrap()[..], b"timer");
        let many = async |client: Client, first: u64| {
            let spawn = |n: u64| {
                let client = client.clone();
                tokio::spawn(
                    async move { assert_eq!(client.call(DOUBLE, &n).await.unwrap(), 2 * n) },
                )
            };
            for task in (first..first + 100).map(spawn).collect::<Vec<_>>() {
                task.await.unwrap();
            }
        };
        let other = client.clone();
        let other = thread::spawn(move || block_on(many(other, 100)));
        many(client.clone(), 1000).await;
        while !other.is_finished() {
            sleep(SHORT).await;
        }
        other.join().unwrap();

        thread.shut_down().await;
        let gone = CallError::new(Error::Closed(CloseReason::Local), false);
        assert_eq!(cause(client.call(ECHO, "").await), gone);
    });
}

#[test]
fn a_driven_endpoint_sleeps_and_wakes_for_packets_calls_and_timers() {
    block_on(async {
        let ((_thread, address), mut rig) = (server().await, Rig::new());
        let (handle, executor) = (rig.rpc.handle(), rig.executor.clone());
        driving(&mut rig.rpc, async {
            let client = Client::connect(&handle, address, 0).await.unwrap();
            executor.sleep(SHORT).await;
            assert_eq!(client.call(DOUBLE, &4).await.unwrap(), 8);
            // The endpoint's own futures work from tokio's tasks on its thread.
            let session = executor.session(client.session());
            assert_eq!(&session.call(ECHO, "local").await.unwrap()[..], b"local");
        })
        .await;
    });
}

#[test]
fn a_full_client_makes_calls_wait_and_dropping_a_call_cancels_it_and_makes_room() {
    block_on(async {
        let mut rig = Rig::with(|builder| builder.config(backlog_of(1)));
        let client = connect(&mut rig).await;
        let mut holder = client.call(HOLD, "").timeout(LONG * 2);
        assert!(poll_once(&mut holder).await.is_pending());
        run_until(&mut rig.rpc, |_| rig.held.borrow().len() == 1);

        let waiting = driving(&mut rig.rpc, client.call(ECHO, "").timeout(SHORT)).await;
        assert_eq!(cause(waiting), CallError::new(Error::TimedOut, false));
        drop(holder);
        run_until(&mut rig.rpc, |cx| !cx.is_awaited(&rig.held.borrow()[0]));

        assert!(
            poll_once(&mut client.call(HOLD, "never sent"))
                .await
                .is_pending()
        );
        let refused = driving(&mut rig.rpc, client.call(255, "")).await;
        assert_eq!(cause(refused), CallError::new(Error::Reserved, false));
        assert!(
            driving(&mut rig.rpc, client.call(DOUBLE, &13))
                .await
                .is_err()
        );
        driving(&mut rig.rpc, client.call(ECHO, "")).await.unwrap();
        assert_eq!(rig.held.borrow().len(), 1);
    });
}

#[test]
fn calls_that_wait_for_room_start_in_order_and_state_no_deadline_of_their_own() {
    block_on(async {
        let mut rig = Rig::with(|builder| builder.config(backlog_of(1)));
        rig.register_has_deadline();
        let client = connect(&mut rig).await;
        let mut calls = [HOLD, HOLD, OWN, OWN, HOLD].map(|kind| Some(client.call(kind, "")));
        calls[3] = calls[3].take().map(|call| call.timeout(LONG));
        for call in calls.iter_mut().flatten() {
            assert!(poll_once(call).await.is_pending());
        }
        calls[1] = None;
        run_until(&mut rig.rpc, |_| rig.held.borrow().len() == 1);
        rig.held.borrow_mut().remove(0).send(b"first");
        run_until(&mut rig.rpc, |_| rig.held.borrow().len() == 1);
        // The last has reached its handler, so those before it have ended.
        for (call, expected) in calls.iter_mut().flatten().zip([&b"first"[..], &[0], &[1]]) {
            let polled = poll_once(call).await;
            assert!(matches!(polled, Poll::Ready(Ok(response)) if response[..] == *expected));
        }
    });
}

#[test]
fn the_wait_for_room_counts_towards_the_default_timeout() {
    block_on(async {
        let mut config = backlog_of(1);
        config.call_timeout = SHORT * 200;
        let mut rig = Rig::with(|builder| builder.config(config));
        let client = connect(&mut rig).await;
        let mut holder = client.call(HOLD, "").timeout(LONG);
        let (mut started, mut waiting) = (client.call(HOLD, "one"), client.call(HOLD, "two"));
        for call in [&mut holder, &mut started, &mut waiting] {
            assert!(poll_once(call).await.is_pending());
        }
        drop(holder);
        run_until(&mut rig.rpc, |_| rig.held.borrow().len() == 1);

        // The endpoint is not polled, so only the call's own timer can end it.
        let failed = waiting.await.unwrap_err();
        assert_eq!(failed.request, "two");
        assert_eq!(
            CallError::from(failed),
            CallError::new(Error::TimedOut, false)
        );
        let failed = driving(&mut rig.rpc, started).await.unwrap_err();
        assert_eq!(failed.request, "one");
        assert_eq!(
            CallError::from(failed),
            CallError::new(Error::TimedOut, true)
        );
    });
}

#[test]
fn retrying_on_a_client_whose_endpoint_is_gone_lets_other_tasks_run() {
    block_on(async {
        let client = connect(&mut Rig::new()).await;
        let other = tokio::spawn(async {});
        for _ in 0..1000 {
            assert!(client.call(ECHO, "").await.is_err());
        }
        assert!(other.is_finished());
    });
}

#[test]
fn dropping_the_endpoint_fails_calls_that_are_sent_queued_or_waiting_for_room() {
    block_on(async {
        const REQUESTS: [&str; 3] = ["sent", "queued", "waiting"];
        let mut rig = Rig::with(|builder| builder.config(backlog_of(2)));
        let client = connect(&mut rig).await;
        let mut calls = REQUESTS.map(|request| client.call(HOLD, request).timeout(LONG * 2));
        for call in &mut calls {
            assert!(matches!(poll_once(call).await, Poll::Pending));
            run_until(&mut rig.rpc, |_| rig.held.borrow().len() == 1);
        }
        drop(rig.rpc);
        for (call, request) in calls.into_iter().zip(REQUESTS) {
            let failed = call.await.unwrap_err();
            assert_eq!(failed.request, request);
            let expected = CallError::new(Error::Closed(CloseReason::Local), request == "sent");
            assert_eq!(CallError::from(failed), expected);
        }
    });
}

#[test]
fn the_last_clone_of_a_client_closes_its_session() {
    block_on(async {
        let mut rig = Rig::new();
        let client = connect(&mut rig).await;
        drop(client.clone());
        driving(&mut rig.rpc, client.call(ECHO, "")).await.unwrap();
        let session = client.session();
        drop(client);
        run_until(&mut rig.rpc, |cx| cx.state(session).is_err());
    });
}

#[test]
fn a_setup_that_fails_gives_its_error() {
    let nexus = Nexus::bind("127.0.0.1:0").unwrap();
    let error = block_on(spawn(move || Ok(Rpc::new(&nexus, 255)?))).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::InvalidInput);
}
