//! Sizes, errors, deadlines and back-pressure.

use std::rc::Rc;
use std::time::Duration;

use erpc::{CallError, Error, Fault, MAX_MESSAGE};

use crate::rig::*;

pub fn every_size_arrives_whole_in_both_directions_at_once(rig: &Rig) {
    // In an emulated machine a round trip outlasts the default, and go-back-N repeats itself.
    let mut pair = rig.pair_with(|config| config.rto = config.max_rto);
    let back = pair.server.connect(&pair.client);
    let terms = pair.client.rpc.session_stats(pair.session).unwrap();
    let packet = terms.mtu - HEADER;
    if !rig.classic {
        assert_eq!(terms.max_message, MAX_MESSAGE);
    }
    let sizes = [0, 1, 32, packet - 1, packet, packet + 1, 2 * packet];
    let mut calls = Vec::new();
    for len in sizes.into_iter().chain([33 * packet, terms.max_message]) {
        for (node, session) in [(&mut pair.client, pair.session), (&mut pair.server, back)] {
            let bytes = pattern(calls.len(), len);
            let request = node.rpc.alloc_copy(bytes).unwrap();
            calls.push((Call::start(&mut node.rpc, session, ECHO, request), bytes));
        }
    }
    for (call, bytes) in calls {
        assert_bytes(pair.finish(call), bytes);
    }
    pair.server.rpc.close(back).unwrap();
    pair.close();
}

pub fn a_message_over_the_limit_is_refused_with_the_limit(rig: &Rig) {
    let mut pair = rig.pair();
    let (rpc, session) = (&mut pair.client.rpc, pair.session);
    let limit = rpc.session_stats(session).unwrap().max_message;
    let request = pattern(0, limit + 1);
    let rejected = rpc.call(session, ECHO, request, |_, _, _| unreachable!());
    assert_eq!(rejected.unwrap_err().error, Error::TooLarge { limit });

    let outcome = pair.call(SIZED, sized(limit + 1));
    assert_eq!(outcome, rig.fault(Fault::ResponseTooLarge, true));
    pair.assert_works();
}

pub fn a_response_may_be_far_larger_than_its_request(rig: &Rig) {
    let mut pair = rig.pair();
    for len in [0, 129, 500_000, 1] {
        assert_bytes(pair.call(SIZED, sized(len)), pattern(0, len));
    }
    pair.close();
}

pub fn a_small_call_overtakes_a_large_one(rig: &Rig) {
    // Loopback's own MTU would leave the large call only a few round trips.
    let mut pair = rig.pair_with(|config| config.mtu = 1400);
    let terms = pair.client.rpc.session_stats(pair.session).unwrap();
    let large = pair.start(ECHO, pattern(0, terms.max_message));
    pair.until(|_, server| server.rpc.stats().rx_packets > 100);

    let before = pair.client.rpc.stats();
    assert_bytes(pair.call(ECHO, pattern(1, 32)), pattern(1, 32));
    let after = pair.client.rpc.stats();
    let resent = after.retransmits - before.retransmits;
    let round_trips = (after.tx_packets - before.tx_packets - resent) / terms.credits as u64;
    assert!(round_trips <= 16, "it took {round_trips} round trips");
    assert!(!large.is_over());
    pair.close();
}

pub fn one_buffer_goes_to_three_sessions(rig: &Rig) {
    let mut pair = rig.pair();
    let bytes = pattern(3, 100_000);
    pair.server.handle(CUSTOM, move |request, reply| {
        reply.send(&[u8::from(request[..] == *bytes)]);
    });
    let [second, third] = [(); 2].map(|()| pair.client.connect(&pair.server));
    let payload = Rc::new(pair.client.rpc.alloc_copy(bytes).unwrap());
    let calls = [pair.session, second, third]
        .map(|session| Call::start(&mut pair.client.rpc, session, CUSTOM, payload.clone()));

    pair.until(|client, _| {
        let pending = calls.iter().filter(|call| !call.is_over()).count();
        assert_eq!(Rc::strong_count(&payload), 1 + pending);
        assert_eq!(client.rpc.stats().buffers, 1, "it was copied");
        pending == 0
    });
    assert!(calls.map(|call| pair.finish(call).unwrap()) == [[1]; 3]);
    assert!(Rc::into_inner(payload).unwrap()[..] == *bytes);
    pair.close();
}

pub fn a_failed_handler_fails_only_its_call(rig: &Rig) {
    let mut pair = rig.pair();
    pair.server
        .handle(CUSTOM, |request, reply| match request[0] {
            0 => drop(reply),
            1 => reply.fail(Fault::Application(7)),
            _ => std::panic::resume_unwind(Box::new("a handler's bug")),
        });
    let worker = pair
        .server
        .rpc
        .register_worker(CUSTOM + 1, |request, responder| match request[0] {
            0 => drop(responder),
            1 => responder.fail(Fault::Application(7)),
            _ => std::panic::resume_unwind(Box::new("a worker's bug")),
        });
    worker.unwrap();

    for request_type in [CUSTOM, CUSTOM + 1] {
        let faults = [Fault::Unanswered, Fault::Application(7), Fault::Panicked];
        for (how, fault) in (0..).zip(faults) {
            assert_eq!(pair.call(request_type, vec![how]), rig.fault(fault, true));
        }
    }
    for len in [0, 100_000] {
        let outcome = pair.call(200, pattern(0, len));
        assert_eq!(outcome, rig.fault(Fault::UnknownType, false));
    }
    pair.assert_works();
}

pub fn unanswered_calls_time_out_and_the_session_goes_on(rig: &Rig) {
    let mut pair = rig.pair();
    let (timeout, mut timed_out) = (Duration::from_millis(10), 0);
    for _ in 0..25 {
        let calls = [(); 4].map(|()| Call::default());
        for call in &calls {
            let rpc = &mut pair.client.rpc;
            let started = rpc.call_within(timeout, pair.session, HOLD, "?", call.continuation());
            started.unwrap();
        }
        for call in calls {
            let failed = pair.finish(call).unwrap_err();
            // A server that stalls may find no time left to start the handler.
            let was_shed = failed.error == Error::Remote(Fault::Busy) && !failed.may_have_run;
            assert!(failed.error == Error::TimedOut || was_shed, "{failed:?}");
            timed_out += usize::from(!was_shed);
        }
    }
    assert!(timed_out >= 25, "only {timed_out} calls timed out");
    // A classic server cannot be told to give up a call, so only an answer frees its slot.
    let held = pair.server.held.clone();
    let call = pair.start(ECHO, "next");
    pair.until(|_, _| {
        if rig.classic {
            held.take().into_iter().for_each(|late| late.send(b"late"));
        }
        call.is_over()
    });
    assert_bytes(pair.finish(call), b"next");
    held.take().into_iter().for_each(|late| late.send(b"late"));
    pair.assert_works();
}

pub fn a_stalled_server_pushes_back_at_the_backlog_limit(rig: &Rig) {
    let limit = 20;
    let mut pair = rig.pair_with(|config| config.max_backlog = limit);
    let room = limit + pair.client.rpc.config().slots;
    let calls: Vec<_> = (0..room)
        .map(|n| pair.start(ECHO, pattern(n, 40)))
        .collect();
    drive([&mut pair.client], |[client]| {
        let more = |_: &mut _, _, _: Result<erpc::Message<'_>, CallError>| unreachable!();
        let rejected = client.rpc.call(pair.session, ECHO, vec![7], more);
        let rejected = rejected.unwrap_err();
        assert_eq!(rejected.error, Error::BacklogFull { limit });
        assert_eq!(rejected.request, [7]);
        client.rpc.stats().retransmits >= 16
    });

    for (n, call) in calls.into_iter().enumerate() {
        assert_bytes(pair.finish(call), pattern(n, 40));
    }
    assert_eq!(pair.server.rpc.stats().requests, room as u64);
    pair.assert_works();
}
