//! Congestion control must not slow a session that has the network to itself.

use erpc_net_sim::experiment::{Cc, Pair};

use crate::millis;

/// Checks the paths whose names start with `prefix`, each for `duration_ms`.
fn keeps_its_throughput(prefix: &str, duration_ms: u64) {
    let mut paths = Pair::clean_paths();
    paths.retain(|path| path.0.starts_with(prefix));
    assert!(!paths.is_empty());
    for (name, mut pair) in paths {
        pair.duration = millis(duration_ms);
        // A tenth of the packets show the same, since every delay and queueing time stays as it is.
        if name.ends_with("deep") {
            pair.topology.edge.gbps /= 10.0;
            pair.load.request /= 10;
            pair.client.endpoint.credits /= 10;
        }
        let [none, timely] = [Cc::None, Cc::Timely].map(|cc| pair.run(cc, 1));
        assert!(none.gbps > 0.0 && timely.errors == 0, "{name}");
        let kept = timely.gbps / none.gbps;
        assert!(kept >= 0.9, "{name} kept {kept}");
    }
}

#[test]
fn every_mtu_keeps_its_throughput() {
    keeps_its_throughput("mtu", 10);
}

#[test]
fn a_path_of_100_microseconds_keeps_its_throughput() {
    keeps_its_throughput("rtt-100us", 50);
}

#[test]
fn a_path_of_a_millisecond_keeps_its_throughput() {
    keeps_its_throughput("rtt-1ms", 200);
}

#[test]
fn a_slow_host_with_a_deep_pipeline_keeps_its_throughput() {
    keeps_its_throughput("slow-server", 50);
}

#[test]
fn noisy_hosts_keep_their_throughput() {
    for prefix in ["preemption", "held-packets", "jitter", "noisy"] {
        keeps_its_throughput(prefix, 40);
    }
}

#[test]
fn large_packets_on_loopback_keep_their_throughput() {
    keeps_its_throughput("loopback", 40);
}

#[test]
fn random_loss_is_not_taken_for_congestion() {
    keeps_its_throughput("loss", 10);
}

#[test]
fn go_back_n_collapses_under_loss_and_selective_recovery_does_not() {
    let gbps = |classic, duration| {
        let mut pair = Pair::loss_table(1e-3, classic);
        pair.duration = millis(duration);
        pair.run(Cc::Timely, 1).gbps
    };
    assert!((1.5..4.5).contains(&gbps(true, 300)));
    assert!(gbps(false, 5) > 65.0);
}
