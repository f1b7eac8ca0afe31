//! Calls, their deadlines and their ends.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use erpc_net_core::{Config, Error, Fault, MAX_MESSAGE, MsgBuf};
use erpc_net_protocol_tests::wire::management::FIRST_REQUEST;
use erpc_net_protocol_tests::wire::{FULL, Kind};
use erpc_net_protocol_tests::{Call, ECHO, HOLD, Pair, SIZED, ms, pattern, us};
use erpc_net_sim::{Fate, HostConfig, Plane};

use crate::{
    CLIENT, CLOSED_HERE, SERVER, both, changed, close_and_check, maybe_ran, never_ran, only, sized,
    with,
};

#[test]
fn every_size_arrives_exactly_in_both_directions_at_once() {
    for config in both() {
        let mut pair = Pair::new(config);
        let limit = pair.session_stats().max_message;
        assert_eq!(
            limit,
            if pair.session_stats().extensions.is_empty() {
                7_903_368
            } else {
                MAX_MESSAGE
            }
        );
        pair.world.clear_hook();
        let back = pair.world.connect(SERVER, CLIENT).unwrap();
        let sizes = [
            0,
            1,
            FULL - 1,
            FULL,
            FULL + 1,
            2 * FULL,
            32 * FULL + 1,
            limit,
        ];
        let calls = sizes.map(|size| {
            let (request, reverse) = (pattern(size, size), Call::default());
            pair.server()
                .call(back, ECHO, request.clone(), reverse.continuation())
                .unwrap();
            (pair.call(ECHO, &request), reverse, request)
        });
        for (call, reverse, request) in calls {
            assert!(
                pair.finish(&call).unwrap() == request && pair.finish(&reverse).unwrap() == request
            );
        }
        let session = pair.session;
        let rejected = pair
            .client()
            .call(session, ECHO, vec![0; limit + 1], |_, _, _| {})
            .unwrap_err();
        assert_eq!(
            (rejected.error, rejected.request.len()),
            (Error::TooLarge { limit }, limit + 1)
        );
    }
}

#[test]
fn packet_numbers_wrap_within_a_call_of_the_largest_size_under_loss() {
    let mut pair = Pair::new(with(|config| config.mtu = 526));
    let mut count = 0;
    pair.world.set_hook(move |_, _| {
        count += 1;
        if count % 499 == 0 {
            Fate::Drop
        } else {
            Fate::Pass
        }
    });
    // 16,384 packets each way: every number is used twice.
    pair.echo(MAX_MESSAGE);
    assert!(pair.client().stats().retransmits > 0);
}

/// The client's half of this is a unit test, since its first number is random.
#[test]
fn a_server_follows_request_numbers_across_their_wrap() {
    const FIRST: u64 = (1 << 44) - 64;
    let config = only(erpc_net_core::Extensions::all() - erpc_net_core::Extensions::PACKING);
    let mut pair = Pair::connecting(config.clone(), config);
    let (server, mut shift) = (pair.world.address(SERVER, Plane::Data), None);
    pair.hook(move |datagram| {
        if datagram.plane() == Plane::Data {
            let mut packet = erpc_net_protocol_tests::wire::decode(&datagram.bytes)
                .unwrap()
                .remove(0);
            let shift: u64 = shift.unwrap();
            packet = packet.later(if datagram.to == server {
                shift
            } else {
                shift.wrapping_neg()
            });
            datagram.bytes = packet.encode();
            return Fate::Duplicate(us(30));
        }
        shift.get_or_insert_with(|| {
            let own = u64::from_le_bytes(datagram.bytes[FIRST_REQUEST].try_into().unwrap());
            datagram.bytes[FIRST_REQUEST].copy_from_slice(&FIRST.to_le_bytes());
            FIRST.wrapping_sub(own)
        });
        Fate::Pass
    });
    (0..20).for_each(|round| pair.echo(round % 2 * 3000));
    assert_eq!(
        (pair.runs.get(), pair.last(Kind::RESPONSE).request),
        (20, 19 * 8 - 64)
    );
}

#[test]
fn a_response_is_whole_or_an_error_whatever_the_caller_expected() {
    for config in both() {
        let is_classic = config.extensions.is_empty();
        let mut pair = Pair::between(
            changed(config.clone(), |config| config.max_message = 100_000),
            config,
        );
        assert!(pair.ask(SIZED, &sized(100_000)).unwrap() == pattern(1, 100_000));
        let error = if is_classic {
            Error::TooLarge { limit: 100_000 }
        } else {
            Error::Remote(Fault::ResponseTooLarge)
        };
        for _ in 0..10 {
            assert_eq!(pair.ask(SIZED, &sized(100_001)), maybe_ran(error));
        }
        pair.echo(32);
    }
}

#[test]
fn calls_complete_in_any_order_and_the_backlog_in_its_own() {
    for config in both() {
        let mut pair = Pair::new(config);
        let held: Vec<_> = (0..7).map(|_| pair.call(HOLD, b"")).collect();
        let queued: Vec<_> = (0..20).map(|index| pair.call(ECHO, &[index])).collect();
        for (index, call) in queued.iter().enumerate() {
            assert_eq!(pair.finish(call).unwrap(), [index as u8]);
            assert!(
                queued[index + 1..]
                    .iter()
                    .chain(&held)
                    .all(|later| !later.is_done())
            );
        }
    }
}

#[test]
fn a_small_call_overtakes_a_huge_transfer_within_a_few_round_trips() {
    for config in both() {
        for (request_type, request) in [
            (ECHO, pattern(0, 7 << 20)),
            (SIZED, sized(7 << 20).to_vec()),
        ] {
            let mut pair = Pair::new(config.clone());
            let huge = pair.call(request_type, &request);
            pair.run(us(200));
            let small = pair.call(ECHO, &[7; 32]);
            // A round trip behind 32 full packets takes 11 µs.
            assert_eq!(pair.finish_within(us(30), &small).unwrap(), [7; 32]);
            assert!(!huge.is_done());
        }
    }
}

#[test]
fn slots_share_the_credits_fairly_and_never_exceed_them() {
    for config in both() {
        let mut pair = Pair::new(config);
        (0..8).for_each(|_| _ = pair.call(HOLD, &pattern(0, 200 * FULL)));
        for _ in 0..100 {
            pair.run(us(3));
            assert!((1..=32).contains(&pair.session_stats().in_flight));
        }
        let mut sent = [0; 8];
        pair.packets(Kind::REQUEST)
            .iter()
            .for_each(|packet| sent[packet.request as usize % 8] += 1);
        let (least, most) = (sent.iter().min().unwrap(), sent.iter().max().unwrap());
        assert!(*least > 50 && most * 2 < least * 3, "{sent:?}");
    }
}

#[test]
fn a_hundred_time_outs_leave_the_session_usable() {
    let mut pair = Pair::new(Config::default());
    for _ in 0..100 {
        let call = pair.call_within(ms(10), HOLD, b"never answered");
        pair.run(ms(10) - us(1));
        assert!(!call.is_done());
        assert_eq!(
            pair.finish_within(us(50), &call),
            maybe_ran(Error::TimedOut)
        );
    }
    pair.echo(32);
    assert_eq!(pair.runs.get(), 101);
}

#[test]
fn a_deadline_runs_from_the_call_and_not_from_the_last_poll() {
    let mut pair = Pair::new(Config::default());
    pair.run(ms(60_000));
    let call = pair.call_within(ms(1), ECHO, b"soon");
    assert_eq!(pair.finish(&call).unwrap(), b"soon");
}

#[test]
fn a_call_that_has_to_queue_asks_for_the_poll_that_starts_its_deadline() {
    let mut pair = Pair::new(with(|config| config.slots = 1));
    pair.call(HOLD, b"");
    pair.run(ms(1000));
    let queued = pair.call_within(ms(10), ECHO, b"");
    assert_eq!(
        pair.finish_within(ms(11), &queued),
        never_ran(Error::TimedOut)
    );
}

#[test]
fn a_call_in_a_reused_slot_gets_only_its_own_reply() {
    for config in both() {
        let mut pair = Pair::new(changed(config, |config| config.slots = 1));
        pair.hook_next(Fate::Delay(ms(3)), Kind::RESPONSE);
        let old = pair.call_within(us(100), ECHO, b"old");
        assert_eq!(pair.finish(&old), maybe_ran(Error::TimedOut));
        let new = pair.call(HOLD, b"new");
        pair.run(ms(20));
        assert!(!new.is_done());
        pair.answer(b"its own");
        assert_eq!(pair.finish(&new).unwrap(), b"its own");
    }
}

#[test]
fn cancel_time_out_reply_and_close_in_every_order_complete_a_call_once() {
    let orders = (0..256).map(|n| [n % 4, n / 4 % 4, n / 16 % 4, n / 64]);
    let orders: Vec<_> = orders
        .filter(|order| (0..4).all(|step| order.contains(&step)))
        .collect();
    assert_eq!(orders.len(), 24);
    for config in both() {
        for (order, gap) in orders
            .iter()
            .flat_map(|order| [(order, None), (order, Some(us(1))), (order, Some(us(20)))])
        {
            let mut pair = Pair::new(config.clone());
            let call = pair.call_within(ms(2), HOLD, &pattern(0, 2000));
            pair.run(us(100));
            for step in order {
                match step {
                    0 => _ = pair.client().cancel(call.id.unwrap()),
                    1 => pair.run(ms(2)),
                    2 => pair.answer(b"reply"),
                    _ => pair.close(),
                }
                gap.inspect(|&gap| pair.run(gap));
            }
            let ends = [
                maybe_ran(Error::Cancelled),
                maybe_ran(Error::TimedOut),
                Ok(b"reply".to_vec()),
                maybe_ran(CLOSED_HERE),
            ];
            // A reply that is still on its way loses to a cancel or a close.
            let is_overtaken = order[0] == 2 && order[1] != 1 && gap < Some(us(20));
            assert_eq!(
                pair.finish(&call),
                ends[order[usize::from(is_overtaken)]],
                "{order:?} {gap:?}"
            );
            assert!(!pair.client().cancel(call.id.unwrap()));
            close_and_check(&mut pair);
        }
    }
}

#[test]
fn a_call_cancelled_before_it_has_all_left_never_runs() {
    let mut pair = Pair::new(with(|config| config.slots = 2));
    let sending = pair.call(ECHO, &pattern(0, 1 << 20));
    pair.run(us(20));
    let (unsent, queued) = (pair.call(ECHO, b""), pair.call(ECHO, b""));
    let calls = [queued, unsent, sending];
    assert!(
        calls
            .iter()
            .all(|call| pair.client().cancel(call.id.unwrap()))
    );
    calls
        .iter()
        .for_each(|call| assert_eq!(pair.finish(call), never_ran(Error::Cancelled)));
    pair.run(ms(10));
    assert_eq!(
        (pair.runs.get(), pair.server().stats().reassembly_memory),
        (0, 0)
    );
    pair.echo(32);
}

#[test]
fn a_handler_sees_its_callers_deadline_and_cancel() {
    for size in [0, 5000] {
        let mut pair = Pair::new(Config::default());
        let due = pair.world.now() + ms(50);
        let call = pair.call_within(ms(50), HOLD, &pattern(0, size));
        pair.run(ms(1));
        let responder = pair.held.borrow_mut().remove(0);
        let deadline = responder.deadline().unwrap();
        assert!(due - deadline < us(100) && deadline - due < us(100));
        assert!(pair.server().is_awaited(&responder));
        pair.client().cancel(call.id.unwrap());
        pair.run(us(20));
        assert!(!pair.server().is_awaited(&responder));
    }
}

#[test]
fn a_missing_or_failing_handler_is_a_typed_error_and_the_server_goes_on() {
    for config in both() {
        let is_classic = config.extensions.is_empty();
        let mut pair = Pair::new(config);
        pair.server().register(10, |_, reply| drop(reply)).unwrap();
        pair.server()
            .register(11, |_, reply| drop(reply.defer()))
            .unwrap();
        pair.server()
            .register(12, |_, reply| reply.fail(Fault::Application(404)))
            .unwrap();
        for (request_type, expected) in [
            (9, never_ran(Error::Remote(Fault::UnknownType))),
            (10, maybe_ran(Error::Remote(Fault::Unanswered))),
            (11, maybe_ran(Error::Remote(Fault::Unanswered))),
            (12, maybe_ran(Error::Remote(Fault::Application(404)))),
        ] {
            let expected = if is_classic { Ok(Vec::new()) } else { expected };
            for size in [8, 50_000] {
                assert_eq!(pair.ask(request_type, &pattern(0, size)), expected);
            }
        }
        pair.echo(32);
        assert_eq!(pair.server().stats().faults, 8);
        assert_eq!(pair.try_call(None, 255, b"").err(), Some(Error::Reserved));
        assert_eq!(pair.server().register(255, |_, _| {}), Err(Error::Reserved));
    }
}

#[test]
fn a_panic_in_a_handler_fails_its_call_alone() {
    let mut pair = Pair::new(Config::default());
    pair.server()
        .register(9, |_, _reply| panic!("on purpose"))
        .unwrap();
    let (doomed, next) = (pair.call(9, b""), pair.call(ECHO, b"same batch"));
    assert!(catch_unwind(AssertUnwindSafe(|| pair.run(ms(1)))).is_err());
    assert_eq!(
        pair.finish(&doomed),
        maybe_ran(Error::Remote(Fault::Panicked))
    );
    assert_eq!(pair.finish(&next).unwrap(), b"same batch");
}

#[test]
fn a_panic_in_a_continuation_loses_no_other_call() {
    for is_closed in [false, true] {
        let mut pair = Pair::new(Config::default());
        let session = pair.session;
        pair.client()
            .call(session, ECHO, "", |_, _, _| panic!("on purpose"))
            .unwrap();
        let next = pair.call(ECHO, b"");
        if is_closed {
            pair.close();
        }
        assert!(catch_unwind(AssertUnwindSafe(|| pair.run(ms(1)))).is_err());
        pair.client();
        assert_eq!(pair.finish(&next).is_err(), is_closed);
        close_and_check(&mut pair);
    }
}

#[test]
fn one_payload_goes_to_three_servers_without_a_copy_and_returns_after_the_last() {
    for config in both() {
        let nic = HostConfig {
            late_reads: Some(us(20)),
            ..config.into()
        };
        let mut pair = Pair::new(nic.clone());
        let servers = [SERVER, pair.add_host(nic.clone()), pair.add_host(nic)];
        let payload: Rc<MsgBuf> = pair
            .client()
            .alloc_copy(&pattern(0, 100_000))
            .unwrap()
            .into();
        let calls = servers.map(|server| {
            let (session, call) = (pair.world.connect(CLIENT, server).unwrap(), Call::default());
            pair.client()
                .call(session, HOLD, payload.clone(), call.continuation())
                .unwrap();
            call
        });
        pair.run(ms(1));
        assert_eq!(pair.client().stats().buffers, 1);
        for left in [3, 2, 1] {
            assert_eq!(Rc::strong_count(&payload), 1 + left);
            pair.answer(b"got it");
            pair.run(us(100));
        }
        assert!(
            calls.iter().all(|call| pair.finish(call).is_ok()) && Rc::into_inner(payload).is_some()
        );
    }
}

#[test]
fn a_deferred_answer_can_be_written_in_place_through_any_endpoint() {
    let mut pair = Pair::new(Config::default());
    for (host, panics) in [(SERVER, false), (CLIENT, false), (SERVER, true)] {
        let call = pair.call(HOLD, b"");
        pair.run(us(20));
        let responder = pair.held.borrow_mut().remove(0);
        let fill =
            |bytes: &mut [u8]| bytes.copy_from_slice(if panics { b"too long" } else { b"ok" });
        _ = catch_unwind(AssertUnwindSafe(|| {
            pair.world.endpoint(host).respond_with(responder, 2, fill)
        }));
        let expected = if panics {
            maybe_ran(Error::Remote(Fault::Panicked))
        } else {
            Ok(b"ok".to_vec())
        };
        assert_eq!(pair.finish(&call), expected);
    }
}

#[test]
fn a_handler_can_call_back_to_its_client() {
    for config in both() {
        let mut pair = Pair::new(config);
        let registered = pair.server().register(9, |request, reply| {
            let (responder, cx) = reply.defer();
            let peer = cx.peer(responder.session()).unwrap();
            let (back, request) = (
                cx.connect(peer.address, peer.endpoint).unwrap(),
                request.keep(cx).unwrap(),
            );
            let nested = cx.call(back, ECHO, request, |cx, _, response| {
                cx.respond(responder, &response.unwrap())
            });
            nested.unwrap();
        });
        registered.unwrap();
        assert_eq!(pair.ask(9, b"there and back").unwrap(), b"there and back");
    }
}

#[test]
fn slow_handlers_on_three_nodes_run_once_while_resends_back_off() {
    for config in both() {
        let mut pair = Pair::new(config.clone());
        let hosts = [CLIENT, SERVER, pair.add_host(config)];
        let done = Rc::new(Cell::new(0));
        for (client, server) in hosts.into_iter().zip([hosts[1], hosts[2], hosts[0]]) {
            let (session, done) = (pair.world.connect(client, server).unwrap(), done.clone());
            let started =
                pair.world
                    .endpoint(client)
                    .call(session, HOLD, "work", move |_, _, response| {
                        done.set(done.get() + usize::from(*response.unwrap() == *b"done"));
                    });
            started.unwrap();
        }
        pair.run(ms(50));
        (0..3).for_each(|_| pair.answer(b"done"));
        pair.run(us(50));
        assert_eq!((done.get(), pair.runs.get()), (3, 3));
        for host in hosts {
            // A fixed timeout would make nine.
            assert!((1..=3).contains(&pair.world.endpoint(host).stats().retransmits));
        }
    }
}

#[test]
fn calls_that_end_before_the_next_poll_never_run_and_the_others_do() {
    for config in both() {
        for ended in 0..16 {
            let mut pair = Pair::new(config.clone());
            for _ in 0..2 {
                let warm: Vec<_> = (0..4).map(|_| pair.call(ECHO, b"")).collect();
                assert!(warm.iter().all(|call| pair.finish(call).is_ok()));
            }
            let request = |index| pattern(index, 20 * index);
            let calls: Vec<_> = (0..4)
                .map(|index| pair.call(ECHO, &request(index)))
                .collect();
            assert_eq!(pair.session_stats().in_flight, 4, "they are in the batch");
            let is_ended = |index: usize| ended >> index & 1 != 0;
            for index in (0..4).filter(|&index| is_ended(index)) {
                assert!(pair.client().cancel(calls[index].id.unwrap()));
            }
            for (index, call) in calls.iter().enumerate() {
                let expected = match is_ended(index) {
                    true => never_ran(Error::Cancelled),
                    false => Ok(request(index)),
                };
                assert_eq!(pair.finish(call), expected);
            }
            let last = pair.call(ECHO, b"");
            pair.close();
            assert_eq!(pair.finish(&last), never_ran(crate::CLOSED_HERE));
            pair.run(ms(10));
            assert_eq!(pair.runs.get(), 12 - u32::count_ones(ended) as usize);
            assert_eq!(pair.server().stats().drops.total(), 0);
        }
    }
}

#[test]
fn a_round_trip_is_timed_from_the_poll_that_sends_its_request() {
    let mut pair = Pair::new(Config::default());
    pair.echo(32);
    let first = pair.session_stats().rtt.unwrap();
    for pause in [us(15), us(500)].repeat(20) {
        let call = pair.call(ECHO, &[0; 32]);
        pair.world.cpu(crate::CLIENT).spend(pause);
        pair.finish(&call).unwrap();
    }
    assert!(pair.session_stats().rtt.unwrap() < first + us(1));
}

#[test]
fn a_handler_that_closes_its_session_may_still_answer() {
    let mut pair = Pair::new(Config::default());
    let registered = pair.server().register(9, |request, mut reply| {
        if !request.is_empty() {
            let session = reply.session();
            reply.context().close(session).unwrap();
        }
        reply.send(b"answer");
    });
    registered.unwrap();
    // Enough for requests to take the short path.
    (0..100).for_each(|_| assert_eq!(pair.ask(9, b"").unwrap(), b"answer"));
    let closed = Error::Closed(erpc_net_core::CloseReason::ByPeer);
    assert_eq!(pair.ask(9, b"close"), maybe_ran(closed));
}

#[test]
fn a_call_from_a_slow_continuation_has_all_its_time_though_another_call_ends() {
    let mut pair = Pair::new(Config::default());
    let held = pair.call(HOLD, b"");
    (0..100).for_each(|_| pair.echo(8));
    let (session, cpu) = (pair.session, pair.world.cpu(crate::CLIENT));
    let call = erpc_net_protocol_tests::Call::default();
    let done = call.continuation();
    let called = pair.client().call(session, ECHO, b"", move |cx, _, _| {
        cpu.spend(ms(50));
        cx.call_within(ms(10), session, ECHO, b"in time", done)
            .unwrap();
        assert!(cx.cancel(held.id.unwrap()));
    });
    called.unwrap();
    assert_eq!(pair.finish(&call).unwrap(), b"in time");
}

#[test]
fn nested_calls_do_not_wait_for_the_handlers_that_follow() {
    let mut pair = Pair::new(Config::default());
    let back = pair.world.connect(crate::SERVER, crate::CLIENT).unwrap();
    let cpu = pair.world.cpu(crate::SERVER);
    let registered = pair.server().register(9, move |_, mut reply| {
        cpu.spend(us(400));
        reply.context().call(back, ECHO, b"", |_, _, _| {}).unwrap();
        reply.send(b"");
    });
    registered.unwrap();
    for _ in 0..10 {
        let calls: Vec<_> = (0..8).map(|_| pair.call(9, b"")).collect();
        assert!(calls.iter().all(|call| pair.finish(call).is_ok()));
    }
    let stats = pair.server().session_stats(back).unwrap();
    assert!(
        stats.rtt.unwrap() < us(500) && stats.retransmits == 0,
        "{stats:?}"
    );
}
