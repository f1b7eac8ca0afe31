//! A server with more work than it can do answers in time what it can, and refuses the rest early.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::{
    Clock, CloseReason, Config, Context, Error, Fault, Instant, Responder, SessionId,
};
use erpc_net_protocol_tests::{ECHO, HOLD, Pair, ms, us};
use erpc_net_sim::{Fate, HostConfig, Pause, Plane};

use crate::{CLIENT, SERVER, both, maybe_ran, never_ran, with};

/// Keeps the polling thread busy for as many milliseconds as the request's first byte says.
const INLINE: u8 = 10;
/// Defers its answer to a back end that takes 10 ms over each, four at a time.
const BACK_END: u8 = 11;
const BUSY: Error = Error::Remote(Fault::Busy);

/// What became of some calls.
#[derive(Debug, Default)]
struct Tally {
    answered: usize,
    /// How long each call that was shed took to fail.
    shed: Vec<Duration>,
    timed_out: usize,
    may_have_run: usize,
}

struct Rig {
    pair: Pair,
    sessions: Vec<SessionId>,
    runs: Rc<Cell<usize>>,
    /// Answers that the back end will give, and when.
    back_end: Rc<RefCell<Vec<(Instant, Responder)>>>,
}

impl Rig {
    fn new(config: Config, sessions: usize) -> Self {
        let mut pair = Pair::new(HostConfig {
            rx_queue: 1 << 16,
            ..config.into()
        });
        pair.world.clear_hook();
        let (cpu, runs) = (pair.world.cpu(SERVER), Rc::new(Cell::new(0)));
        let count = runs.clone();
        let inline = pair.server().register(INLINE, move |request, reply| {
            count.update(|runs| runs + 1);
            cpu.spend(ms(request[0].into()));
            reply.send(b"");
        });
        inline.unwrap();
        let back_end: Rc<RefCell<Vec<_>>> = Rc::default();
        let (queue, mut free) = (back_end.clone(), [Instant::default(); 4]);
        let deferring = pair.server().register(BACK_END, move |_, reply| {
            let (responder, cx) = reply.defer();
            let first = free.iter_mut().min().unwrap();
            *first = cx.now().max(*first) + ms(10);
            queue.borrow_mut().push((*first, responder));
        });
        deferring.unwrap();
        let sessions = (0..sessions)
            .map(|_| pair.world.connect(CLIENT, SERVER).unwrap())
            .collect();
        pair.run(ms(20));
        Self {
            pair,
            sessions,
            runs,
            back_end,
        }
    }

    fn run(&mut self, duration: Duration) {
        let end = self.pair.world.now() + duration;
        while self.pair.world.now() < end {
            self.pair.run((end - self.pair.world.now()).min(us(250)));
            let now = self.pair.world.now();
            for (_, responder) in self
                .back_end
                .borrow_mut()
                .extract_if(.., |job| job.0 <= now)
            {
                responder.send(b"");
            }
        }
    }

    fn call(
        &mut self,
        session: usize,
        request_type: u8,
        timeout: Duration,
        tally: &Rc<RefCell<Tally>>,
    ) {
        let (tally, start, session) =
            (tally.clone(), self.pair.world.now(), self.sessions[session]);
        let called = self.pair.client().call_within(
            timeout,
            session,
            request_type,
            &[10],
            move |cx, _, result| {
                let tally = &mut *tally.borrow_mut();
                match result {
                    Ok(_) => tally.answered += 1,
                    Err(error) if error.error == BUSY && !error.may_have_run => {
                        tally.shed.push(cx.now() - start)
                    }
                    Err(error) => {
                        assert_eq!(error.error, Error::TimedOut);
                        tally.timed_out += 1;
                        tally.may_have_run += usize::from(error.may_have_run);
                    }
                }
            },
        );
        called.unwrap();
    }

    /// Offers `load` times what the handler can do for 2 s after a warm-up, with deadlines of 100 ms.
    /// Returns the goodput as a share of the capacity, and the tally.
    fn offer(&mut self, request_type: u8, load: f64) -> (f64, Tally) {
        let capacity = if request_type == INLINE { 100.0 } else { 400.0 };
        let tallies: [Rc<RefCell<Tally>>; 2] = Default::default();
        let mut sent = 0;
        for (tally, seconds) in tallies.iter().zip([1.5, 2.0]) {
            for _ in 0..(seconds * capacity * load) as usize {
                self.call(sent % self.sessions.len(), request_type, ms(100), tally);
                self.run(Duration::from_secs_f64(1.0 / capacity / load));
                sent += 1;
            }
        }
        self.run(ms(200));
        let tally = tallies[1].take();
        (tally.answered as f64 / 2.0 / capacity, tally)
    }
}

#[test]
fn goodput_stays_near_capacity_at_any_load_and_for_any_number_of_sessions() {
    for request_type in [INLINE, BACK_END] {
        for (sessions, load) in [
            (64, 1.2),
            (64, 3.0),
            (64, 10.0),
            (1, 1.2),
            (1, 10.0),
            (4, 3.0),
            (16, 10.0),
            (500, 3.0),
        ] {
            let (goodput, tally) = Rig::new(Config::default(), sessions).offer(request_type, load);
            let what = format!("type {request_type}, {sessions} sessions, load {load}");
            assert!(goodput >= 0.9, "{what}: {goodput}");
            assert!(
                tally.may_have_run * 10 <= tally.answered + tally.shed.len(),
                "{what}: {} too late",
                tally.may_have_run
            );
        }
    }
}

#[test]
fn a_back_end_is_limited_before_long_deadlines_are_missed() {
    let mut rig = Rig::new(Config::default(), 500);
    let tally = Rc::default();
    for sent in 0..8000 {
        rig.call(sent % 500, BACK_END, ms(1000), &tally);
        rig.run(us(250));
    }
    rig.run(ms(1100));
    let tally = tally.take();
    assert!(
        tally.answered >= 800 && tally.timed_out <= 80,
        "{} {}",
        tally.answered,
        tally.timed_out
    );
}

#[test]
fn a_burst_that_a_back_end_can_answer_in_time_is_not_limited() {
    let mut rig = Rig::new(Config::default(), 500);
    let tally = Rc::default();
    for sent in 0..380 {
        rig.call(sent, BACK_END, ms(1000), &tally);
        rig.run(us(250));
    }
    rig.run(ms(1100));
    assert_eq!(tally.take().answered, 380);
}

#[test]
fn a_quick_handler_that_turns_slow_comes_under_control() {
    let mut rig = Rig::new(Config::default(), 64);
    for _ in 0..200 {
        let call = rig.pair.call_within(ms(100), INLINE, &[0]);
        rig.pair.finish(&call).unwrap();
    }
    let (goodput, _) = rig.offer(INLINE, 3.0);
    assert!(goodput >= 0.9, "{goodput}");
}

#[test]
fn what_is_shed_fails_well_before_its_deadline() {
    for request_type in [INLINE, BACK_END] {
        for load in [1.5, 10.0] {
            let (_, mut tally) = Rig::new(Config::default(), 64).offer(request_type, load);
            tally.shed.sort();
            assert!(
                tally.shed.len() > 10 * tally.timed_out,
                "{request_type} at {load}: {} timed out",
                tally.timed_out
            );
            assert!(
                tally.shed[tally.shed.len() / 2] < ms(25),
                "{request_type} at {load}"
            );
        }
    }
}

#[test]
fn nothing_is_shed_below_capacity() {
    for request_type in [INLINE, BACK_END] {
        let (_, tally) = Rig::new(Config::default(), 8).offer(request_type, 0.9);
        assert_eq!((tally.shed.len(), tally.timed_out), (0, 0));
    }
}

#[test]
fn without_load_shedding_an_overloaded_server_answers_too_late() {
    let (goodput, _) =
        Rig::new(with(|config| config.load_shedding = false), 64).offer(BACK_END, 3.0);
    assert!(goodput < 0.1, "{goodput}");
}

#[test]
fn a_call_with_time_enough_is_not_shed_however_long_the_queue() {
    for request_type in [INLINE, BACK_END] {
        let mut rig = Rig::new(Config::default(), 64);
        rig.offer(request_type, 3.0);
        let tally = Rc::default();
        (0..400).for_each(|call| rig.call(call % 64, request_type, ms(5000), &tally));
        rig.run(ms(5000));
        assert_eq!(tally.borrow().answered, 400);
    }
}

#[test]
fn an_idle_server_starts_a_call_that_looks_too_short_for_its_handler() {
    let mut rig = Rig::new(Config::default(), 8);
    rig.offer(INLINE, 3.0);
    assert!(rig.pair.ask(INLINE, &[10]).is_ok());
    let quick = rig.pair.call_within(ms(2), INLINE, &[1]);
    assert!(rig.pair.finish(&quick).is_ok());
}

#[test]
fn a_queued_call_whose_caller_has_gone_is_not_run() {
    for how in ["cancel", "close", "time out"] {
        let mut rig = Rig::new(Config::default(), 1);
        let timeout = ms(if how == "time out" { 15 } else { 1000 });
        let calls: Vec<_> = (0..8)
            .map(|_| rig.pair.call_within(timeout, INLINE, &[20]))
            .collect();
        rig.run(ms(5));
        match how {
            "cancel" => calls
                .iter()
                .for_each(|call| assert!(rig.pair.client().cancel(call.id.unwrap()))),
            "close" => rig.pair.close(),
            _ => {}
        }
        rig.run(ms(500));
        assert!(rig.runs.get() <= 2, "{how}: {} ran", rig.runs.get());
    }
}

/// Keeps one call of `millis` in flight, and adds the time of each that is answered to `served`.
fn keep_calling(
    cx: &mut Context,
    session: SessionId,
    millis: &'static [u8; 1],
    timeout: Duration,
    served: Rc<Cell<u32>>,
) {
    let called = cx.call_within(timeout, session, INLINE, millis, move |cx, _, result| {
        served.update(|served| served + u32::from(millis[0]) * u32::from(result.is_ok()));
        keep_calling(cx, session, millis, timeout, served);
    });
    called.unwrap();
}

#[test]
fn sessions_get_equal_time_however_many_and_however_long_their_calls() {
    for config in both() {
        let mut rig = Rig::new(config, 3);
        let served: [Rc<Cell<u32>>; 3] = Default::default();
        for (index, (calls, millis)) in [(8, &[20]), (8, &[1]), (3, &[4])].into_iter().enumerate() {
            (0..calls).for_each(|_| {
                keep_calling(
                    rig.pair.client(),
                    rig.sessions[index],
                    millis,
                    ms(5000),
                    served[index].clone(),
                )
            });
        }
        rig.run(ms(3000));
        assert!(served.iter().all(|served| served.get() > 700), "{served:?}");
    }
}

#[test]
fn sessions_that_retry_at_once_do_not_starve_a_quiet_one() {
    let mut rig = Rig::new(Config::default(), 33);
    for session in rig.sessions.clone().into_iter().skip(1) {
        keep_calling(rig.pair.client(), session, &[10], ms(100), Rc::default());
    }
    rig.run(ms(1000));
    let tally = Rc::default();
    for _ in 0..4 {
        rig.call(0, INLINE, ms(100), &tally);
        rig.run(ms(700));
    }
    assert_eq!(tally.borrow().answered, 4);
}

#[test]
fn a_server_that_is_seconds_behind_is_not_a_dead_path() {
    let mut rig = Rig::new(Config::default(), 250);
    let tally = Rc::default();
    (0..800).for_each(|call| rig.call(call % 250, INLINE, ms(10_000), &tally));
    rig.run(ms(9000));
    assert_eq!(
        (tally.borrow().answered, rig.pair.closures(CLIENT)),
        (800, vec![])
    );
}

#[test]
fn a_handlers_fault_never_says_that_the_handler_did_not_run() {
    let faults = [
        Fault::Busy,
        Fault::UnknownType,
        Fault::BadRequest,
        Fault::NoRequestMemory,
    ];
    for version in [1, 2] {
        let mut pair = Pair::connecting(Config::default(), Config::default());
        pair.hook(move |datagram| {
            if datagram.plane() == Plane::Management && datagram.bytes[0] == 3 {
                datagram.bytes[280] = version;
            }
            Fate::Pass
        });
        pair.server()
            .register(9, move |request, reply| {
                reply.fail(faults[usize::from(request[0])])
            })
            .unwrap();
        for (index, fault) in (0..).zip(faults) {
            let heard = if version == 1 { Fault::Unknown } else { fault };
            assert_eq!(pair.ask(9, &[index]), maybe_ran(Error::Remote(heard)));
        }
        assert_eq!(
            pair.ask(8, b""),
            never_ran(Error::Remote(Fault::UnknownType))
        );
        assert!(pair.ask(ECHO, b"").is_ok());
    }
}

/// How many of a call every 100 ms, for 5 s, are answered.
fn answered_of_fifty(
    rig: &mut Rig,
    mut call: impl FnMut(&mut Pair) -> erpc_net_protocol_tests::Call,
) -> usize {
    let calls: Vec<_> = (0..50)
        .map(|_| (call(&mut rig.pair), rig.run(ms(100))).0)
        .collect();
    calls
        .iter()
        .filter(|call| rig.pair.finish(call).is_ok())
        .count()
}

#[test]
fn a_back_end_that_was_slow_is_used_again_even_if_one_call_to_it_never_ends() {
    let mut rig = Rig::new(Config::default(), 0);
    let answer_at_once = |pair: &mut Pair| {
        let call = pair.call_within(ms(100), HOLD, b"");
        pair.run(us(200));
        pair.held
            .take()
            .into_iter()
            .for_each(|responder| responder.send(b""));
        call
    };
    answer_at_once(&mut rig.pair);
    (0..6).for_each(|_| _ = rig.pair.call_within(ms(100), HOLD, b""));
    rig.run(ms(1000));
    let _never_answered = rig.pair.held.borrow_mut().remove(0);
    (0..5).for_each(|_| rig.pair.answer(b""));
    assert!(answered_of_fifty(&mut rig, answer_at_once) >= 39);
}

#[test]
fn a_handler_that_was_slow_at_first_gets_to_run_again() {
    let mut rig = Rig::new(Config::default(), 1);
    let cpu = rig.pair.world.cpu(SERVER);
    let cold = rig.pair.server().register(9, move |request, reply| {
        cpu.spend(ms(request[0].into()));
        reply.send(b"");
    });
    cold.unwrap();
    (0..2).for_each(|_| _ = rig.pair.ask(9, &[200]).unwrap());
    (0..4).for_each(|_| {
        keep_calling(
            rig.pair.client(),
            rig.sessions[0],
            &[1],
            ms(5000),
            Rc::default(),
        )
    });
    assert!(answered_of_fifty(&mut rig, |pair| pair.call_within(ms(100), 9, &[0])) >= 35);
}

#[test]
fn a_dead_path_to_a_busy_server_is_still_noticed() {
    let mut rig = Rig::new(Config::default(), 0);
    let other = rig.pair.add_host(Config::default());
    let session = rig.pair.world.connect(other, SERVER).unwrap();
    (0..4).for_each(|_| {
        keep_calling(
            rig.pair.world.endpoint(other),
            session,
            &[5],
            ms(5000),
            Rc::default(),
        )
    });
    let cut = rig.pair.world.address(CLIENT, Plane::Data);
    rig.pair.hook(move |datagram| {
        if datagram.from == cut {
            Fate::Drop
        } else {
            Fate::Pass
        }
    });
    let call = rig.pair.call(ECHO, b"");
    assert_eq!(
        rig.pair.finish_within(ms(3000), &call),
        maybe_ran(Error::Closed(CloseReason::PathDead))
    );
}

#[test]
fn an_endpoint_that_is_seldom_polled_runs_what_has_piled_up() {
    struct Manual(Rc<Cell<Instant>>);
    impl Clock for Manual {
        fn now(&self) -> Instant {
            self.0.get()
        }
    }
    let mut pair = Pair::new(Config::default());
    let (back, clock) = (
        pair.world.connect(SERVER, CLIENT).unwrap(),
        Manual(Rc::default()),
    );
    let time = clock.0.clone();
    let slow = pair.server().register(9, move |_, reply| {
        time.update(|time| time + us(200));
        reply.send(b"");
    });
    slow.unwrap();
    pair.run(ms(2));
    pair.world.pause(SERVER, Pause::Endpoint);
    let calls: Vec<_> = (0..8).map(|_| pair.call(9, b"")).collect();
    pair.run(ms(16));
    clock.0.set(pair.world.now());
    pair.server().call(back, ECHO, "", |_, _, _| {}).unwrap();
    pair.server().poll(&clock);
    pair.run(ms(5));
    assert!(calls.iter().all(|call| call.is_done()));
}

#[test]
fn queued_requests_leave_memory_for_their_responses() {
    let mut pair = Pair::between(
        Config::default(),
        with(|config| config.message_memory = 640 << 10),
    );
    let cpu = pair.world.cpu(SERVER);
    let slow = pair.server().register(9, move |_, reply| {
        cpu.spend(ms(1));
        reply.send(&[1; 200]);
    });
    slow.unwrap();
    let mut calls = Vec::new();
    for _ in 0..64 {
        pair.reconnect();
        calls.extend((0..8).map(|_| pair.call(9, &[0; 900])));
    }
    assert!(calls.iter().all(|call| pair.finish(call).is_ok()));
}
