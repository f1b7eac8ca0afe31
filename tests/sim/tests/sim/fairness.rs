//! Equal flows into one port get equal shares of it, at every packet size, on default settings.

use erpc_net_sim::experiment::{Cc, Incast};

use crate::millis;

/// Shares even out over about 100 packets per flow, so more time is measured with large packets.
fn incast(cc: Cc, degree: usize, packet: usize) -> Incast {
    let mut incast = Incast::new(degree, cc);
    incast.packet = packet;
    // Small packets settle sooner, and cost more to simulate.
    if packet <= 1472 {
        incast.warm_up = millis(10);
    }
    incast.duration = millis((degree * packet / 30_000).max(packet / 250).max(4) as u64);
    incast
}

#[track_caller]
fn assert_fair(incast: &Incast, seed: u64) {
    assert_eq!(incast.raised_memory(), []);
    let result = incast.run(seed);
    let (flows, packet, jain, gbps) = (incast.degree, incast.packet, result.jain, result.gbps);
    assert!(
        jain >= 0.95 && gbps >= 21.0,
        "{flows} flows, {packet}-byte packets, seed {seed}: Jain {jain}, {gbps} Gbit/s"
    );
    assert_eq!(result.errors, 0);
    // DCQCN has no window after the initial one, so its first queue can overflow the switch.
    if incast.cc == Cc::Timely {
        assert_eq!(result.switch_drops, 0);
    }
}

#[test]
fn timely_is_fair_to_a_few_flows_at_every_packet_size() {
    for packet in Incast::PACKETS {
        assert_fair(&incast(Cc::Timely, 8, packet), 1);
    }
}

#[test]
fn timely_is_fair_to_many_flows_at_every_packet_size() {
    for packet in Incast::PACKETS {
        assert_fair(&incast(Cc::Timely, 100, packet), 1);
    }
}

/// These flows send about one packet per round trip, so some have longer rounds than others.
#[test]
fn timely_is_fair_to_flows_that_send_about_one_packet_per_round_trip() {
    assert_fair(&incast(Cc::Timely, 20, 8972), 1);
    assert_fair(&incast(Cc::Timely, 50, 4082), 1);
}

/// Their credits add up to a queue that the first flows take for congestion and the last do not.
#[test]
fn timely_is_fair_to_flows_that_join_a_short_queue() {
    let mut incast = incast(Cc::Timely, 12, 982);
    incast.stagger = millis(5);
    assert_fair(&incast, 1);
}

#[test]
fn dcqcn_is_fair_with_jumbo_frames() {
    for degree in [8, 100] {
        assert_fair(&incast(Cc::Dcqcn, degree, 8972), 1);
    }
}

#[test]
fn only_the_papers_large_requests_need_more_memory() {
    let mut incast = Incast::new(100, Cc::Timely);
    assert_eq!(incast.raised_memory(), []);
    incast.size = erpc_net_sim::experiment::LARGE;
    assert_eq!(incast.raised_memory(), [("reassembly_memory", 800 << 20)]);
}
