//! From a seed, safe code abuses several endpoints on one thread through their public API.
//!
//! Whatever it does, every message that arrives must be the one that was sent, no handler may run
//! twice for a call, no call may complete twice, and the transport must be used by its rules. Until
//! two contexts have been swapped, the library must not panic, and must complete every call.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `MISUSE_SEEDS` | The seeds to run, such as `0..5000` or `17..18`. |
//! | `MISUSE_WITHOUT` | Kinds of [`Misuse`] to leave out, such as `SwapContexts,PanicInClock`. |
#![forbid(unsafe_code)]

mod actions;
mod calls;
mod ledger;
mod misuse;
mod plugins;
mod world;

use std::collections::BTreeSet;
use std::ops::Range;
use std::{env, thread};

use crate::misuse::Misuse;
use crate::world::{Outcome, World};

const DEFAULT_SEEDS: Range<u64> = 0..200;

fn seeds() -> Range<u64> {
    let Ok(text) = env::var("MISUSE_SEEDS") else {
        return DEFAULT_SEEDS;
    };
    let parse = |(start, end): (&str, &str)| Some(start.parse().ok()?..end.parse().ok()?);
    let seeds = text.split_once("..").and_then(parse);
    seeds.expect("MISUSE_SEEDS must be a range, such as 0..100")
}

fn allowed_misuse() -> BTreeSet<Misuse> {
    let mut allowed = BTreeSet::from(Misuse::ALL);
    let without = env::var("MISUSE_WITHOUT").unwrap_or_default();
    for name in without.split_terminator(',') {
        let named = |misuse: &Misuse| format!("{misuse:?}") == name;
        let misuse = Misuse::ALL.into_iter().find(named);
        allowed.remove(&misuse.unwrap_or_else(|| panic!("`{name}` is no kind of misuse")));
    }
    allowed
}

/// Runs a seed on a thread of its own, which gives it a new ledger and random number generator.
fn run(seed: u64, allowed: &BTreeSet<Misuse>) -> Outcome {
    let allowed = allowed.clone();
    let thread = thread::Builder::new().name(format!("seed {seed}"));
    let running = thread.spawn(move || World::run(seed, &allowed)).unwrap();
    running.join().expect("the test itself panicked")
}

#[test]
fn safe_code_cannot_break_an_endpoint() {
    misuse::install_panic_hook();
    let (seeds, allowed) = (seeds(), allowed_misuse());
    let (mut failed, mut responses, mut committed) = (Vec::new(), 0, BTreeSet::new());
    for seed in seeds.clone() {
        // A sanitizer's report ends the process, and then this is the only trace of the seed.
        println!("running seed {seed}");
        let outcome = run(seed, &allowed);
        if let Some(violation) = outcome.violation {
            eprintln!("seed {seed}: {violation}, after {:?}", outcome.committed);
            failed.push(seed);
        }
        responses += outcome.responses;
        committed.extend(outcome.committed);
    }
    println!("seeds {seeds:?}: {responses} responses checked");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");

    // A replay of a few seeds need not reach everything, but a search must.
    let count = seeds.count();
    assert_ne!(count, 0, "MISUSE_SEEDS is empty");
    if count >= DEFAULT_SEEDS.count() {
        assert_eq!(committed, allowed, "some misuse was never tried");
        assert!(responses > 20 * count, "too few calls succeed");
    }
}
