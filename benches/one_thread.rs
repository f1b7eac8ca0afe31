//! The time per 32-byte call with the client and the server on one thread, over `shm`.
//!
//! No cache line crosses between cores, so this is the CPU time of both endpoints and the rings.
//! Each figure is the median of many rounds that are shorter than a time slice, so other processes
//! disturb it little.
//!
//! `cargo bench --bench one_thread [-- [--json] [CASE...]]`. This file uses only the API of version
//! 0.1.0 and no other crate, so that it can be built against that version for comparison.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::time::{Duration, Instant};
use std::{env, thread};

use erpc::{Config, Context, MsgBuf, Nexus, Rpc, SessionId, SessionState, Shm, ShmConfig};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ECHO: u8 = 1;
const CALLS_PER_ROUND: u64 = 2048;
const WARM_UP: Duration = Duration::from_millis(200);
const MEASURE: Duration = Duration::from_millis(600);
/// How many sessions may be connecting at once.
const CONNECT_BATCH: usize = 128;

struct Case {
    name: &'static str,
    config: fn() -> Config,
    in_flight: usize,
    sessions: usize,
}

const CASES: [Case; 4] = [
    Case {
        name: "batched",
        config: Config::default,
        in_flight: 64,
        sessions: 8,
    },
    Case {
        name: "classic",
        config: Config::classic,
        in_flight: 64,
        sessions: 8,
    },
    Case {
        name: "lone",
        config: Config::default,
        in_flight: 1,
        sessions: 1,
    },
    Case {
        name: "scattered",
        config: Config::default,
        in_flight: 64,
        sessions: 20_000,
    },
];

/// What the calls of a case share. It is leaked, so that continuations need no reference count.
#[derive(Default)]
struct Load {
    completed: Cell<u64>,
    /// If this is not empty, each call takes the next of these sessions instead of keeping its own.
    rotation: RefCell<Vec<SessionId>>,
    turn: Cell<usize>,
    is_stopping: Cell<bool>,
}

impl Load {
    /// Makes a call whose continuation checks the echo and makes the next.
    fn call(&'static self, cx: &mut Context, mut session: SessionId, request: MsgBuf) {
        if let rotation @ [_, ..] = &self.rotation.borrow()[..] {
            let next = self.turn.get() + 1;
            self.turn.set(if next < rotation.len() { next } else { 0 });
            session = rotation[self.turn.get()];
        }
        let called = cx.call(session, ECHO, request, move |cx, mut request, response| {
            if self.is_stopping.get() {
                return;
            }
            let response = response.expect("the call succeeds");
            assert!(response.len() == 32 && response[..32] == request[..32]);
            self.completed.update(|count| count + 1);
            // No two calls carry the same bytes, so a stale response cannot pass.
            request[..8].copy_from_slice(&self.completed.get().to_le_bytes());
            self.call(cx, session, request);
        });
        assert!(called.is_ok());
    }
}

fn endpoint(nexus: &Nexus, id: u8, case: &Case) -> Result<Rpc> {
    let mut config = (case.config)();
    // The window bounds the packets in flight, however many credits the sessions have.
    config.oversubscription = case.sessions;
    let transport = Shm::open(&ShmConfig::new())?;
    let builder = Rpc::builder(nexus, id).config(config).transport(transport);
    Ok(builder.build()?)
}

/// Puts `sessions` in a random order that is the same in every run.
fn shuffle(sessions: &mut [SessionId]) {
    let mut state = 1u64;
    for last in (1..sessions.len()).rev() {
        state = state.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(1);
        sessions.swap(last, (state >> 33) as usize % (last + 1));
    }
}

/// The nanoseconds per call of each round, in ascending order.
fn measure(case: &Case) -> Result<Vec<f64>> {
    let nexus = Nexus::bind("127.0.0.1:0")?;
    let mut server = endpoint(&nexus, 0, case)?;
    let mut client = endpoint(&nexus, 1, case)?;
    server.register(ECHO, |request, reply| reply.send(&request))?;

    let mut sessions = Vec::new();
    for opening in 0..case.sessions {
        while sessions.len() < case.sessions.min(opening + CONNECT_BATCH) {
            sessions.push(client.connect(nexus.local_addr(), 0)?);
        }
        while client.state(sessions[opening])? == SessionState::Connecting {
            // The management thread needs the core more than this one does.
            if !(client.poll() | server.poll()) {
                thread::sleep(Duration::from_micros(50));
            }
        }
    }

    let load: &Load = Box::leak(Box::default());
    if case.sessions > case.in_flight {
        shuffle(&mut sessions);
        load.rotation.replace(sessions.clone());
    }
    for (lane, &session) in sessions.iter().cycle().take(case.in_flight).enumerate() {
        let request = client.alloc_copy(&[lane as u8; 32])?;
        load.call(&mut client, session, request);
    }
    let mut run_for = |duration: Duration| {
        let (mut rounds, end) = (Vec::new(), Instant::now() + duration);
        while rounds.is_empty() || Instant::now() < end {
            let (before, started) = (load.completed.get(), Instant::now());
            while load.completed.get() < before + CALLS_PER_ROUND {
                client.poll();
                server.poll();
            }
            let calls = load.completed.get() - before;
            rounds.push(started.elapsed().as_nanos() as f64 / calls as f64);
        }
        rounds
    };
    run_for(WARM_UP);
    let mut rounds = run_for(MEASURE);
    load.is_stopping.set(true);
    rounds.sort_by(f64::total_cmp);
    Ok(rounds)
}

fn main() -> Result<()> {
    let (flags, names): (Vec<_>, Vec<_>) = env::args().skip(1).partition(|a| a.starts_with("--"));
    let is_json = flags.iter().any(|flag| flag == "--json");
    let is_known = |name: &&String| CASES.iter().any(|case| case.name == *name);
    if let Some(name) = names.iter().find(|name| !is_known(name)) {
        return Err(format!("`{name}` is not batched, classic, lone or scattered").into());
    }
    if !is_json {
        println!("case       in flight  sessions  ns per call: median  10th percentile");
    }
    let mut members = Vec::new();
    for case in &CASES {
        if !names.is_empty() && !names.iter().any(|name| name == case.name) {
            continue;
        }
        let rounds = measure(case)?;
        let (median, low) = (rounds[rounds.len() / 2], rounds[rounds.len() / 10]);
        let (name, in_flight, sessions) = (case.name, case.in_flight, case.sessions);
        if is_json {
            members.push(format!(
                r#""{name}":{{"median_ns":{median:.1},"p10_ns":{low:.1}}}"#
            ));
        } else {
            println!("{name:<10} {in_flight:>9} {sessions:>9} {median:>20.1} {low:>16.1}");
        }
    }
    if is_json {
        println!("{{{}}}", members.join(","));
    }
    Ok(())
}
