//! What the fuzz targets run. Any input is valid.

use erpc_net_core::Config;
use erpc_net_sim::{Fate, HostId, Plane};

use crate::dice::Dice;
use crate::wire::{self, Kind, Packet, management};
use crate::{ECHO, HOLD, Pair, SIZED, assert_holds_nothing, close_all, ms, pattern, search};

/// The most datagrams that one input makes.
const DATAGRAMS: usize = 64;

fn pair(dice: &mut Dice<'_>) -> Pair {
    let mut config = Config::default();
    config.extensions = search::extensions(dice);
    let server = if dice.one_in(8) {
        Config::classic()
    } else {
        config.clone()
    };
    Pair::between(config, server)
}

/// Checks that both hosts can let go of everything, and still work.
fn recover(mut pair: Pair) {
    pair.hook(|_| Fate::Pass);
    for _ in 0..2 {
        close_all(pair.client());
        close_all(pair.server());
        pair.run(ms(1));
    }
    assert_holds_nothing(pair.client());
    assert_holds_nothing(pair.server());
    pair.reconnect();
    pair.echo(2000);
}

/// Feeds datagrams to a client and a server that have calls in every phase. What the tests' own
/// decoder finds malformed must be counted as dropped, and what the hosts send must be well formed.
pub fn packets(input: &[u8]) {
    let dice = &mut Dice::Bytes(input);
    let mut pair = pair(dice);
    pair.echo(8);
    pair.hook_packets(Fate::Drop, |packet| packet.number >= 3);
    pair.call(HOLD, b"awaiting");
    pair.call(ECHO, &pattern(0, 6000));
    pair.call(SIZED, &20_000u32.to_le_bytes());
    pair.call_within(crate::us(20), HOLD, b"abandoned");
    pair.run(crate::us(15));
    pair.hook_packets(Fate::Drop, |_| true);
    pair.run(crate::us(50));
    let real: Vec<Packet> = [Kind::REQUEST, Kind::RESPONSE, Kind::CREDIT, Kind::RFR]
        .into_iter()
        .flat_map(|kind| pair.packets(kind))
        .collect();

    for _ in 0..DATAGRAMS {
        let forge = |dice: &mut Dice<'_>| {
            let mut packet = real[dice.below(real.len())].clone();
            dice.twist(&mut packet);
            packet
        };
        let mut bytes = match dice.below(4) {
            _ if dice.is_spent() => break,
            0 | 1 => forge(dice).encode(),
            2 => wire::batch(&(0..dice.below(4)).map(|_| forge(dice)).collect::<Vec<_>>()),
            _ => {
                let len = dice.below(64);
                dice.bytes(len)
            }
        };
        if dice.one_in(4) {
            dice.damage(&mut bytes);
        }
        let (to, is_malformed) = (HostId(dice.below(2)), wire::decode(&bytes).is_none());
        let before = pair.world.endpoint(to).stats().drops.total();
        pair.inject(to, Plane::Data, bytes);
        let after = pair.world.endpoint(to).stats().drops.total();
        assert!(
            after > before || !is_malformed,
            "a malformed datagram was not counted"
        );
    }
    for datagram in pair.datagrams(Plane::Data) {
        assert!(
            wire::decode(&datagram.bytes).is_some(),
            "a host sent a malformed datagram"
        );
    }
    recover(pair);
}

/// Feeds datagrams to two managers with sessions in every state. What is malformed must be counted
/// as dropped, and what the managers send must be well formed.
pub fn management(input: &[u8]) {
    let dice = &mut Dice::Bytes(input);
    let mut pair = pair(dice);
    pair.reconnect();
    pair.run(ms(1));
    pair.hook(|datagram| {
        if datagram.to.port() == datagram.from.port() + 2 {
            Fate::Pass
        } else {
            Fate::Drop
        }
    });
    pair.close();
    pair.reconnect();
    pair.call(ECHO, b"waits for its session");
    let mut real = Vec::new();

    for _ in 0..DATAGRAMS {
        pair.run(dice.duration(ms(100)));
        if real.len() < 32 {
            real = pair.datagrams(Plane::Management);
        }
        let mut bytes = real[dice.below(real.len())].bytes.clone();
        match dice.below(8) {
            _ if dice.is_spent() => break,
            0..3 => dice.damage(&mut bytes),
            3 => bytes[0] = dice.pick(&[3, 4, 5, 6, 16, 17, 18, 19]),
            4 => {
                // Another session, on other terms.
                bytes[management::TOKEN.start] ^= dice.below(4) as u8;
                if let Some(terms) = bytes.get_mut(280..management::FIRST_REQUEST.end) {
                    terms[dice.below(32)] = dice.below(256) as u8;
                }
            }
            5 if bytes.len() == management::LEN => {
                let keys = [&bytes[management::TOKEN], &dice.bytes(1)].concat();
                bytes = [
                    &[16 + dice.below(4) as u8, 0, 0, 0, 1, 0, 0, 0][..],
                    &[0; 16],
                    &keys,
                ]
                .concat();
            }
            6 => {
                let len = dice.below(48);
                bytes = dice.bytes(len);
            }
            _ => {}
        }
        let (to, is_well_formed) = (HostId(dice.below(2)), management::is_well_formed(&bytes));
        let before = pair.world.manager(to).dropped();
        pair.inject(to, Plane::Management, bytes);
        assert!(
            is_well_formed || pair.world.manager(to).dropped() > before,
            "a malformed datagram was not counted"
        );
    }
    for datagram in pair.datagrams(Plane::Management) {
        assert!(
            management::is_well_formed(&datagram.bytes),
            "a manager sent a malformed datagram"
        );
    }
    recover(pair);
}

/// Runs the fault search with the input for its choices, and with forged packets among its faults.
pub fn endpoint(input: &[u8]) {
    search::explore(
        Dice::Bytes(input),
        search::Kind::Small,
        search::Mode::Hostile,
    );
}
