//! Packets wait for room in the transport. None is dropped by its sender, and sessions take turns.

use std::cell::Cell;
use std::rc::Rc;

use erpc_net_core::{CloseReason, Config, Context, Manager, ManagerConfig, Output, SessionId};
use erpc_net_protocol_tests::wire::Kind;
use erpc_net_protocol_tests::wire::management::{CONNECT_REPLY, GONE, PROBE_REPLY, TOKEN};
use erpc_net_protocol_tests::{ECHO, HOLD, Pair, SIZED, ms, pattern, us};
use erpc_net_sim::{Fate, HostConfig, HostId, Pause, Plane};

use crate::{CLIENT, SERVER, both, changed, sized};

fn keep_calling(cx: &mut Context, session: SessionId, request: &'static [u8], done: Rc<Cell<u32>>) {
    let called = cx.call(session, SIZED, request, move |cx, _, result| {
        result.unwrap();
        done.update(|done| done + 1);
        keep_calling(cx, session, request, done);
    });
    called.unwrap();
}

/// A request of `len` bytes for a response of `response` bytes.
fn request(len: usize, response: usize) -> &'static [u8] {
    let mut request = pattern(0, len);
    request[..4].copy_from_slice(&sized(response));
    request.leak()
}

#[test]
fn busy_sessions_share_a_narrow_transmit_queue_evenly_and_resend_nothing() {
    for config in both() {
        for (tx_queue, route_queue) in [(Some(16), None), (None, Some(16))] {
            for request in [request(30_000, 4), request(4, 30_000)] {
                let config = changed(config.clone(), |config| {
                    (config.congestion, config.min_probe) = (None, ms(2))
                });
                let mut pair = Pair::new(HostConfig {
                    tx_queue,
                    route_queue,
                    ..config.into()
                });
                pair.world.clear_hook();
                let done: Vec<Rc<Cell<u32>>> = (0..50).map(|_| Rc::default()).collect();
                for done in &done {
                    let session = pair.world.connect(CLIENT, SERVER).unwrap();
                    keep_calling(pair.client(), session, request, done.clone());
                }
                pair.run(ms(2));
                done.iter().for_each(|done| done.set(0));
                pair.run(ms(12));
                let counts = || done.iter().map(|done| done.get());
                let (least, most) = (counts().min().unwrap(), counts().max().unwrap());
                assert!(least >= 5 && most <= least + 2, "{least} to {most}");
                assert_eq!(
                    (
                        pair.client().stats().retransmits,
                        pair.client().stats().drops.total()
                    ),
                    (0, 0)
                );
                assert_eq!(pair.server().stats().drops.total(), 0);
            }
        }
    }
}

#[test]
fn calls_of_one_packet_share_a_narrow_transmit_queue_evenly() {
    for (len, slots) in [(8000, 8), (4000, 32), (400, 64)] {
        let config = changed(Config::default(), |config| {
            (config.congestion, config.min_probe) = (None, ms(2));
            (config.slots, config.credits) = (slots, slots);
        });
        let mut host = HostConfig::from(config);
        (host.tx_queue, host.max_packet) = (Some(2), 8972);
        let mut pair = Pair::new(host);
        pair.world.clear_hook();
        let done: Vec<Rc<Cell<u32>>> = (0..4 * slots).map(|_| Rc::default()).collect();
        for lanes in done.chunks(slots) {
            let session = pair.world.connect(CLIENT, SERVER).unwrap();
            for done in lanes {
                keep_calling(pair.client(), session, request(len, 4), done.clone());
            }
        }
        pair.run(ms(2));
        done.iter().for_each(|done| done.set(0));
        pair.run(ms(20));
        let counts = || done.iter().map(|done| done.get());
        let (least, most) = (counts().min().unwrap(), counts().max().unwrap());
        assert!(
            least >= 5 && most <= least * 3 / 2,
            "{len}: {least} to {most}"
        );
    }
}

#[test]
fn a_peer_that_has_stopped_reading_delays_no_other_and_loses_nothing() {
    let mut pair = Pair::new(HostConfig {
        route_queue: Some(4),
        ..HostConfig::default()
    });
    let other = pair.add_host(Config::default());
    pair.world.pause(SERVER, Pause::Endpoint);
    let large = pattern(0, 100_000);
    let stuck = pair.call(ECHO, &large);
    pair.run(ms(1));
    pair.session = pair.world.connect(CLIENT, other).unwrap();
    pair.echo(8);
    for _ in 0..20 {
        pair.run(ms(200));
        let call = pair.call(ECHO, b"quick");
        assert!(pair.finish_within(us(20), &call).is_ok());
    }
    pair.world.resume(SERVER);
    assert!(pair.finish_within(ms(50), &stuck).unwrap() == large);
    assert_eq!(
        pair.client()
            .stats()
            .drops
            .get(erpc_net_core::DropReason::TxFull),
        0
    );
}

#[test]
fn a_session_that_loses_every_packet_on_a_path_that_carries_others_stays_open() {
    let mut pair = Pair::new(Config::default());
    let unlucky = pair.call(ECHO, b"unlucky");
    pair.hook(|datagram| {
        if datagram.bytes.ends_with(b"unlucky") {
            Fate::Drop
        } else {
            Fate::Pass
        }
    });
    pair.reconnect();
    for _ in 0..60 {
        pair.run(ms(100));
        pair.echo(8);
    }
    pair.hook(|_| Fate::Pass);
    assert!(pair.finish(&unlucky).is_ok());
}

#[test]
fn an_answer_that_has_arrived_is_delivered_before_the_close_that_follows_it() {
    let mut pair = Pair::new(Config::default());
    let mut calls = Vec::new();
    for _ in 0..10 {
        pair.reconnect();
        calls.extend((0..8).map(|_| pair.call(HOLD, b"")));
    }
    pair.run(ms(1));
    pair.world.pause(CLIENT, Pause::Endpoint);
    calls.iter().for_each(|_| pair.answer(&[1; 600]));
    pair.server().shut_down();
    pair.run(ms(5));
    assert!(
        pair.datagrams(Plane::Management)
            .iter()
            .any(|datagram| datagram.bytes[0] == GONE)
    );
    pair.world.resume(CLIENT);
    assert!(calls.iter().all(|call| pair.finish(call).is_ok()));
    pair.run(ms(1));
    assert_eq!(pair.closures(CLIENT), [CloseReason::ByPeer; 11]);
}

#[test]
fn probe_replies_that_nobody_asked_for_reach_no_endpoint() {
    let mut pair = Pair::new(Config::default());
    let accepted = pair
        .datagrams(Plane::Management)
        .into_iter()
        .find(|datagram| datagram.bytes[0] == CONNECT_REPLY);
    let (mut accepted, now) = (accepted.unwrap(), pair.world.now());
    let mut manager = own_manager(&mut pair, CLIENT);
    pair.reconnect();
    for _ in 0..2 {
        while let Some(command) = pair.client().next_command() {
            manager.handle_command(now, 0, command);
        }
        match manager.poll(now).unwrap() {
            Output::Deliver(_, notice) => pair.client().handle_notice(now, notice),
            Output::Send(_, request) => accepted.bytes[TOKEN].copy_from_slice(&request[TOKEN]),
            Output::Resolve(_) => unreachable!(),
        }
    }
    let reply = [
        &[PROBE_REPLY, 0, 0, 0, 1, 0, 0, 0][..],
        &[0; 16],
        &accepted.bytes[TOKEN],
        &[0],
    ]
    .concat();
    for bytes in std::iter::once(&accepted.bytes).chain([&reply; 100]) {
        manager.handle_datagram(now, accepted.from.into(), (*accepted.to.ip()).into(), bytes);
    }
    let notices = std::iter::from_fn(|| manager.poll(now))
        .filter(|output| matches!(output, Output::Deliver(..)));
    assert_eq!(
        (notices.count(), manager.dropped()),
        (1, 0),
        "only the connect's reply is delivered"
    );
}

#[test]
fn a_client_that_sends_without_reading_is_owed_a_bounded_amount() {
    let mut pair = Pair::new(HostConfig {
        route_queue: Some(4),
        ..HostConfig::default()
    });
    pair.echo(8);
    let mut request = pair.last(Kind::REQUEST);
    pair.world.pause(CLIENT, Pause::Endpoint);
    for _ in 0..1000 {
        request = request.later(8);
        pair.inject(SERVER, Plane::Data, request.encode());
    }
    assert!(pair.server().stats().requests < 100);
}

#[test]
fn an_answer_is_sent_even_if_its_session_closes_and_a_notice_comes_before_the_next_poll() {
    let mut pair = Pair::new(Config::default());
    pair.call(HOLD, b"");
    pair.run(us(100));
    let (mut manager, now) = (own_manager(&mut pair, SERVER), pair.world.now());
    pair.world.connect(SERVER, CLIENT).unwrap();
    manager.handle_command(now, 0, pair.server().next_command().unwrap());
    let Some(Output::Deliver(_, notice)) = manager.poll(now) else {
        panic!("a literal address is resolved at once");
    };
    let responder = pair.held.borrow_mut().remove(0);
    let session = responder.session();
    pair.server().respond(responder, b"goodbye");
    pair.server().close(session).unwrap();
    pair.server().handle_notice(now, notice);
    pair.run(us(100));
    assert_eq!(pair.last(Kind::RESPONSE).data, b"goodbye");
}

/// A manager beside the one that the simulator runs for a host, whose outputs a test can see.
fn own_manager(pair: &mut Pair, host: HostId) -> Manager {
    let address = pair.world.address(host, Plane::Management).into();
    let mut manager = Manager::new(address, ManagerConfig::default(), 1).unwrap();
    manager.attach(0);
    manager
}
