//! What a poll costs, and the memory that a session holds, at 2,000 and at 20,000 sessions.
//!
//! A client and a server are brought into a state, and left alone for 15 seconds of virtual time.
//! Callgrind then counts the polls of one more second, so periodic work is included. Memory is what
//! dropping an endpoint frees, less what it frees with a single session in the same state.
//!
//! `cargo bench -p erpc-net-core --bench sessions [-- STATE...]`. Needs valgrind.

mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::RefCell;
use std::env;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use erpc_net_core::{Config, Responder};

use self::support::{ADDRESS, Pair};

const PARK: u8 = 1;
const FETCH: u8 = 2;
const RESPONSE: usize = 10_000;

/// Each state's name, and the request type that every session calls once to reach it.
const STATES: [(&str, Option<u8>); 3] = [
    ("idle", None),
    ("parked", Some(PARK)),
    ("after-burst", Some(FETCH)),
];

/// The polls of each endpoint that are counted, and the nanoseconds between them.
const POLLS: u64 = 200_000;
const POLL_INTERVAL: u64 = 5000;

static HEAP_BYTES: AtomicUsize = AtomicUsize::new(0);

/// The system's allocator, with a count of the bytes in use.
struct Counting;

// SAFETY: every request is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP_BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: our caller's promises about `layout` are those that this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: `pointer` came from `alloc`, and so from the system, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Lets `nanos` pass, and polls both endpoints.
fn step(pair: &mut Pair, nanos: u64) {
    pair.clock.0.update(|now| now + nanos);
    for endpoint in &mut pair.endpoints {
        endpoint.poll(&pair.clock);
    }
}

/// A pair whose sessions have each made one `call`, and the responders of the parked calls.
fn prepare(sessions: usize, call: Option<u8>) -> (Pair, Rc<RefCell<Vec<Responder>>>) {
    let mut pair = Pair::new(|| {
        let mut config = Config::default();
        // A parked call must outlast the measurement.
        config.call_timeout = Duration::from_secs(60);
        config
    });
    let parked = Rc::new(RefCell::new(Vec::new()));
    let (server, held) = (&mut pair.endpoints[1], Rc::clone(&parked));
    server
        .register(PARK, move |_, reply| {
            held.borrow_mut().push(reply.defer().0)
        })
        .unwrap();
    server
        .register(FETCH, |_, reply| reply.send(&[7; RESPONSE]))
        .unwrap();

    let mut opened = Vec::new();
    for _ in 0..sessions {
        opened.push(pair.endpoints[0].connect(ADDRESS, 1).unwrap());
        pair.manage();
        // The manager sends only so many connect requests in a millisecond.
        step(&mut pair, 100_000);
    }
    if let Some(request_type) = call {
        for session in opened {
            let called = pair.endpoints[0].call(session, request_type, "x", |_, _, response| {
                assert!(response.is_ok_and(|response| response.len() == RESPONSE));
            });
            assert!(called.is_ok());
        }
    }
    for _ in 0..1500 {
        for _ in 0..100 {
            step(&mut pair, 100_000);
        }
        pair.manage();
    }
    let waiting = if call == Some(PARK) { sessions } else { 0 };
    let stats = pair.endpoints[0].stats();
    assert_eq!((stats.sessions, stats.pending_calls), (sessions, waiting));
    assert_eq!(parked.borrow().len(), waiting);
    (pair, parked)
}

/// Callgrind counts only what runs inside this function, which it finds by name.
#[inline(never)]
fn counted_polls(pair: &mut Pair) {
    for _ in 0..POLLS {
        step(pair, POLL_INTERVAL);
    }
}

/// The bytes that the client and the server hold, and the packets that they send in a second.
fn footprint(sessions: usize, call: Option<u8>) -> ([usize; 2], u64) {
    let (mut pair, _parked) = prepare(sessions, call);
    let sent = |pair: &mut Pair| -> u64 {
        let endpoints = pair.endpoints.iter_mut();
        endpoints.map(|endpoint| endpoint.stats().tx_packets).sum()
    };
    let sent_before = sent(&mut pair);
    counted_polls(&mut pair);
    let packets = sent(&mut pair) - sent_before;
    let bytes = pair.endpoints.map(|endpoint| {
        let before = HEAP_BYTES.load(Relaxed);
        drop(endpoint);
        before - HEAP_BYTES.load(Relaxed)
    });
    (bytes, packets)
}

fn main() {
    let args: Vec<String> = env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if let [flag, name, sessions] = &args[..]
        && flag == "--run"
    {
        let (_, call) = STATES.iter().find(|state| state.0 == name).unwrap();
        let (mut pair, _parked) = prepare(sessions.parse().unwrap(), *call);
        return counted_polls(&mut pair);
    }
    println!(
        "state       sessions  instructions per poll  packets/s  bytes per session: client  server"
    );
    for (name, call) in STATES {
        if !args.is_empty() && !args.iter().any(|arg| arg == name) {
            continue;
        }
        let (fixed, _) = footprint(1, call);
        for sessions in [2000, 20_000] {
            let (bytes, packets) = footprint(sessions, call);
            let [client, server] =
                [0, 1].map(|side| bytes[side].saturating_sub(fixed[side]) / (sessions - 1));
            let instructions = support::callgrind(
                &["--toggle-collect=*counted_polls*"],
                &["--run", name, &sessions.to_string()],
            );
            let each = instructions as f64 / (2 * POLLS) as f64;
            println!(
                "{name:<11} {sessions:>8} {each:>22.1} {packets:>10} {client:>26} {server:>7}"
            );
        }
    }
}
