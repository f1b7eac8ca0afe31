//! The shuttle: what goes by it, in what order, and what becomes of it when a route closes.

use super::*;

/// Sends `bytes` alone, and says whether they went by the shuttle.
fn pass(from: &mut Shm, to: &mut Shm, route: Route, bytes: &[u8]) -> bool {
    let has_turn = |shm: &Shm| shm.table.peers[0].shuttle.as_ref().unwrap().may_send();
    let (had_turn, sent) = (has_turn(from), [bytes.to_vec()]);
    send(from, route.id, &sent);
    expect(to, &sent);
    assert_ne!(has_turn(from), has_turn(to));
    had_turn && has_turn(to)
}

/// Two endpoints with their routes to each other, which have each seen the other read its ring.
/// The first has the shuttle's turn.
fn taking_turns() -> ([Shm; 2], [Route; 2]) {
    let mut both = [shm(), shm()];
    both.sort_by_key(|shm| std::cmp::Reverse(shm.name.0));
    let [guest, owner] = &mut both;
    let routes = connect(guest, owner);
    assert_prompt(guest, owner, routes);
    both.iter_mut().for_each(tick);
    (both, routes.into())
}

#[test]
fn lone_small_packets_go_by_the_shuttle_for_many_laps() {
    let ([mut a, mut b], [to_b, to_a]) = taking_turns();
    let small = payloads(1..=ring::INLINE);
    // The packet numbers wrap, and the cells that were skipped must not seem to hold new packets.
    for bytes in small.iter().cycle().take(70_000) {
        assert!(pass(&mut a, &mut b, to_b, bytes) && pass(&mut b, &mut a, to_a, bytes));
        assert!(poll(&mut a).is_empty() && poll(&mut b).is_empty());
    }
    assert!(!pass(&mut b, &mut a, to_a, &small[0]));
    assert!(!pass(&mut a, &mut b, to_b, &[7; ring::INLINE + 1]));
    assert!(pass(&mut a, &mut b, to_b, &small[0]));
}

#[test]
fn the_shuttle_keeps_its_place_among_the_cells() {
    let ([mut a, mut b], [to_b, to_a]) = taking_turns();
    let sent = payloads([46, 46, 900, 46, 46, 46]);
    for batch in [
        &sent[..2],
        &sent[2..3],
        &sent[3..4],
        &sent[4..5],
        &sent[5..],
    ] {
        send(&mut a, to_b.id, batch);
    }
    expect(&mut b, &sent);
    assert!(pass(&mut b, &mut a, to_a, &sent[0]));
}

#[test]
fn a_packet_in_the_shuttle_wakes_a_sleeper_and_keeps_it_awake() {
    let ([mut a, mut b], [to_b, to_a]) = taking_turns();
    let (fd, sent) = (b.prepare_sleep().unwrap(), payloads([46]));
    send(&mut a, to_b.id, &sent);
    assert!(readable(fd, 0));
    assert_eq!(b.prepare_sleep(), None);
    expect(&mut b, &sent);
    assert!(pass(&mut b, &mut a, to_a, &sent[0]));
}

#[test]
fn the_shuttle_starts_afresh_when_either_side_reopens_its_route() {
    for closer in [0, 1] {
        let (mut both, mut routes) = taking_turns();
        if closer == 1 {
            both.reverse();
            routes.reverse();
        }
        let [a, b] = &mut both;
        assert_prompt(a, b, routes.into());
        // A packet that is left behind belongs to the old rings.
        send(b, routes[1].id, &payloads([40]));
        a.close_route(routes[0].id);
        routes[0] = open(a, b.name).unwrap();
        until(|| {
            tick(b);
            tick(a);
            a.table.peers[0].inbound.as_ref().map(drop)
        });
        assert!(poll(a).is_empty() && poll(b).is_empty());
        assert_prompt(a, b, routes.into());
        tick(a);
        tick(b);
        assert_prompt(a, b, routes.into());
        assert!(pass(a, b, routes[0], &[1; 46]) && pass(b, a, routes[1], &[2; 46]));
    }
}

#[test]
fn a_guest_that_has_not_heard_of_the_new_shuttle_sends_nothing_by_the_old() {
    let ([mut guest, mut owner], [to_owner, to_guest]) = taking_turns();
    owner.close_route(to_guest.id);
    tick(&mut guest);
    open(&mut owner, guest.name).unwrap();
    // The owner's new greeting is not read.
    let _unread = guest.listener.accept(setup::LISTENER).unwrap();
    open(&mut guest, owner.name).unwrap();
    tick(&mut owner);
    for sent in [payloads([40]), payloads([41]), payloads([42])] {
        send(&mut guest, to_owner.id, &sent);
        expect(&mut owner, &sent);
        tick(&mut guest);
    }
}

#[test]
fn a_packet_left_in_the_shuttle_is_not_taken_for_one_of_the_next_ring() {
    let ([mut guest, mut owner], [to_owner, _]) = taking_turns();
    send(&mut guest, to_owner.id, &payloads([40]));
    guest.close_route(to_owner.id);
    let to_owner = open(&mut guest, owner.name).unwrap();
    // The owner takes the new ring, but cannot make one of its own.
    owner.config.ring_size = 1;
    tick(&mut owner);
    let sent = payloads([41]);
    send(&mut guest, to_owner.id, &sent);
    expect(&mut owner, &sent);
    assert!(poll(&mut owner).is_empty());
}

#[test]
fn a_peer_that_knows_no_shuttle_gets_every_packet_in_a_cell() {
    for unaware in [0, 1] {
        let mut both = [shm(), shm()];
        both.sort_by_key(|shm| shm.name.0);
        let [owner, guest] = &mut both;
        let to_guest = open(owner, guest.name).unwrap();
        if unaware == 0 {
            // Such an owner leaves the line zero.
            owner.table.peers[0].shuttle.take().unwrap().clear();
        }
        let routes = (to_guest, open(guest, owner.name).unwrap());
        both[unaware].table.peers[0].shuttle = None;
        let [owner, guest] = &mut both;
        for _ in 0..3 {
            assert_prompt(owner, guest, routes);
            tick(owner);
            tick(guest);
        }
    }
}

#[test]
fn a_shuttle_that_claims_a_long_packet_is_a_counted_drop() {
    let ([mut a, mut b], [to_b, _]) = taking_turns();
    let second_packet_of_900_bytes = 2 | 900 << 16;
    let shuttle = a.table.peers[0].shuttle.as_mut().unwrap();
    shuttle.send(second_packet_of_900_bytes);
    assert!(poll(&mut b).is_empty());
    assert_eq!(counter(&b, "rx_malformed"), 1);
    let sent = payloads([46, 46]);
    send(&mut a, to_b.id, &sent);
    expect(&mut b, &sent[1..]);
}
