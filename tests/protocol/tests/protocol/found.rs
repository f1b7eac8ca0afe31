//! Cases that the fault search has found, each cut down to what it needs.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::{Config, Context, SessionId};
use erpc_net_protocol_tests::{Pair, SIZED, ms, us};
use erpc_net_sim::{HostConfig, Pause};

use crate::{CLIENT, SERVER, with};

/// The share of a server's time that goes to calls which succeed, when its handler takes 100 µs and
/// answers with three packets, and a call arrives after every `gap`.
fn goodput(config: Config, sessions: usize, gap: Duration, timeout: Duration) -> f64 {
    const SLOW: u8 = 10;
    let mut pair = Pair::new(config);
    pair.world.clear_hook();
    let cpu = pair.world.cpu(SERVER);
    let registered = pair.server().register(SLOW, move |_, reply| {
        cpu.spend(us(100));
        reply.send(&[0; 2500]);
    });
    registered.unwrap();
    let sessions: Vec<_> = (0..sessions)
        .map(|_| pair.world.connect(CLIENT, SERVER).unwrap())
        .collect();
    pair.run(ms(10));
    let (answered, mut turns) = (Rc::new(Cell::new(0)), sessions.iter().cycle());
    // The first round fills the queue.
    for _ in 0..2 {
        answered.set(0);
        for &session in turns.by_ref().take(ms(40).div_duration_f64(gap) as usize) {
            let answered = answered.clone();
            let called =
                pair.client()
                    .call_within(timeout, session, SLOW, b"", move |_, _, result| {
                        answered.update(|count| count + u32::from(result.is_ok()));
                    });
            called.unwrap();
            pair.run(gap);
        }
    }
    f64::from(answered.get()) / 400.0
}

/// Fetches 50 kB again and again, and counts the times.
fn keep_fetching(cx: &mut Context, session: SessionId, done: Rc<Cell<u32>>) {
    const SIZE: [u8; 4] = 50_000u32.to_le_bytes();
    let called = cx.call(session, SIZED, &SIZE, move |cx, _, result| {
        result.unwrap();
        done.update(|done| done + 1);
        keep_fetching(cx, session, done);
    });
    called.unwrap();
}

#[test]
fn an_overloaded_server_leaves_time_to_fetch_a_long_response() {
    let goodput = goodput(Config::default(), 30, us(10), ms(1));
    assert!(goodput >= 0.9, "{goodput}");
}

#[test]
fn new_requests_do_not_take_the_credits_of_a_response_that_is_nearly_whole() {
    let config = with(|config| (config.credits, config.slots) = (8, 64));
    let goodput = goodput(config, 3, us(80), ms(6));
    assert!(goodput >= 0.9, "{goodput}");
}

#[test]
fn a_route_that_was_full_gets_its_share_of_a_full_transmit_queue() {
    let config = HostConfig {
        tx_queue: Some(16),
        route_queue: Some(16),
        ..with(|config| config.congestion = None).into()
    };
    let mut pair = Pair::new(config.clone());
    pair.world.clear_hook();
    let clients = [(); 3].map(|()| pair.add_host(config.clone()));
    let done = clients.map(|client| {
        let done = Rc::new(Cell::new(0));
        for _ in 0..4 {
            let session = pair.world.connect(client, SERVER).unwrap();
            keep_fetching(pair.world.endpoint(client), session, done.clone());
        }
        done
    });
    // The last client stops reading for a moment, so that its route is set aside.
    pair.run(us(500));
    pair.world.pause(clients[2], Pause::Endpoint);
    pair.run(us(200));
    pair.world.resume(clients[2]);
    done.iter().for_each(|done| done.set(0));
    pair.run(ms(4));
    let counts = done.map(|done| done.get());
    assert!(counts.iter().all(|&count| count >= 60), "{counts:?}");
}

#[test]
fn a_wait_for_the_servers_transmit_queue_slows_no_session_more_than_another() {
    let mut pair = Pair::new(HostConfig {
        tx_queue: Some(16),
        max_packet: 4000,
        ..with(|config| config.credits = 100).into()
    });
    pair.world.clear_hook();
    let done = [(); 20].map(|()| {
        let (session, done) = (
            pair.world.connect(CLIENT, SERVER).unwrap(),
            Rc::new(Cell::new(0)),
        );
        keep_fetching(pair.client(), session, done.clone());
        done
    });
    pair.run(ms(5));
    done.iter().for_each(|done| done.set(0));
    pair.run(ms(10));
    let counts = done.map(|done| done.get());
    assert!(counts.iter().all(|&count| count >= 25), "{counts:?}");
}
