//! Cases that the fault search has found, each cut down to what it needs.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::Config;
use erpc_net_protocol_tests::{Pair, ms, us};

use crate::{CLIENT, SERVER, with};

/// The share of a server's time that goes to calls which succeed, when its handler takes 100 µs and
/// answers with three packets, and a call arrives after every `gap`.
fn goodput(config: Config, sessions: usize, gap: Duration, timeout: Duration) -> f64 {
    const SLOW: u8 = 10;
    let mut pair = Pair::new(config);
    pair.world.clear_hook();
    let cpu = pair.world.cpu(SERVER);
    let registered = pair.server().register(SLOW, move |_, reply| {
        cpu.spend(us(100));
        reply.send(&[0; 2500]);
    });
    registered.unwrap();
    let sessions: Vec<_> = (0..sessions)
        .map(|_| pair.world.connect(CLIENT, SERVER).unwrap())
        .collect();
    pair.run(ms(10));
    let (answered, mut turns) = (Rc::new(Cell::new(0)), sessions.iter().cycle());
    // The first round fills the queue.
    for _ in 0..2 {
        answered.set(0);
        for &session in turns.by_ref().take(ms(40).div_duration_f64(gap) as usize) {
            let answered = answered.clone();
            let called =
                pair.client()
                    .call_within(timeout, session, SLOW, b"", move |_, _, result| {
                        answered.update(|count| count + u32::from(result.is_ok()));
                    });
            called.unwrap();
            pair.run(gap);
        }
    }
    f64::from(answered.get()) / 400.0
}

#[test]
fn an_overloaded_server_leaves_time_to_fetch_a_long_response() {
    let goodput = goodput(Config::default(), 30, us(10), ms(1));
    assert!(goodput >= 0.9, "{goodput}");
}

#[test]
fn new_requests_do_not_take_the_credits_of_a_response_that_is_nearly_whole() {
    let config = with(|config| (config.credits, config.slots) = (8, 64));
    let goodput = goodput(config, 3, us(80), ms(6));
    assert!(goodput >= 0.9, "{goodput}");
}
