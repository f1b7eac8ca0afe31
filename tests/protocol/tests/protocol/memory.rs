//! Message memory stays within its budget, is waited for, and goes back.

use std::time::Duration;

use erpc_net_core::{Config, Error, Fault, MsgBuf};
use erpc_net_protocol_tests::wire::Kind;
use erpc_net_protocol_tests::{Call, ECHO, HOLD, Pair, SIZED, ms, pattern, us};
use erpc_net_sim::{Fate, HostConfig, HostId, Pause, Plane};

use crate::{CLIENT, SERVER, both, changed, close_and_check, maybe_ran, never_ran, sized, with};

#[test]
fn requests_wait_their_turn_for_memory_on_every_version() {
    for version in [0, 1, 2] {
        let client = if version == 0 {
            Config::classic()
        } else {
            Config::default()
        };
        let mut pair =
            Pair::connecting(client, with(|config| config.reassembly_memory = 256 << 10));
        pair.world.set_hook(move |_, datagram| {
            if datagram.plane() == Plane::Management && datagram.bytes[0] == 3 && version == 1 {
                datagram.bytes[280] = version;
            }
            Fate::Pass
        });
        let mut request = pattern(0, 100_000);
        request[..4].copy_from_slice(&sized(8));
        let mut calls = Vec::new();
        // Only one request of a session can wait on version 1.
        let each = if version == 1 { 1 } else { 4 };
        for _ in 0..20 / each {
            pair.reconnect();
            calls.extend((0..each).map(|_| pair.call(SIZED, &request)));
        }
        for call in &calls {
            assert_eq!(
                pair.finish(call).unwrap(),
                pattern(1, 8),
                "version {version}"
            );
            assert!(pair.server().stats().reassembly_memory <= 256 << 10);
        }
        close_and_check(&mut pair);
    }
}

#[test]
fn a_request_that_waits_for_seconds_is_no_dead_path_and_sends_next_to_nothing() {
    let mut pair = Pair::between(
        Config::default(),
        with(|config| config.message_memory = 1 << 20),
    );
    let hoard = pair.server().alloc(500_000).unwrap();
    let call = pair.call(HOLD, &pattern(0, 500_000));
    pair.run(ms(8000));
    assert!(pair.packets(Kind::REQUEST).len() < 50 && !call.is_done());
    drop(hoard);
    pair.run(ms(5));
    pair.answer(b"at last");
    assert_eq!(pair.finish(&call).unwrap(), b"at last");
}

#[test]
fn a_request_that_could_never_fit_is_refused_at_once() {
    let limits = [
        with(|config| config.reassembly_memory = 100_000),
        with(|config| config.message_memory = 100_000),
    ];
    for server in limits {
        let mut pair = Pair::between(Config::default(), server);
        let call = pair.call(ECHO, &[0; 100_000]);
        assert_eq!(
            pair.finish_within(ms(1), &call),
            never_ran(Error::Remote(Fault::NoRequestMemory))
        );
    }
}

#[test]
fn an_idle_session_gives_its_responses_back_even_if_packets_are_lost() {
    for size in [129, 900, 10_000, 100_000] {
        let mut pair = Pair::new(Config::default());
        let (idle, mut losses) = (pair.server().stats().buffers, 3);
        pair.hook(move |datagram| {
            let is_lost =
                datagram.plane() == Plane::Data && datagram.bytes[13] >> 4 == 10 && losses > 0;
            losses -= i32::from(is_lost);
            if is_lost { Fate::Drop } else { Fate::Pass }
        });
        let calls: Vec<_> = (0..8).map(|_| pair.call(SIZED, &sized(size))).collect();
        assert!(calls.iter().all(|call| pair.finish(call).is_ok()));
        pair.run(ms(10_000));
        assert_eq!(pair.server().stats().buffers, idle, "{size}");
        assert_eq!(
            (pair.server().next_poll(), pair.client().next_poll()),
            (None, None)
        );
    }
}

#[test]
fn a_waiting_call_hardly_polls_and_still_recovers_a_lost_answer_at_once() {
    let mut pair = Pair::new(Config::default());
    let call = pair.call_within(ms(3_600_000), HOLD, b"");
    pair.run(ms(60_000));
    assert!(pair.packets(Kind::REQUEST).len() < 20);
    pair.hook_next(Fate::Drop, Kind::RESPONSE);
    pair.answer(b"late");
    assert_eq!(pair.finish_within(ms(10), &call).unwrap(), b"late");
}

#[test]
fn responses_from_the_heap_count_against_the_budget() {
    let mut pair = Pair::between(
        Config::default(),
        with(|config| config.message_memory = 1 << 20),
    );
    let calls: Vec<_> = (0..4).map(|_| pair.call(HOLD, b"")).collect();
    pair.run(ms(1));
    for responder in pair.held.take() {
        responder.send_buf(MsgBuf::zeroed(400_000).unwrap());
    }
    pair.run(us(5));
    assert!((800_000..=1 << 20).contains(&pair.server().stats().message_memory));
    let outcomes = calls
        .iter()
        .map(|call| pair.finish(call).map(|response| response.len()));
    let no_memory = maybe_ran(Error::Remote(Fault::NoResponseMemory));
    assert_eq!(
        outcomes.collect::<Vec<_>>(),
        [Ok(400_000), Ok(400_000), no_memory, no_memory]
    );
    pair.run(ms(1));
    assert!(pair.server().stats().message_memory < 100_000);
}

#[test]
fn free_memory_serves_any_size_at_once_where_it_is_registered() {
    let config = with(|config| config.message_memory = 4 << 20);
    let mut pair = Pair::new(HostConfig {
        late_reads: Some(us(5)),
        ..config.into()
    });
    for size in [60_000, 1 << 20, 3000, 2 << 20] {
        let burst: Vec<_> = std::iter::from_fn(|| pair.client().alloc(size).ok()).collect();
        assert!(burst.len() * burst[0].capacity() >= 2 << 20, "{size}");
        pair.run(ms(2));
    }
}

#[test]
fn memory_goes_back_within_seconds_of_a_burst_unless_a_setting_keeps_it() {
    for late_reads in [None, Some(us(5))] {
        for (retention, is_kept) in [
            (Config::default().memory_retention, false),
            (Duration::MAX, true),
        ] {
            let config = with(|config| config.memory_retention = retention);
            let mut pair = Pair::new(HostConfig {
                late_reads,
                ..config.into()
            });
            let burst: Vec<_> = (0..600)
                .map(|n| pair.server().alloc([1000, 50_000][n % 2]).unwrap())
                .collect();
            pair.run(ms(100));
            drop(burst);
            for _ in 0..50 {
                pair.echo(32);
                pair.run(ms(100));
            }
            let held = pair.server().stats().message_memory;
            assert!(
                if is_kept {
                    held > 16 << 20
                } else {
                    held < 1 << 20
                },
                "{held}"
            );
        }
    }
}

#[test]
fn with_clear_buffers_a_short_write_reveals_nothing() {
    for config in both() {
        for clears in [false, true] {
            let mut pair = Pair::new(changed(config.clone(), |config| {
                config.clear_buffers = clears
            }));
            let careless = pair
                .server()
                .register(9, |request, mut reply| match request[0] {
                    0 => reply.send_with(100, |_| {}),
                    1 => reply.send_with(2000, |_| {}),
                    _ => {
                        let mut buffer = reply.context().alloc(1025).unwrap();
                        buffer.resize(2000).unwrap();
                        reply.send_buf(buffer);
                    }
                });
            careless.unwrap();
            for (way, size) in [(0, 100), (1, 2000), (2, 2000)] {
                pair.ask(ECHO, &vec![7; size]).unwrap();
                assert_eq!(
                    pair.ask(9, &[way]).unwrap().contains(&7),
                    !clears,
                    "way {way}"
                );
            }
        }
    }
}

#[test]
fn a_fifty_way_incast_of_large_requests_completes_on_default_settings() {
    let mut pair = Pair::new(HostConfig {
        max_packet: 65_507,
        ..HostConfig::default()
    });
    pair.world.clear_hook();
    let request = &*vec![0; 4_200_000].leak();
    let calls: Vec<_> = (0..50)
        .map(|_| {
            let (session, call) = (pair.world.connect(CLIENT, SERVER).unwrap(), Call::default());
            pair.client()
                .call(session, SIZED, request, call.continuation())
                .unwrap();
            call
        })
        .collect();
    assert!(calls.iter().all(|call| pair.finish(call).is_ok()));
    assert!(
        pair.server()
            .stats()
            .drops
            .get(erpc_net_core::DropReason::NoMemory)
            > 0
    );
}

#[test]
fn a_request_that_cannot_get_memory_holds_up_none_that_can() {
    let mut pair = Pair::between(
        Config::default(),
        with(|config| config.message_memory = 2 << 20),
    );
    let _hoard = pair.server().alloc(1 << 20).unwrap();
    let stuck = pair.call(SIZED, &[0; 1 << 20]);
    pair.run(ms(5));
    let mut calls = Vec::new();
    for _ in 0..8 {
        pair.reconnect();
        calls.push(pair.call(SIZED, &[0; 200_000]));
    }
    assert!(
        calls
            .iter()
            .all(|call| pair.finish_within(ms(20), call).is_ok())
            && !stuck.is_done()
    );
}

#[test]
fn a_request_that_a_slow_handler_holds_up_is_not_evicted_as_stalled() {
    for config in both() {
        let config = changed(config, |config| {
            (config.reassembly_memory, config.path_timeout) = (1 << 20, ms(800))
        });
        let mut pair = Pair::new(config);
        let cpu = pair.world.cpu(SERVER);
        let slow = pair.server().register(9, move |_, reply| {
            cpu.spend(ms(1000));
            reply.send(b"");
        });
        slow.unwrap();
        let mut request = vec![0; 1 << 20];
        request[0] = 4;
        let calls =
            [(SIZED, &request[..]), (SIZED, &request), (9, &[])].map(|(request_type, request)| {
                pair.reconnect();
                pair.run(us(30));
                pair.call(request_type, request)
            });
        assert!(
            calls[..2]
                .iter()
                .all(|call| pair.finish(call).unwrap().len() == 4)
        );
    }
}

const LONG: &[u8] = &[0; 60_000];

/// A server whose memory for requests is all taken by a call, of which only the first packet arrives.
fn held_up() -> (Pair, Call) {
    let server = with(|config| config.reassembly_memory = 64 << 10);
    let mut pair = Pair::between(Config::default(), server);
    pair.hook_packets(Fate::Drop, |packet| {
        packet.kind.plain() == Kind::REQUEST && packet.number > 0
    });
    let call = pair.call(SIZED, LONG);
    pair.run(ms(1));
    (pair, call)
}

/// Makes a long call on a new session of `host`.
fn call_from(pair: &mut Pair, host: HostId) -> Call {
    let (session, call) = (pair.world.connect(host, SERVER).unwrap(), Call::default());
    let client = pair.world.endpoint(host);
    client
        .call(session, SIZED, LONG, call.continuation())
        .unwrap();
    call
}

#[test]
fn clients_that_fall_silent_while_they_wait_lose_only_their_turns() {
    let (mut pair, first) = held_up();
    let silent = pair.add_host(Config::default());
    let calls: Vec<_> = (0..10).map(|_| call_from(&mut pair, silent)).collect();
    pair.run(ms(1));
    pair.world.pause(silent, Pause::Endpoint);
    pair.world.clear_hook();
    pair.finish(&first).unwrap();
    let last = pair.call(SIZED, LONG);
    pair.finish_within(ms(250), &last).unwrap();
    pair.world.resume(silent);
    assert!(
        calls
            .iter()
            .all(|call| pair.finish_within(ms(10), call).is_ok())
    );
}

#[test]
fn a_stalled_request_makes_way_for_a_client_that_cannot_join_the_line() {
    let (mut pair, _) = held_up();
    pair.world.pause(CLIENT, Pause::Endpoint);
    pair.world.clear_hook();
    pair.run(ms(3000));
    let classic = pair.add_host(Config::classic());
    let call = call_from(&mut pair, classic);
    pair.finish_within(ms(50), &call).unwrap();
}

#[test]
fn reminders_that_overflow_a_receive_queue_do_not_do_so_again() {
    let config = with(|config| {
        (config.slots, config.oversubscription) = (64, 16);
        config.extensions -= erpc_net_core::Extensions::PACKING;
    });
    let client = HostConfig {
        rx_queue: 4,
        ..config.clone().into()
    };
    let mut pair = Pair::between(client, config);
    let idle = pair.server().stats().buffers;
    let calls: Vec<_> = (0..64).map(|_| pair.call(HOLD, b"")).collect();
    pair.run(ms(1000));
    // The answers leave together, and so do their reminders.
    for responder in pair.held.take() {
        responder.send(&[0; 500]);
    }
    assert!(
        calls
            .iter()
            .all(|call| pair.finish_within(ms(100), call).is_ok())
    );
    pair.run(ms(1000));
    assert_eq!(pair.server().stats().buffers, idle);
}
