//! Every limit holds, and is refused by the name of its setting.

use std::cell::Cell;
use std::fmt::Display;
use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::{
    Config, Endpoint, Error, Extensions, Fault, HeapMemory, MAX_MESSAGE, Manager, ManagerConfig,
    MemoryRegion, MemorySource, Platform, Refusal,
};
use erpc_net_protocol_tests::wire::{FULL, Kind};
use erpc_net_protocol_tests::{ECHO, Pair, SIZED, ms, pattern, us};
use erpc_net_sim::{Fate, HostConfig, Pause};

use crate::scripted::{Scripted, loopback};
use crate::sessions::refusal;
use crate::{CLIENT, SERVER, both, changed, close_and_check, maybe_ran, never_ran, sized, with};

#[track_caller]
fn assert_names<E: Display + PartialEq + std::fmt::Debug>(got: E, expected: E, setting: &str) {
    assert_eq!(got, expected);
    assert!(got.to_string().contains(&format!("`{setting}`")), "{got}");
}

/// The setting for which an endpoint refuses `config`.
pub fn unfit(config: Config) -> Option<&'static str> {
    let error = Endpoint::new(Scripted::new(), config, Platform::new(0)).err()?;
    assert!(error.to_string().contains(error.setting));
    Some(error.setting)
}

#[test]
fn every_unfit_setting_is_refused_by_name() {
    macro_rules! refuses {
        ($($setting:ident: $($value:expr),+;)+) => {$($(
            assert_eq!(unfit(with(|config| config.$setting = $value)), Some(stringify!($setting)));
        )+)+};
    }
    let never = Duration::MAX;
    refuses! {
        extensions: Extensions::SELECTIVE, Extensions::ECN, Extensions::CONTROL | Extensions::CUMULATIVE, Extensions::from_bits_retain(64);
        credits: 0, 4097;
        slots: 0, 3, 128;
        mtu: 525, 65_508;
        max_message: MAX_MESSAGE + 1;
        max_backlog: usize::MAX;
        max_sessions: 0, 65_536;
        max_pending_connects: 0, 65_536;
        oversubscription: 0, usize::MAX;
        message_memory: 1000;
        preallocated_response: 65_508;
        packing_limit: 0, 65_508;
        call_timeout: ms(0), never;
        connect_timeout: ms(0), never;
        path_timeout: ms(0), never;
        rto: ms(0), ms(201);
        min_rto: ms(0), ms(201);
        min_probe: ms(0), ms(201);
        max_rto: ms(0), never;
        optimizations: erpc_net_core::Optimizations::from_bits_retain(16);
    }
    for (peer_timeout, max_pending_connects, setting) in [
        (ms(0), 1, "peer_timeout"),
        (never, 1, "peer_timeout"),
        (ms(1), 0, "max_pending_connects"),
    ] {
        let mut config = ManagerConfig::default();
        (config.peer_timeout, config.max_pending_connects) = (peer_timeout, max_pending_connects);
        assert_eq!(
            Manager::new(loopback(1), config, 0).err().unwrap().setting,
            setting
        );
    }
}

#[test]
fn settings_at_their_extremes_work() {
    let least =
        with(|c| (c.credits, c.slots, c.mtu, c.packing_limit, c.max_sessions) = (1, 1, 526, 64, 1));
    let most = with(|c| {
        (c.credits, c.slots, c.packing_limit, c.preallocated_response) = (4096, 64, 65_507, 65_507)
    });
    for config in [least, most] {
        let mut pair = Pair::new(HostConfig {
            max_packet: 65_507,
            ..config.into()
        });
        let requests: Vec<_> = (0..70)
            .map(|index| pattern(index, [0, 500, 70_000][index % 3]))
            .collect();
        let calls: Vec<_> = requests
            .iter()
            .map(|request| pair.call(ECHO, request))
            .collect();
        assert!(
            calls
                .iter()
                .zip(requests)
                .all(|(call, request)| pair.finish(call).unwrap() == request)
        );
    }
}

#[test]
fn a_stalled_server_pushes_back_at_the_backlog_limit() {
    for config in both() {
        let mut pair = Pair::new(changed(config, |config| config.max_backlog = 5));
        pair.world.pause(SERVER, Pause::Endpoint);
        let calls: Vec<_> = (0..8 + 5).map(|_| pair.call(ECHO, b"")).collect();
        assert_names(
            pair.try_call(None, ECHO, b"").err().unwrap(),
            Error::BacklogFull { limit: 5 },
            "max_backlog",
        );
        pair.run(ms(100));
        pair.world.resume(SERVER);
        assert!(calls.iter().all(|call| pair.finish(call).is_ok()));
        pair.echo(32);
    }
}

#[test]
fn a_call_that_the_agreed_limit_rules_out_fails_when_the_session_opens() {
    let mut pair = Pair::connecting(Config::default(), with(|config| config.max_message = 100));
    let (large, small) = (pair.call(ECHO, &[0; 101]), pair.call(ECHO, &[0; 100]));
    assert_eq!(
        pair.finish(&large),
        never_ran(Error::TooLarge { limit: 100 })
    );
    assert!(pair.finish(&small).is_ok());
    assert_names(
        pair.try_call(None, ECHO, &[0; 101]).err().unwrap(),
        Error::TooLarge { limit: 100 },
        "max_message",
    );
}

#[test]
fn sessions_beyond_the_limit_are_refused_on_either_side() {
    let few = with(|config| config.max_sessions = 1);
    let mut pair = Pair::between(few.clone(), Config::default());
    assert_names(
        pair.world.connect(CLIENT, SERVER).unwrap_err(),
        Error::SessionLimit { limit: 1 },
        "max_sessions",
    );
    let mut pair = Pair::between(Config::default(), few);
    pair.reconnect();
    assert_names(refusal(&mut pair), Refusal::SessionLimit, "max_sessions");
    close_and_check(&mut pair);
    pair.reconnect();
    pair.echo(32);
}

#[test]
fn connects_beyond_the_limit_are_refused_on_either_side() {
    let mut server = HostConfig::default();
    server.manager.max_pending_connects = 1;
    let mut pair = Pair::connecting(with(|config| config.max_pending_connects = 2), server);
    pair.world.pause(SERVER, Pause::Endpoint);
    let first = pair.reconnect();
    assert_names(
        pair.world.connect(CLIENT, SERVER).unwrap_err(),
        Error::PendingConnects { limit: 2 },
        "max_pending_connects",
    );
    assert_names(
        refusal(&mut pair),
        Refusal::PendingConnects,
        "max_pending_connects",
    );
    pair.world.resume(SERVER);
    pair.session = first;
    pair.echo(32);
    pair.reconnect();
    pair.echo(32);
}

#[test]
fn sessions_are_admitted_while_their_credits_fit_the_receive_queue() {
    for config in both() {
        for (oversubscription, room) in [(1, 3), (2, 6)] {
            let config = changed(config.clone(), |config| {
                config.oversubscription = oversubscription
            });
            let small = HostConfig {
                rx_queue: 100,
                ..config.clone().into()
            };
            let mut pairs = [
                Pair::between(small.clone(), config.clone()),
                Pair::between(config, small),
            ];
            for _ in 0..2 {
                for pair in &mut pairs {
                    close_and_check(pair);
                    for _ in 0..room {
                        pair.reconnect();
                        pair.echo(32);
                    }
                }
                assert_names(
                    pairs[0].world.connect(CLIENT, SERVER).unwrap_err(),
                    Error::NoReceiveRoom,
                    "credits",
                );
                pairs[1].reconnect();
                assert_names(refusal(&mut pairs[1]), Refusal::NoReceiveRoom, "credits");
            }
        }
    }
}

/// Requests that each announce 8 MiB, and then stall for good.
fn stall(requests: u64, server: Config) -> Pair {
    let mut pair = Pair::between(Config::default(), server);
    pair.echo(8);
    let request = pair.last(Kind::REQUEST);
    pair.reconnect();
    for step in 1..=requests {
        let first = request.clone().later(step).part(0, MAX_MESSAGE, &[0; FULL]);
        pair.inject(SERVER, erpc_net_sim::Plane::Data, first.encode());
    }
    pair
}

#[test]
fn stalled_huge_requests_stay_within_either_budget_and_are_evicted() {
    let budgets = [
        with(|config| config.reassembly_memory = 16 << 20),
        with(|config| config.message_memory = 17 << 20),
    ];
    for (config, setting) in budgets
        .into_iter()
        .zip(["reassembly_memory", "message_memory"])
    {
        let mut pair = stall(8, config);
        let stats = pair.server().stats();
        assert!(stats.reassembly_memory == 16 << 20 && stats.message_memory <= 17 << 20);
        pair.echo(32);
        // It waits until the two that have memory are evicted, and then has its session's turn.
        let waiting = pair.call_within(ms(20_000), SIZED, &[0; 1 << 20]);
        pair.run(ms(2000));
        assert!(!waiting.is_done() && pair.packets(Kind::ERROR).is_empty());
        assert!(pair.finish_within(ms(1000), &waiting).is_ok());
        assert_eq!(pair.packets(Kind::ERROR).len(), 2);
        assert!(Fault::NoRequestMemory.to_string().contains(setting));
        close_and_check(&mut pair);
    }
}

#[test]
fn stalled_requests_also_make_way_for_responses() {
    let mut pair = stall(2, with(|config| config.message_memory = 17 << 20));
    pair.run(ms(3000));
    // It may take one failure to set off the eviction.
    _ = pair.ask(SIZED, &sized(1 << 20));
    pair.run(ms(2));
    assert_eq!(pair.ask(SIZED, &sized(1 << 20)).unwrap().len(), 1 << 20);
}

#[test]
fn a_classic_request_waits_for_memory() {
    let mut pair = Pair::new(changed(Config::classic(), |config| {
        config.reassembly_memory = 64 << 10
    }));
    let request = pattern(0, 60_000);
    let calls: Vec<_> = (0..4).map(|_| pair.call(ECHO, &request)).collect();
    assert!(
        calls
            .iter()
            .all(|call| pair.finish(call).unwrap() == request)
    );
    assert!(
        pair.server()
            .stats()
            .drops
            .get(erpc_net_core::DropReason::NoMemory)
            > 0
    );
}

#[test]
fn a_client_out_of_memory_fails_the_call_and_recovers() {
    for config in both() {
        let mut pair = Pair::between(
            changed(config.clone(), |config| config.message_memory = 1 << 20),
            config,
        );
        let hoard = pair.client().alloc(500_000).unwrap();
        assert_names(
            pair.client().alloc(500_000).unwrap_err(),
            Error::OutOfMemory,
            "message_memory",
        );
        assert_eq!(
            pair.ask(SIZED, &sized(500_000)),
            maybe_ran(Error::OutOfMemory)
        );
        drop(hoard);
        assert_eq!(pair.ask(SIZED, &sized(500_000)).unwrap().len(), 500_000);
        close_and_check(&mut pair);
    }
}

/// Fails every allocation from the one at which the count runs out.
struct Countdown(Rc<Cell<usize>>);

impl MemorySource for Countdown {
    fn region(&mut self, at_least: usize, at_most: usize) -> Option<MemoryRegion> {
        self.0.set(self.0.get().checked_sub(1)?);
        HeapMemory.region(at_least, at_most)
    }
}

#[test]
fn the_failure_of_each_allocation_in_turn_is_reported_and_passes() {
    for config in both() {
        let is_classic = config.extensions.is_empty();
        let mut failures = 0;
        for allowed in 0.. {
            let left = Rc::new(Cell::new(allowed));
            let source = left.clone();
            let host = HostConfig {
                memory: Rc::new(move || Box::new(Countdown(source.clone()))),
                ..config.clone().into()
            };
            let mut pair = Pair::connecting(host.clone(), host);
            pair.hook(|_| Fate::Delay(us(1)));
            let is_intact = [4, 700, 30_000].into_iter().all(|size| {
                let mut request = pattern(0, size);
                request[..4].copy_from_slice(&sized(3 * size));
                let call = pair.try_call(Some(ms(100)), SIZED, &request);
                let response = call.ok().and_then(|call| pair.finish(&call).ok());
                let response = response.filter(|response| !(is_classic && response.is_empty()));
                response
                    .inspect(|response| assert!(*response == pattern(1, 3 * size)))
                    .is_some()
            });
            left.set(usize::MAX);
            pair.reconnect();
            pair.echo(30_000);
            close_and_check(&mut pair);
            if is_intact {
                break;
            }
            failures += 1;
        }
        assert!(failures >= 8, "{failures}");
    }
}
