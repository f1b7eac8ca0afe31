//! Runs the fault search over a range of seeds, or replays one.

use std::ops::Range;
use std::process::ExitCode;
use std::sync::Mutex;

use erpc_net_protocol_tests::search::{self, Kind, Tally};

const USAGE: &str = "usage: fault-search [--seeds COUNT] [--from SEED] [--threads COUNT] [--kind KIND] | --replay SEED";
/// The search starts no more seeds after this many have failed.
const MOST_FAILURES: u32 = 10;

/// What the threads share.
struct Progress {
    seeds: Range<u64>,
    /// Seeds of other kinds are skipped.
    kinds: Vec<Kind>,
    tally: Tally,
    failures: u32,
}

fn main() -> ExitCode {
    let (mut from, mut seeds, mut threads, mut trace) = (0u64, 1000, 1, false);
    let (mut args, mut kinds) = (std::env::args().skip(1), Kind::ALL.to_vec());
    while let Some(option) = args.next() {
        let value = args.next().unwrap_or_default();
        let is_named = |kind: &Kind| format!("{kind:?}").eq_ignore_ascii_case(&value);
        match (option.as_str(), value.parse()) {
            ("--kind", _) if kinds.iter().any(is_named) => kinds.retain(is_named),
            ("--seeds", Ok(count)) => seeds = count,
            ("--from", Ok(seed)) => from = seed,
            ("--threads", Ok(count @ 1..)) => threads = count,
            ("--replay", Ok(seed)) => (from, seeds, trace) = (seed, 1, true),
            _ => {
                eprintln!("{USAGE}");
                return ExitCode::from(2);
            }
        }
    }
    let progress = Mutex::new(Progress {
        seeds: from..from.saturating_add(seeds),
        kinds,
        tally: Tally::default(),
        failures: 0,
    });
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| run_seeds(&progress, trace));
        }
    });
    let Progress {
        tally, failures, ..
    } = progress.into_inner().unwrap();
    let passed: u64 = tally.runs.iter().sum();
    println!("{passed} seeds passed and {failures} failed\n{tally}");
    ExitCode::from(u8::from(failures != 0))
}

fn run_seeds(progress: &Mutex<Progress>, trace: bool) {
    let next_seed = || {
        let Progress {
            seeds,
            kinds,
            failures,
            ..
        } = &mut *progress.lock().unwrap();
        seeds
            .find(|&seed| kinds.contains(&search::kind(seed)))
            .filter(|_| *failures < MOST_FAILURES)
    };
    while let Some(seed) = next_seed() {
        let outcome = std::panic::catch_unwind(|| search::run(seed, trace));
        let mut progress = progress.lock().unwrap();
        match outcome {
            Ok(tally) => progress.tally += tally,
            Err(_) => {
                let kind = search::kind(seed);
                eprintln!(
                    "seed {seed} ({kind:?}) failed; to see how: fault-search --replay {seed}"
                );
                progress.failures += 1;
            }
        }
    }
}
