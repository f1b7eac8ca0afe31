mod shuttle;

use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::ring::Producer;
use super::*;
use crate::transport_harness::*;

fn shm() -> Shm {
    Shm::open(&ShmConfig::new()).unwrap()
}

fn open(from: &mut Shm, to: Name) -> Result<Route, RouteError> {
    let mut info = RoutingInfo::default();
    info.0[..16].copy_from_slice(to.encode().as_flattened());
    from.open_route(&path("127.0.0.1", "127.0.0.1"), &info)
}

/// Opens routes in the order of a connect, and returns the client's and the server's.
fn connect(client: &mut Shm, server: &mut Shm) -> (Route, Route) {
    let path = path("127.0.0.1", "127.0.0.1");
    let to_client = server.open_route(&path, &client.offer(&path).unwrap().info);
    let to_server = client.open_route(&path, &server.offer(&path).unwrap().info);
    (to_server.unwrap(), to_client.unwrap())
}

fn tick(shm: &mut Shm) {
    shm.maintain(Instant::default()).unwrap();
}

/// A call and its reply, each found by the very next poll.
fn assert_prompt(client: &mut Shm, server: &mut Shm, (to_server, to_client): (Route, Route)) {
    let sent = payloads([46]);
    let deliver = |from: &mut Shm, to: &mut Shm, out: Route, back: Route| {
        send(from, out.id, &sent);
        let received = poll(to);
        assert!(
            received
                .iter()
                .any(|p| back.is_from(p.source) && p.bytes == sent[0])
        );
    };
    deliver(client, server, to_server, to_client);
    deliver(server, client, to_client, to_server);
}

/// Greets `victim` in the name of `peer` with a ring of the test's choosing.
fn greet(peer: &Shm, victim: &Shm, ring: &File) -> Watched {
    let socket = peer.poller.connect(victim.name, setup::LISTENER).unwrap();
    socket.greet(peer.name, ring, &peer.bell_file).unwrap();
    socket
}

#[test]
fn the_first_call_needs_no_maintenance_and_sessions_share_a_route() {
    let (mut client, mut server) = (shm(), shm());
    let routes = connect(&mut client, &mut server);
    assert_prompt(&mut client, &mut server, routes);
    assert_eq!(connect(&mut client, &mut server), routes);
    assert_eq!(connect(&mut server, &mut client), (routes.1, routes.0));
    for _ in 0..2 {
        client.close_route(routes.0.id);
    }
    assert_prompt(&mut client, &mut server, routes);
    client.close_route(routes.0.id);
    assert_eq!(client.table.len(), 0);
}

#[test]
fn an_endpoint_reaches_itself() {
    let mut only = shm();
    let name = only.name;
    let (route, sent) = (open(&mut only, name).unwrap(), payloads([46, 5001]));
    send(&mut only, route.id, &sent);
    assert!(route.is_from(expect(&mut only, &sent)[0].source));
}

#[test]
fn every_size_survives_many_laps_between_threads() {
    let config = ShmConfig::new()
        .ring_size(64 << 10)
        .max_packet(ring::MAX_PACKET);
    let [mut a, mut b] = [(); 2].map(|()| Shm::open(&config).unwrap());
    let (route, _) = connect(&mut a, &mut b);
    let sizes = (1..200)
        .chain([8191, ring::MAX_PACKET, 4097])
        .chain([46; 600]);
    let sent = payloads(sizes);
    // Enough to wrap the packet numbers.
    let laps = 0..=(1 << 16) / sent.len();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let packets: Vec<_> = sent.iter().map(|bytes| packet(route.id, bytes)).collect();
            for _ in laps.clone() {
                let mut rest = &packets[..];
                until(|| {
                    // SAFETY: the payloads outlive the call.
                    rest = &rest[unsafe { a.transmit(rest) }..];
                    rest.is_empty().then_some(())
                });
            }
        });
        let mut expected = laps.clone().flat_map(|_| &sent).peekable();
        while expected.peek().is_some() {
            for packet in until(|| Some(poll(&mut b)).filter(|batch| !batch.is_empty())) {
                assert!(Some(&packet.bytes) == expected.next());
            }
        }
    });
}

#[test]
fn light_traffic_uses_only_the_front_of_a_ring() {
    let (mut producer, file) = Producer::new(2 << 20).unwrap();
    let mut consumer = ring::Consumer::new(&file).unwrap();
    let mut room = [0; 8000];
    // Enough rewinds to wrap the position.
    for bytes in payloads([8000, 61, 3000]).iter().cycle().take(3000) {
        // SAFETY: the payload is short, and outlives the call.
        assert!(unsafe { producer.push(&packet(RouteId(0), bytes), None) });
        assert!(!producer.rewind_if_empty());
        let len = consumer.pop(&mut room, None).unwrap();
        assert!(room[..len] == **bytes);
        assert!(producer.rewind_if_empty() && producer.rewind_if_empty());
    }
    let mut untouched = vec![1; 1 << 20];
    file.read_exact_at(&mut untouched, 64 << 10).unwrap();
    assert!(untouched.iter().all(|&byte| byte == 0));
}

#[test]
fn a_full_ring_waits_briefly_and_then_holds_up_no_other_peer() {
    let (mut server, mut slow, mut other) = (shm(), shm(), shm());
    let (_, to_slow) = connect(&mut slow, &mut server);
    let (_, to_other) = connect(&mut other, &mut server);
    let sent = payloads([46]);
    let ringful = vec![sent[0].clone(); ring::CELLS];
    let both = [to_slow, to_other].map(|route| packet(route.id, &sent[0]));
    // SAFETY: the payload outlives the calls.
    let send_both = |server: &mut Shm| unsafe { server.transmit(&both) };

    for round in 1..=2 {
        send(&mut server, to_slow.id, &ringful);
        assert_eq!(send_both(&mut server), 0);
        // A trickle does not buy more time.
        for _ in 0..2 {
            tick(&mut server);
            let room = poll(&mut slow).len();
            send(&mut server, to_slow.id, &ringful[..room]);
        }
        assert_eq!(send_both(&mut server), 2);
        assert_eq!(counter(&server, "tx_ring_full"), round);
        expect(&mut other, &sent);
        expect(&mut slow, &ringful);
    }
}

#[test]
fn idle_peers_are_not_polled_yet_are_heard_at_once() {
    let mut server = shm();
    let mut clients: Vec<_> = (0..bell::GROUPS + 3).map(|_| shm()).collect();
    let routes: Vec<_> = clients
        .iter_mut()
        .map(|client| connect(client, &mut server))
        .collect();
    for _ in 0..2 {
        (0..8).for_each(|_| tick(&mut server));
        assert!(server.table.polled.len() <= ALWAYS_POLLED);
        for (client, &routes) in clients.iter_mut().zip(&routes) {
            assert_prompt(client, &mut server, routes);
        }
    }
}

#[test]
fn a_busy_peer_does_not_starve_another() {
    let (mut server, mut a, mut b) = (shm(), shm(), shm());
    for client in [&mut a, &mut b] {
        let (route, _) = connect(client, &mut server);
        send(client, route.id, &payloads([46; 100]));
    }
    assert_ne!(poll(&mut server)[0].source, poll(&mut server)[0].source);
}

#[test]
fn a_sleeper_is_woken_even_if_its_bell_is_wiped() {
    let (mut client, mut server) = (shm(), shm());
    let (route, _) = connect(&mut client, &mut server);
    let sent = payloads([46]);
    for wiped in [false, false, true, false] {
        let fd = server.prepare_sleep().unwrap();
        assert!(!readable(fd, 0));
        if wiped {
            server.bell.replace(0);
        }
        send(&mut client, route.id, &sent);
        if wiped {
            server.bell.replace(0);
            tick(&mut client);
        }
        assert!(readable(fd, 0));
        assert_eq!(server.prepare_sleep(), None);
        expect(&mut server, &sent);
    }
}

#[test]
fn endpoints_that_sleep_between_packets_miss_none() {
    let (mut client, mut server) = (shm(), shm());
    let (to_server, to_client) = connect(&mut client, &mut server);
    let sent = payloads([46]);
    send(&mut client, to_server.id, &sent);
    let bounce = |shm: &mut Shm, route: Route| {
        for _ in 0..2000 {
            while poll(shm).is_empty() {
                assert!(shm.prepare_sleep().is_none_or(|fd| readable(fd, 20_000)));
            }
            send(shm, route.id, &sent);
        }
        tick(shm);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| bounce(&mut client, to_server));
        bounce(&mut server, to_client);
    });
}

#[test]
fn a_route_that_one_side_closes_and_reopens_works_again() {
    let (mut client, mut server) = (shm(), shm());
    let (old, to_client) = connect(&mut client, &mut server);
    // The server takes a second session just before the client ends the first.
    open(&mut server, client.name).unwrap();
    client.close_route(old.id);
    let to_server = open(&mut client, server.name).unwrap();
    until(|| {
        tick(&mut server);
        tick(&mut client);
        client.table.peers[0].inbound.as_ref().map(drop)
    });
    assert_prompt(&mut client, &mut server, (to_server, to_client));
}

#[test]
fn callers_that_no_route_claims_are_let_go_and_can_come_back() {
    let (mut client, mut server) = (shm(), shm());
    let silent = server.poller.connect(client.name, setup::LISTENER).unwrap();
    let to_client = open(&mut server, client.name).unwrap();
    tick(&mut client);
    assert_eq!((client.table.len(), client.pending.len()), (1, 1));
    client
        .maintain(Instant::default() + setup::UNCLAIMED)
        .unwrap();
    assert_eq!((client.table.len(), client.pending.len()), (0, 0));
    until(|| (!silent.is_alive()).then_some(()));

    let mut now = Instant::default();
    until(|| {
        now = now + Duration::from_millis(50);
        server.maintain(now).unwrap();
        tick(&mut client);
        (client.table.len() == 1).then_some(())
    });
    let to_server = open(&mut client, server.name).unwrap();
    assert_prompt(&mut client, &mut server, (to_server, to_client));
}

#[test]
fn scribbling_harms_only_the_scribbler() {
    let (mut server, mut honest, vandal) = (shm(), shm(), shm());
    let routes = connect(&mut honest, &mut server);
    let to_vandal = open(&mut server, vandal.name).unwrap();
    let stolen = vandal.listener.accept(setup::LISTENER).unwrap();
    let Ok(socket::Greeting {
        ring: out, bell, ..
    }) = stolen.greeting()
    else {
        panic!("no greeting")
    };
    let (_, ring) = Producer::new(64 << 10).unwrap();
    let _socket = greet(&vandal, &server, &ring);
    for file in [&out, &ring, &bell] {
        assert!(file.set_len(0).is_err());
    }

    let mut state = 7u64;
    let mut random = || {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        state ^ state >> 32
    };
    let (mut number, mut delivered) = (0u16, 0);
    for round in 0..3000 {
        // Random stamps, but with the packet number that makes the server read on.
        number += 1;
        let stamp = random() & !0xffff | u64::from(number);
        ring.write_all_at(&stamp.to_ne_bytes(), ring::cell_at(number) as u64)
            .unwrap();
        for file in [&out, &ring] {
            file.write_all_at(&random().to_ne_bytes(), random() % 32 * 8)
                .unwrap();
        }
        bell.write_all_at(&random().to_ne_bytes(), 0).unwrap();
        tick(&mut server);
        for packet in poll(&mut server) {
            assert!(to_vandal.is_from(packet.source) && packet.bytes.len() <= to_vandal.max_packet);
            delivered += 1;
        }
        let reply = payloads([1 + round % 2 * 8000]);
        // SAFETY: the payload outlives the call.
        while unsafe { server.transmit(&[packet(to_vandal.id, &reply[0])]) } == 0 {
            tick(&mut server);
        }
        assert_prompt(&mut honest, &mut server, routes);
    }
    assert_eq!(delivered + counter(&server, "rx_malformed"), 3000);
    assert!(delivered > 0 && delivered < 3000);
}

#[test]
fn a_received_packet_does_not_change_with_the_ring() {
    let (mut server, peer) = (shm(), shm());
    open(&mut server, peer.name).unwrap();
    let (mut producer, file) = Producer::new(64 << 10).unwrap();
    let _socket = greet(&peer, &server, &file);
    tick(&mut server);
    let (sent, mut packets) = (payloads([46, 1000]), [RxPacket::EMPTY; 2]);
    for bytes in &sent {
        // SAFETY: the payload is short, and outlives the call.
        assert!(unsafe { producer.push(&packet(RouteId(0), bytes), None) });
    }
    assert_eq!(server.receive(&mut packets), 2);
    file.write_all_at(&[0xff; 64 << 10], 0).unwrap();
    // SAFETY: the transport has not been released.
    assert_eq!(packets.map(|packet| unsafe { packet.bytes() }), *sent);
}

#[test]
fn a_ring_that_could_shrink_or_has_the_wrong_size_is_refused() {
    let (mut server, peer) = (shm(), shm());
    let len = Producer::new(64 << 10).unwrap().1.metadata().unwrap().len() as usize;
    let rings = [
        memory::unsealed_file(c"unsealed", len),
        memory::sealed_file(c"short", len - 1),
        memory::sealed_file(c"empty", 0),
        File::open("/dev/null"),
    ];
    let _sockets = rings.map(|ring| greet(&peer, &server, &ring.unwrap()));
    tick(&mut server);
    assert_eq!(
        (counter(&server, "peers_refused"), server.table.len()),
        (4, 0)
    );
}

#[test]
fn only_allowed_users_are_talked_to() {
    let (mut ours, mut theirs) = (shm(), shm());
    let real_user = ours.user;
    ours.user += 1;
    let error = open(&mut ours, theirs.name).unwrap_err();
    assert!(error.to_string().contains("allow_user"), "{error}");
    open(&mut theirs, ours.name).unwrap();
    tick(&mut ours);
    assert_eq!((counter(&ours, "peers_refused"), ours.table.len()), (1, 0));

    ours.config
        .set("allow_user", &real_user.to_string())
        .unwrap();
    let mut theirs = shm();
    let routes = connect(&mut theirs, &mut ours);
    assert_prompt(&mut theirs, &mut ours, routes);
}

#[test]
#[ignore = "needs root"]
fn another_user_is_talked_to_only_if_allowed_and_only_under_its_own_name() {
    const OTHER: u32 = 4242;
    fn as_other<T: Send>(work: impl FnOnce() -> T + Send) -> T {
        let other = || {
            // SAFETY: this touches no memory. The raw call changes only this thread's user.
            let result = unsafe { libc::syscall(libc::SYS_setresuid, -1, OTHER, -1) };
            assert_eq!(result, 0);
            work()
        };
        std::thread::scope(|scope| scope.spawn(other).join().unwrap())
    }
    let mut guest = as_other(|| Shm::open(&ShmConfig::new().allow_user(0)).unwrap());
    assert!(open(&mut shm(), guest.name).is_err());

    let mut server = Shm::open(&ShmConfig::new().allow_user(OTHER)).unwrap();
    let to_guest = open(&mut server, guest.name).unwrap();
    let to_server = as_other(|| open(&mut guest, server.name).unwrap());
    assert_prompt(&mut guest, &mut server, (to_server, to_guest));

    let mut client = shm();
    let routes = connect(&mut client, &mut server);
    let (_, ring) = Producer::new(64 << 10).unwrap();
    let (poller, name) = (&client.poller, server.name);
    let impostor = as_other(|| poller.connect(name, setup::LISTENER).unwrap());
    impostor
        .greet(client.name, &ring, &guest.bell_file)
        .unwrap();
    tick(&mut server);
    assert_eq!(counter(&server, "peers_refused"), 1);
    assert_prompt(&mut client, &mut server, routes);
}

#[test]
fn a_killed_peer_leaves_its_last_packet_and_nothing_else() {
    const SERVER: &str = "ERPC_TEST_SHM_SERVER";
    let sent = payloads([46]);
    if let Ok(name) = std::env::var(SERVER) {
        let mut child = shm();
        let route = open(&mut child, Name(name.parse().unwrap())).unwrap();
        send(&mut child, route.id, &sent);
        eprintln!("{}", child.name.0);
        // The parent kills us first, unless it has failed and so closed the pipe.
        io::stdin().lines().next();
        return;
    }

    let mut server = shm();
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["a_killed_peer_leaves_its_last_packet", "--nocapture"])
        .env(SERVER, server.name.0.to_string())
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let line = BufReader::new(child.stderr.as_mut().unwrap())
        .lines()
        .next();
    let name = Name(line.unwrap().unwrap().parse().unwrap());
    let route = open(&mut server, name).unwrap();
    child.kill().unwrap();
    child.wait().unwrap();

    tick(&mut server);
    expect(&mut server, &sent);
    send(&mut server, route.id, &sent);
    assert_eq!(counter(&server, "tx_peer_gone"), 1);
    assert!(server.prepare_sleep().is_some_and(|fd| !readable(fd, 0)));
    server.close_route(route.id);
    let error = open(&mut server, name).unwrap_err();
    assert!(error.to_string().contains("has gone"), "{error}");
    assert_eq!(server.table.len(), 0);
}

#[test]
fn unfit_settings_and_peers_are_refused_by_name() {
    let mut config = ShmConfig::new();
    for (key, value) in [
        ("max_packet", "33k"),
        ("ring_size", "100k"),
        ("ring_size", "4k"),
        ("max_peers", "0"),
        ("allow_user", "nobody"),
        ("speed", "11"),
    ] {
        let message = config.set(key, value).unwrap_err().to_string();
        assert!(message.contains(&format!("`{key}`")), "{message}");
    }
    let (mut server, first, second) = (Shm::open(&config.max_peers(1)).unwrap(), shm(), shm());
    open(&mut server, first.name).unwrap();
    let error = open(&mut server, second.name).unwrap_err();
    assert!(error.to_string().contains("max_peers"), "{error}");
    let error = server.open_route(&path("::1", "::1"), &RoutingInfo::default());
    assert!(error.unwrap_err().to_string().contains("version"));
}
