//! What Timely takes for a queue, and what it does not.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use erpc_net_core::congestion::{
    CongestionControl, Controller, Dcqcn, Feedback, Flow, Pace, Timely,
};
use erpc_net_core::{Config, SessionId};
use erpc_net_sim::{Fate, HostConfig, Topology, World};

use crate::millis;
use crate::world::{CLIENT, SERVER, echo, pair};

const DELAY: Duration = Duration::from_micros(500);

/// A session that has measured its base RTT.
fn warm() -> (World, SessionId) {
    let (mut world, session) = pair(Topology::small(), HostConfig::default());
    echo(&mut world, session, 32).unwrap();
    (world, session)
}

fn is_paced(world: &mut World, session: SessionId) -> bool {
    let stats = world.endpoint(CLIENT).session_stats(session).unwrap();
    stats.rate.is_some()
}

/// Makes calls of `size` bytes one at a time, and says whether the session was paced after each.
fn paced(world: &mut World, session: SessionId, size: usize, calls: usize) -> Vec<bool> {
    let call = |_| {
        echo(world, session, size).unwrap();
        is_paced(world, session)
    };
    (0..calls).map(call).collect()
}

/// Timely, with a count of the feedback that does not bypass it.
#[derive(Debug, Default)]
struct CountedTimely(Arc<AtomicUsize>);

impl CongestionControl for CountedTimely {
    fn start(&self, flow: &Flow) -> Box<dyn Controller> {
        Box::new(Counted(self.0.clone(), Timely::default().start(flow)))
    }
}

struct Counted(Arc<AtomicUsize>, Box<dyn Controller>);

impl Controller for Counted {
    fn pace(&self) -> Pace {
        self.1.pace()
    }

    fn update(&mut self, feedback: &Feedback) {
        self.0.fetch_add(1, Ordering::Relaxed);
        self.1.update(feedback);
    }
}

#[test]
fn time_in_a_handler_is_not_a_queue() {
    let (mut world, session) = warm();
    let cpu = world.cpu(SERVER);
    let registered = world.endpoint(SERVER).register(1, move |request, reply| {
        cpu.spend(DELAY);
        reply.send(&request);
    });
    registered.unwrap();
    assert!(!paced(&mut world, session, 10_000, 50).contains(&true));
}

#[test]
fn resent_packets_give_no_samples() {
    let (mut world, session) = warm();
    let (client, mut drops) = (world.address(CLIENT, erpc_net_sim::Plane::Data), false);
    world.set_hook(move |_, datagram| {
        drops ^= datagram.from == client;
        if drops && datagram.from == client {
            Fate::Drop
        } else {
            Fate::Pass
        }
    });
    assert!(!paced(&mut world, session, 32, 50).contains(&true));
    assert_eq!(world.endpoint(CLIENT).stats().retransmits, 50);
}

#[test]
fn a_route_that_grows_longer_slows_a_session_only_for_a_while() {
    let (mut world, session) = warm();
    world.set_hook(|_, _| Fate::Delay(DELAY / 2));
    let paced = paced(&mut world, session, 10_000, 150);
    assert!(!paced[0], "a few slow packets are no queue");
    assert!(paced[..10].contains(&true));
    assert!(!paced[75..].contains(&true));
}

#[test]
fn sessions_that_seldom_call_stay_at_full_speed_and_bypass_timely() {
    let timely = CountedTimely::default();
    let updates = timely.0.clone();
    let mut config = HostConfig::default();
    config.endpoint.congestion = Some(Arc::new(timely));
    config.rx_queue = 1 << 16;
    // A base RTT this long could include a queue.
    let mut topology = Topology::small();
    topology.edge.delay = Duration::from_micros(10);
    let (mut world, first) = pair(topology, config);
    let mut sessions = vec![first];
    sessions.extend((1..500).map(|_| world.connect(CLIENT, SERVER).unwrap()));
    world.run_for(millis(10));

    for turn in 0..4 {
        updates.store(0, Ordering::Relaxed);
        for &session in &sessions {
            assert_eq!(paced(&mut world, session, 32, 1), [false], "turn {turn}");
        }
    }
    assert_eq!(updates.load(Ordering::Relaxed), 0);
}

#[test]
fn delay_does_not_slow_a_session_that_sends_less_than_the_least_rate() {
    let (mut world, session) = warm();
    world.set_hook(|_, _| Fate::Delay(DELAY / 2));
    assert!(!paced(&mut world, session, 32, 50).contains(&true));
}

#[test]
fn a_slowed_session_returns_to_full_speed_when_it_stops_using_its_rate() {
    let (mut world, session) = warm();
    world.set_hook(|_, _| Fate::Delay(DELAY / 2));
    assert_eq!(paced(&mut world, session, 10_000, 5).last(), Some(&true));
    world.clear_hook();
    for _ in 0..4 {
        world.run_for(millis(10));
        echo(&mut world, session, 32).unwrap();
    }
    assert!(!is_paced(&mut world, session));
}

#[test]
fn a_slowed_session_is_at_full_speed_again_after_a_long_pause() {
    let (mut world, session) = warm();
    world.set_hook(|_, _| Fate::Delay(DELAY / 2));
    assert_eq!(paced(&mut world, session, 10_000, 5).last(), Some(&true));
    world.clear_hook();
    echo(&mut world, session, 32).unwrap();
    world.run_for(millis(100));
    // It takes 69 µs at the link's rate.
    assert!(echo(&mut world, session, 100_000).unwrap() < Duration::from_micros(100));
}

#[test]
fn a_session_that_opens_behind_a_queue_knows_the_base_rtt_of_its_route() {
    let (mut world, _) = warm();
    world.set_hook(|_, _| Fate::Delay(DELAY / 2));
    let late = world.connect(CLIENT, SERVER).unwrap();
    assert_eq!(paced(&mut world, late, 10_000, 8)[3..], [true; 5]);
}

#[test]
fn unfit_settings_are_refused_by_name() {
    let (mut timely, mut dcqcn) = (Timely::default(), Dcqcn::default());
    timely.low = timely.high * 2;
    dcqcn.gain = f64::NAN;
    assert_eq!(timely.validate().unwrap_err().setting, "timely.low");
    assert_eq!(dcqcn.validate().unwrap_err().setting, "dcqcn.gain");
}

#[test]
fn the_common_case_optimisations_can_be_turned_off() {
    let mut config = Config::default();
    config.optimizations = erpc_net_core::Optimizations::empty();
    config.congestion = Some(Arc::new(Timely::default()));
    let (mut world, session) = pair(Topology::small(), config.into());
    // A megabyte each way takes 693 µs at the link's rate.
    assert!(echo(&mut world, session, 1_000_000).unwrap() < Duration::from_micros(730));
}
