//! A short fault search, and the fuzzers' drivers on random input.

use std::ops::Range;

use erpc_net_protocol_tests::fuzz;
use erpc_net_protocol_tests::search::{self, Tally};
use erpc_net_sim::Rng;

const SEEDS: u64 = 100;

fn each_seed(seeds: Range<u64>, mut run: impl FnMut(u64)) {
    for seed in seeds {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(seed)));
        assert!(outcome.is_ok(), "seed {seed} failed");
    }
}

fn feed(target: fn(&[u8]), inputs: u64) {
    each_seed(0..inputs, |seed| {
        let mut rng = Rng::new(seed);
        target(
            &(0..rng.below(800))
                .map(|_| rng.bits() as u8)
                .collect::<Vec<_>>(),
        );
    });
}

#[test]
fn promises_hold_under_random_faults() {
    let mut tally = Tally::default();
    each_seed(0..SEEDS, |seed| tally += search::run(seed, false));
    assert!(
        tally.runs.iter().all(|&runs| runs != 0)
            && tally.failed > 3000
            && tally.calls > 2 * tally.failed
            && tally.shed > 100
            && tally.panics > 100,
        "the search is lopsided: {tally:?}"
    );
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(search::run(1, false), search::run(1, false));
    assert_ne!(search::run(1, false), search::run(2, false));
}

#[test]
fn forged_packets_harm_no_endpoint() {
    feed(fuzz::packets, 200);
}

#[test]
fn forged_management_datagrams_harm_no_manager() {
    feed(fuzz::management, 100);
}

#[test]
fn forgeries_among_faults_lose_no_call_or_buffer() {
    feed(fuzz::endpoint, 100);
}

#[test]
fn sessions_that_send_in_bursts_do_not_starve_those_that_have_slowed_down() {
    for seed in [13_702, 15_397, 22_227, 94_262] {
        assert_eq!(search::kind(seed), search::Kind::Contention);
        search::run(seed, false);
    }
}
