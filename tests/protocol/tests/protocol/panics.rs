//! User code runs only when the endpoint's state is whole, so a panic in it harms no other call.

use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use erpc_net_core::congestion::{CongestionControl, Controller, Feedback, Flow, Pace};
use erpc_net_core::{CloseReason, Config, Refusal};
use erpc_net_protocol_tests::{ECHO, Pair, ms, pattern};
use erpc_net_sim::planted_panic;

use crate::{CLIENT, both, changed, close_and_check};

/// Congestion control that panics at one of its calls, whichever method that is.
#[derive(Clone, Debug)]
struct Fuse(Arc<AtomicI32>);

impl Fuse {
    fn burn(&self) {
        if self.0.fetch_sub(1, Relaxed) == 0 {
            planted_panic();
        }
    }
}

impl CongestionControl for Fuse {
    fn start(&self, _: &Flow) -> Box<dyn Controller> {
        self.burn();
        Box::new(self.clone())
    }
}

impl Controller for Fuse {
    fn pace(&self) -> Pace {
        self.burn();
        Pace::default()
    }

    fn update(&mut self, _: &Feedback) {
        self.burn();
    }
}

#[test]
fn a_controller_may_panic_at_any_call() {
    for config in both() {
        for calls_before in 0..12 {
            let fuse = Arc::new(Fuse(Arc::new(calls_before.into())));
            let mut pair = Pair::connecting(
                changed(config.clone(), |config| config.congestion = Some(fuse)),
                config.clone(),
            );
            for size in [372, 5000, 8, 20_000] {
                let request = pattern(size, size);
                let call = pair.call(ECHO, &request);
                assert!(pair.finish(&call).unwrap() == request);
                assert!(!pair.client().cancel(call.id.unwrap()));
            }
            assert_eq!(pair.world.panics(CLIENT), 1);
            close_and_check(&mut pair);
        }
    }
}

#[test]
fn a_gate_that_panics_has_turned_its_peer_away() {
    let mut pair = Pair::connecting(Config::default(), Config::default());
    pair.server().accept_if(|_| planted_panic());
    pair.run(ms(5));
    assert_eq!(
        pair.closures(CLIENT),
        [CloseReason::Refused(Refusal::Denied)]
    );
    pair.server().accept_if(|_| true);
    pair.reconnect();
    pair.echo(8);
}
