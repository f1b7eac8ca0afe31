//! Instructions per RPC, counted by callgrind, with the paper's factor analysis (§6.2).
//!
//! A client and a server run on one thread, on a virtual clock and over a queue in memory, so the
//! counts repeat exactly on any machine, however noisy. They cover both endpoints, the benchmark's
//! own handler and continuation, and one copy of each packet, but no real transport.
//!
//! `cargo bench -p erpc-net-core [-- WORD]` runs the cases whose names hold `WORD`. Needs valgrind.
//! With `--check`, it fails if a count is more than 3% above its budget. The budgets are counts on
//! x86-64 with Rust 1.95. Lower one whenever its count falls.

mod support;

use std::cell::Cell;
use std::env;
use std::time::Duration;

use erpc_net_core::{CallError, Config, Context, Message, MsgBuf, Optimizations, SessionId};

use self::support::{ADDRESS, Pair};

/// How far a count may exceed its budget, since compilers and C libraries differ a little.
const TOLERANCE: f64 = 0.03;

struct Case {
    name: &'static str,
    /// The instructions per RPC that `--check` holds the case to.
    budget: u32,
    size: usize,
    /// The size of the response.
    answer: usize,
    window: usize,
    config: fn() -> Config,
    /// Whether each call states a deadline.
    has_deadline: bool,
}

fn without(optimization: Optimizations) -> Config {
    let mut config = Config::classic();
    config.optimizations -= optimization;
    config
}

const fn small(name: &'static str, budget: u32, config: fn() -> Config) -> Case {
    Case {
        name,
        budget,
        size: 32,
        answer: 32,
        window: 64,
        config,
        has_deadline: false,
    }
}

const CASES: [Case; 15] = [
    small("32 B, 64 in flight", 462, Config::default),
    Case {
        window: 1,
        ..small("32 B, 1 in flight", 936, Config::default)
    },
    Case {
        size: 1 << 20,
        window: 1,
        ..small("1 MiB requests", 760_298, Config::default)
    },
    small("classic: 32 B, 64 in flight", 640, Config::classic),
    Case {
        window: 1,
        ..small("classic: 32 B, 1 in flight", 924, Config::classic)
    },
    Case {
        size: 1 << 20,
        window: 1,
        ..small("classic: 1 MiB requests", 1_490_377, Config::classic)
    },
    small("classic, no batched timestamps", 2006, || {
        without(Optimizations::BATCHED_TIMESTAMPS)
    }),
    small("classic, no Timely bypass", 1319, || {
        without(Optimizations::TIMELY_BYPASS)
    }),
    small("classic, no rate-limiter bypass", 1137, || {
        without(Optimizations::RATE_LIMITER_BYPASS)
    }),
    small("classic, no zero-copy requests", 1488, || {
        without(Optimizations::ZERO_COPY_REQUESTS)
    }),
    small("classic, no preallocated responses", 1086, || {
        let mut config = Config::classic();
        config.preallocated_response = 0;
        config
    }),
    small("classic, no congestion control", 640, || {
        let mut config = Config::classic();
        config.congestion = None;
        config
    }),
    Case {
        has_deadline: true,
        ..small("32 B, 64 in flight, with deadlines", 599, Config::default)
    },
    Case {
        size: 900,
        answer: 900,
        ..small("900 B echoes, 64 in flight", 1620, Config::default)
    },
    Case {
        size: 900,
        answer: 900,
        ..small("classic: 900 B echoes, 64 in flight", 1563, Config::classic)
    },
];

fn call<const HAS_DEADLINE: bool, const ANSWER: usize>(
    cx: &mut Context,
    session: SessionId,
    request: MsgBuf,
    done: &'static Cell<u64>,
) {
    let next = move |cx: &mut Context, request, response: Result<Message<'_>, CallError>| {
        assert!(response.is_ok_and(|response| response.len() == ANSWER));
        done.update(|count| count + 1);
        call::<HAS_DEADLINE, ANSWER>(cx, session, request, done);
    };
    let called = match HAS_DEADLINE {
        true => cx.call_within(Duration::from_secs(1), session, 1, request, next),
        false => cx.call(session, 1, request, next),
    };
    assert!(called.is_ok());
}

/// Makes `calls` calls, or a window more.
fn run(case: &Case, calls: u64) {
    let mut pair = Pair::new(case.config);
    let [client, server] = &mut pair.endpoints;
    let registered = match case.answer {
        32 => server.register(1, |request, reply| reply.send(&request[..32])),
        _ => server.register(1, |request, reply| reply.send(&request)),
    };
    registered.unwrap();
    let done: &Cell<u64> = Box::leak(Box::default());
    for _ in 0..case.window.div_ceil(8) {
        let session = client.connect(ADDRESS, 1).unwrap();
        for _ in 0..case.window.min(8) {
            let request = client.alloc(case.size).unwrap();
            match (case.has_deadline, case.answer) {
                (true, 32) => call::<true, 32>(client, session, request, done),
                (false, 32) => call::<false, 32>(client, session, request, done),
                _ => call::<false, 900>(client, session, request, done),
            }
        }
    }
    pair.manage();
    while done.get() < calls {
        for endpoint in &mut pair.endpoints {
            endpoint.poll(&pair.clock);
        }
    }
}

/// The instructions of a whole run of case `index`, under callgrind.
fn count(index: usize, calls: u64) -> u64 {
    support::callgrind(&[], &["--run", &index.to_string(), &calls.to_string()])
}

/// Prints a case's count, and says whether it is within the budget.
fn report(case: &Case, each: f64) -> bool {
    let change = each / f64::from(case.budget) - 1.0;
    let fits = change <= TOLERANCE;
    println!(
        "{:<36} {each:<8.0} {:+.1}% on its budget of {}{}",
        case.name,
        100.0 * change,
        case.budget,
        if fits { "" } else { ": too many" }
    );
    fits
}

/// Fails unless every case was within its budget. A word that matches no case fails too.
fn check(verdicts: &[bool]) {
    let passed = verdicts.iter().filter(|&&fits| fits).count();
    let failed = verdicts.len() - passed;
    println!("instructions: {passed} passed, {failed} failed");
    if failed != 0 || passed == 0 {
        std::process::exit(1);
    }
}

fn main() {
    let args: Vec<String> = env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if let [flag, index, calls] = &args[..]
        && flag == "--run"
    {
        return run(
            &CASES[index.parse::<usize>().unwrap()],
            calls.parse().unwrap(),
        );
    }
    println!(
        "{:<36} instructions per RPC, client and server together",
        "case"
    );
    let mut verdicts = Vec::new();
    for (index, case) in CASES.iter().enumerate() {
        if args
            .iter()
            .all(|word| word == "--check" || case.name.contains(word))
        {
            // The difference between two runs leaves out set-up.
            let calls = if case.size > 900 { 4 } else { 12_800 };
            let each = (count(index, 2 * calls) - count(index, calls)) as f64 / calls as f64;
            verdicts.push(report(case, each));
        }
    }
    if args.iter().any(|arg| arg == "--check") {
        check(&verdicts);
    }
}
