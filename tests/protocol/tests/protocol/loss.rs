//! Lost, repeated and reordered packets, and congestion control that holds packets back.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use erpc_net_core::congestion::{CongestionControl, Controller, Feedback, Flow, Pace};
use erpc_net_core::{Config, DropReason, Error};
use erpc_net_protocol_tests::wire::{FULL, Kind};
use erpc_net_protocol_tests::{ECHO, HOLD, Pair, ms, pattern, us};
use erpc_net_sim::{Fate, HostConfig, Plane};

use crate::{CLIENT, SERVER, both, changed, close_and_check, maybe_ran, with};

/// Congestion control that takes up one pace at its first feedback, and counts what it is told.
#[derive(Clone, Debug, Default)]
pub struct Fixed {
    pub pace: Pace,
    pub updates: Arc<AtomicUsize>,
    pub marks: Arc<AtomicUsize>,
}

impl Fixed {
    pub fn of(&self, config: Config) -> Config {
        changed(config, |config| {
            config.congestion = Some(Arc::new(self.clone()))
        })
    }
}

impl CongestionControl for Fixed {
    fn start(&self, _: &Flow) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn uses_ecn(&self) -> bool {
        true
    }
}

impl Controller for Fixed {
    fn pace(&self) -> Pace {
        if self.updates.load(Relaxed) == 0 {
            Pace::default()
        } else {
            self.pace
        }
    }

    fn update(&mut self, feedback: &Feedback) {
        self.updates.fetch_add(1, Relaxed);
        self.marks.fetch_add(feedback.congested.into(), Relaxed);
    }
}

#[test]
fn an_exchange_survives_the_loss_repeat_or_delay_of_each_datagram_in_turn() {
    for config in both() {
        let exchange = |victim: usize, fate: Fate| {
            let nic = HostConfig {
                late_reads: Some(us(10)),
                ..config.clone().into()
            };
            let (mut pair, mut count) = (Pair::connecting(nic.clone(), nic), 0);
            pair.hook(move |_| {
                count += 1;
                if count == victim { fate } else { Fate::Pass }
            });
            [32, 18 * FULL, 0]
                .into_iter()
                .for_each(|size| pair.echo(size));
            assert_eq!((pair.runs.get(), pair.session_stats().in_flight), (3, 0));
            pair.close();
            pair.run(ms(110));
            close_and_check(&mut pair);
            pair.datagrams(Plane::Data).len() + pair.datagrams(Plane::Management).len()
        };
        for victim in 1..=exchange(0, Fate::Pass) {
            for fate in [Fate::Drop, Fate::Duplicate(us(15)), Fate::Delay(us(15))] {
                exchange(victim, fate);
            }
        }
    }
}

#[test]
fn a_lost_response_does_not_run_the_handler_twice() {
    for config in both() {
        let mut pair = Pair::new(config);
        pair.hook_next(Fate::Drop, Kind::RESPONSE);
        pair.echo(32);
        assert_eq!((pair.packets(Kind::REQUEST).len(), pair.runs.get()), (2, 1));
    }
}

#[test]
fn go_back_n_drops_what_comes_early_and_resends_it_after_the_timeout() {
    let mut pair = Pair::new(Config::classic());
    let mut is_due = true;
    pair.hook_packets(Fate::Drop, move |p| {
        p.kind == Kind::REQUEST && p.number == 3 && std::mem::take(&mut is_due)
    });
    let call = pair.call(ECHO, &pattern(0, 10 * FULL));
    pair.run(ms(5));
    assert!(!call.is_done() && pair.finish_within(ms(2), &call).is_ok());
    assert_eq!(pair.server().stats().drops.get(DropReason::Reordered), 6);
    assert_eq!(pair.client().stats().retransmits, 7);
}

#[test]
fn selective_recovery_resends_only_what_was_lost_and_waits_for_no_timeout() {
    for (kind, number) in [
        (Kind::REQUEST, 0),
        (Kind::REQUEST, 40),
        (Kind::REQUEST, 99),
        (Kind::RESPONSE, 120),
        (Kind::RESPONSE, 198),
    ] {
        let mut pair = Pair::new(Config::default());
        pair.echo(32);
        let mut is_due = true;
        pair.hook_packets(Fate::Drop, move |p| {
            p.kind.plain() == kind && p.number == number && std::mem::take(&mut is_due)
        });
        let request = pattern(0, 100 * FULL);
        let call = pair.call(ECHO, &request);
        assert!(pair.finish_within(us(300), &call).unwrap() == request);
        assert_eq!(pair.client().stats().retransmits, 1, "{kind:?} {number}");
    }
}

#[test]
fn a_lost_tail_is_recovered_after_the_window_has_shrunk() {
    let mut control = Fixed::default();
    control.pace.window = Some(2);
    let mut pair = Pair::new(control.of(Config::default()));
    pair.hook_packets(Fate::Drop, |packet| {
        packet.kind == Kind::REQUEST && packet.number != 0
    });
    let calls = [
        pair.call(ECHO, &pattern(0, 12 * FULL)),
        pair.call(ECHO, &pattern(0, 12 * FULL)),
    ];
    pair.run(us(20));
    assert!(pair.session_stats().in_flight > 20);
    pair.hook(|_| Fate::Pass);
    assert!(
        calls
            .iter()
            .all(|call| pair.finish_within(ms(20), call).is_ok())
    );
}

#[test]
fn a_reply_that_overtakes_a_resend_in_the_pacer_completes_the_call() {
    for config in both() {
        let mut control = Fixed::default();
        control.pace.rate = Some(50_000);
        let nic = HostConfig {
            late_reads: Some(us(5)),
            ..control.of(config).into()
        };
        let mut pair = Pair::new(nic);
        pair.echo(32);
        // 900 bytes hold up the next packet for 18 ms.
        let call = pair.call(HOLD, &pattern(0, 900));
        pair.run(ms(12));
        assert_eq!(
            pair.session_stats().in_flight,
            0,
            "the request has timed out"
        );
        pair.answer(b"overtakes");
        assert_eq!(pair.finish_within(us(50), &call).unwrap(), b"overtakes");
        assert_eq!(pair.client().stats().buffers, 0);
        pair.run(ms(100));
        assert_eq!(pair.packets(Kind::REQUEST).len(), 2);
    }
}

#[test]
fn deadlines_fire_while_the_transmit_queue_takes_nothing() {
    for config in both() {
        for host in [CLIENT, SERVER] {
            let mut pair = Pair::new(config.clone());
            pair.world.set_tx_refusal(host, 1.0);
            let call = pair.call_within(ms(10), ECHO, &pattern(0, 2000));
            assert_eq!(
                pair.finish_within(ms(11), &call),
                maybe_ran(Error::TimedOut)
            );
            pair.world.set_tx_refusal(host, 0.0);
            pair.echo(2000);
            assert!(pair.runs.get() <= 2);
        }
    }
}

#[test]
fn closing_a_session_whose_packets_filled_the_transmit_queue_frees_the_queue() {
    let mut pair = Pair::new(with(|config| config.credits = 1000));
    pair.world.set_tx_refusal(CLIENT, 1.0);
    pair.call(ECHO, &pattern(0, 1 << 20));
    pair.run(us(100));
    assert_eq!(pair.client().stats().drops.total(), 0);
    close_and_check(&mut pair);
    assert!(pair.client().stats().drops.get(DropReason::UnknownSession) > 0);
    pair.world.set_tx_refusal(CLIENT, 0.0);
    pair.reconnect();
    pair.echo(32);
}
