use std::process::Command;

use erpc_net_core::transport::{EthernetInfo, Source};
use socket2::SockRef;

use super::*;
use crate::transport_harness::*;

const V4: &str = "127.0.0.1";
const V6: &str = "::1";

fn udp(settings: &[(&str, &str)]) -> Udp {
    let mut config = UdpConfig::new();
    for (key, value) in settings {
        config.set(key, value).unwrap();
    }
    Udp::open(&config).unwrap()
}

/// Returns each side's route to the other.
fn connect(a: &mut Udp, a_ip: &str, b: &mut Udp, b_ip: &str) -> (Route, Route) {
    let (out, back) = (path(a_ip, b_ip), path(b_ip, a_ip));
    let to_a = b.open_route(&back, &a.offer(&out).unwrap().info).unwrap();
    let to_b = a.open_route(&out, &b.offer(&back).unwrap().info).unwrap();
    (to_b, to_a)
}

/// A plain socket, connected to `udp`, and the route to it.
fn plain_peer(udp: &mut Udp, ip: &str) -> (UdpSocket, Route) {
    let peer = UdpSocket::bind((ip, 0)).unwrap();
    peer.connect((ip, udp.local_addr().port())).unwrap();
    let info = address::encode(peer.local_addr().unwrap(), [0; 6]);
    (peer, udp.open_route(&path(ip, ip), &info).unwrap())
}

#[test]
fn packets_keep_their_bounds_order_and_source_with_any_offloads() {
    let sizes = [
        [46; 70].as_slice(),
        &[983; 70],
        &[15, 982, 982, 14, 14, 1, 2001],
    ]
    .concat();
    for (a_ip, b_ip) in [(V4, V4), (V6, V6), ("127.0.0.2", "127.0.0.3")] {
        for (gso, gro) in [("on", "on"), ("on", "off"), ("off", "on"), ("off", "off")] {
            let (mut a, mut b) = (udp(&[("gso", gso)]), udp(&[("gro", gro)]));
            let (to_b, to_a) = connect(&mut a, a_ip, &mut b, b_ip);
            let longest = to_b.max_packet;
            for sent in [
                payloads(sizes.clone()),
                payloads([46]),
                payloads([longest; 2]),
            ] {
                send(&mut a, to_b.id, &sent);
                let received = expect(&mut b, &sent);
                assert!(received.iter().all(|packet| to_a.is_from(packet.source)));
                assert!(!to_b.is_from(received[0].source));
            }
            assert_eq!(counter(&a, "gso_fallbacks"), 0);
        }
    }
}

#[test]
fn a_socket_bound_to_one_address_offers_that_address() {
    for bound in ["127.0.0.2", "0.0.0.0"] {
        let (mut a, mut b) = (udp(&[("address", bound)]), udp(&[]));
        let (to_b, to_a) = connect(&mut a, V4, &mut b, V4);
        let offered = EthernetInfo::from(&a.offer(&path(V4, V4)).unwrap().info).address;
        assert_eq!(offered.ip().to_string(), bound.replace("0.0.0.0", V4));
        let sent = payloads([46]);
        send(&mut a, to_b.id, &sent);
        assert_eq!(expect(&mut b, &sent)[0].source, Source::udp(offered));
        send(&mut b, to_a.id, &sent);
        assert!(to_b.is_from(expect(&mut a, &sent)[0].source));
    }
}

#[test]
fn a_window_of_a_long_message_is_one_buffer_to_the_kernel() {
    let mut a = udp(&[]);
    let (peer, route) = plain_peer(&mut a, V4);
    socket_option::set(&peer, libc::SOL_UDP, libc::UDP_GRO, 1).unwrap();
    let sent = payloads([[1471; 31].as_slice(), &[101]].concat());
    send(&mut a, route.id, &sent);
    let mut buffer = vec![0; 1 << 16];
    let len = peer.recv(&mut buffer).unwrap();
    assert!(buffer[..len] == sent.concat());
}

#[test]
fn when_a_gso_send_fails_gso_goes_off_and_the_batch_is_sent_again() {
    let (mut a, mut b) = (udp(&[]), udp(&[]));
    let (to_b, _) = connect(&mut a, V4, &mut b, V4);
    // Without checksums the kernel answers a GSO send with EINVAL.
    socket_option::set(&a.socket, libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap();
    let sent = payloads([20, 501, 501, 501]);
    for _ in 0..2 {
        send(&mut a, to_b.id, &sent);
        expect(&mut b, &sent);
        assert_eq!(counter(&a, "gso_fallbacks"), 1);
    }
    assert_eq!(counter(&a, "tx_errors"), 0);
}

#[test]
fn a_failing_peer_holds_up_no_other_and_is_reported_once() {
    let (mut a, mut b) = (udp(&[("address", V4)]), udp(&[]));
    let (good, _) = connect(&mut a, V4, &mut b, V4);
    let (_peer, bad) = plain_peer(&mut a, V4);
    // The kernel refuses to send to port 0.
    let mut broken = a
        .destination(&path(V4, V4), a.routes[bad.id.0 as usize].ends.1)
        .unwrap();
    broken.address = SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into();
    a.routes.open(broken.ends, broken);

    let sent = payloads([46]);
    let packets = [bad, bad, good, bad, good].map(|route| packet(route.id, &sent[0]));
    for reported in [true, false] {
        // SAFETY: the payload outlives the call.
        assert_eq!(unsafe { a.transmit(&packets) }, packets.len());
        expect(&mut b, &[sent[0].clone(), sent[0].clone()]);
        assert_eq!(a.maintain(Instant::default()).is_err(), reported);
    }
    assert_eq!(counter(&a, "tx_errors"), 6);
}

#[test]
fn ecn_is_set_and_read() {
    for ip in [V4, V6] {
        let mut a = udp(&[]);
        let (peer, route) = plain_peer(&mut a, ip);
        let (peer, sent) = (SockRef::from(&peer), payloads([46]));
        for class in 0..4 {
            match ip {
                V4 => peer.set_tos_v4(class).unwrap(),
                _ => peer.set_tclass_v6(class).unwrap(),
            }
            peer.send(&sent[0]).unwrap();
            assert_eq!(expect(&mut a, &sent)[0].congested, class == 3);
        }

        match ip {
            V4 => peer.set_recv_tos_v4(true).unwrap(),
            _ => peer.set_recv_tclass_v6(true).unwrap(),
        }
        let mut packets = [packet(route.id, &sent[0]); 3];
        packets[0].ecn_capable = true;
        packets[1].ecn_capable = true;
        // SAFETY: the payload outlives the call.
        assert_eq!(unsafe { a.transmit(&packets) }, 3);
        for class in [2, 2, 0] {
            let mut control = [std::mem::MaybeUninit::new(0); 32];
            let mut header = socket2::MsgHdrMut::new().with_control(&mut control);
            peer.recvmsg(&mut header, 0).unwrap();
            // SAFETY: every byte began initialised.
            let byte = unsafe { control[size_of::<libc::cmsghdr>()].assume_init() };
            assert_eq!(byte, class);
        }
    }
}

#[test]
fn empty_and_overlong_datagrams_are_dropped_and_counted() {
    for gro in ["on", "off"] {
        let mut a = udp(&[("max_packet", "1000"), ("gro", gro)]);
        let (peer, _) = plain_peer(&mut a, V4);
        for len in [0, 1001, 60_000, 1000] {
            peer.send(&vec![1; len]).unwrap();
        }
        socket_option::set(&peer, libc::SOL_UDP, libc::UDP_SEGMENT, 2000).unwrap();
        peer.send(&[2; 4020]).unwrap();
        expect(&mut a, &[vec![1; 1000], vec![2; 20]]);
        assert_eq!(
            (counter(&a, "rx_empty"), counter(&a, "rx_too_long")),
            (1, 4)
        );
    }
}

#[test]
fn a_window_fits_the_buffer_and_more_is_counted_as_dropped() {
    // The second is the usual limit for a process without privileges.
    for buffer in ["64k", "212992", "300k", "1M"] {
        let (mut a, mut b) = (udp(&[("gso", "off")]), udp(&[("socket_buffer", buffer)]));
        let (to_b, to_a) = connect(&mut a, V4, &mut b, V4);
        let window = payloads([to_a.max_packet; 32]);
        send(&mut a, to_b.id, &window);
        expect(&mut b, &window);
        assert_eq!(counter(&b, "rx_kernel_drops"), 0);
        (0..4).for_each(|_| send(&mut a, to_b.id, &window));
        until(|| (counter(&b, "rx_kernel_drops") > 0).then_some(()));
    }
}

#[test]
fn sleep_is_refused_while_packets_are_held_and_ends_when_one_arrives() {
    let (mut a, mut b) = (udp(&[]), udp(&[]));
    let (to_b, _) = connect(&mut a, V4, &mut b, V4);
    let fd = b.prepare_sleep().unwrap();
    assert!(!readable(fd, 0));
    let sent = payloads([46; 8]);
    send(&mut a, to_b.id, &sent);
    assert!(readable(fd, 20_000));
    expect(&mut b, &sent[..5]);
    assert_eq!(b.prepare_sleep(), None);
    expect(&mut b, &sent[5..]);
    assert_eq!(b.prepare_sleep(), Some(fd));
}

#[test]
fn sessions_share_a_route_and_only_a_classic_peer_may_use_any_port() {
    let (mut a, mut b) = (udp(&[]), udp(&[]));
    let (first, _) = connect(&mut a, V4, &mut b, V4);
    let mut classic = path(V4, V4);
    classic.classic = true;
    let info = b.offer(&classic).unwrap().info;
    let second = a.open_route(&classic, &info).unwrap();
    assert_eq!(first.id, second.id);
    let other_port = Source(first.source.0 ^ 1);
    assert!(second.is_from(other_port) && !first.is_from(other_port));

    a.close_route(first.id);
    assert_ne!(plain_peer(&mut a, V4).1.id, first.id);
    a.close_route(second.id);
    assert_eq!(plain_peer(&mut a, V6).1.id, first.id);
}

#[test]
fn unfit_settings_are_refused_by_name() {
    let mut config = UdpConfig::new();
    for (key, value) in [
        ("address", "somewhere"),
        ("gso", "maybe"),
        ("max_packet", "981"),
        ("max_packet", "64k"),
        ("socket_buffer", "-1"),
        ("speed", "11"),
    ] {
        let message = config.set(key, value).unwrap_err().to_string();
        assert!(message.contains(&format!("`{key}`")), "{message}");
    }
    assert_eq!(config, UdpConfig::new());
    assert!(Udp::open(&config.max_packet(0)).is_err());

    let first = udp(&[("address", V4)]);
    let error = Udp::open(&UdpConfig::new().address(first.local_addr())).unwrap_err();
    assert!(error.to_string().contains(&first.local_addr().to_string()));
}

/// Moves the calling thread, and the commands that it runs, to a network of their own.
fn private_network(commands: &[&str]) {
    // SAFETY: this changes no memory, and affects only the test's own thread.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
    for command in commands {
        let status = Command::new("ip").args(command.split(' ')).status();
        assert!(status.unwrap().success(), "ip {command}");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn offers_and_routes_follow_the_interface_and_refuse_unfit_addresses() {
    private_network(&[
        "link set lo up",
        "link add jumbo address 02:00:00:00:00:07 mtu 9000 up type veth peer name far mtu 9000",
        "link set far up",
        "address add 10.9.0.1/24 dev jumbo",
        "route add 10.9.0.3 dev jumbo mtu 1500",
    ]);
    let (mut a, out) = (
        udp(&[("max_packet", "65507")]),
        path("10.9.0.1", "10.9.0.2"),
    );
    let offer = a.offer(&out).unwrap();
    assert_eq!(offer.max_packet, 8972);
    assert_eq!(EthernetInfo::from(&offer.info).mac, [2, 0, 0, 0, 0, 7]);

    let mut open = |to: &str| a.open_route(&out, &address::encode(to.parse().unwrap(), [0; 6]));
    assert_eq!(open("10.9.0.2:9").unwrap().max_packet, 8972);
    assert_eq!(open("10.9.0.3:9").unwrap().max_packet, 1472);
    for unfit in [
        "10.9.0.2:0",
        "10.9.0.255:9",
        "10.9.1.1:9",
        "0.0.0.0:9",
        "224.0.0.1:9",
        "127.0.0.1:9",
        "[fd00::9]:9",
    ] {
        assert!(matches!(open(unfit), Err(RouteError::Failed(_))), "{unfit}");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_packet_that_the_kernel_has_no_room_for_is_refused_and_not_dropped() {
    private_network(&["link set lo up"]);
    let queue_limit = |packets| {
        let arguments = format!("qdisc replace dev lo root pfifo limit {packets}");
        let status = Command::new("tc").args(arguments.split(' ')).status();
        assert!(status.unwrap().success());
    };
    let (mut a, mut b) = (udp(&[("address", V4)]), udp(&[]));
    let (route, _) = connect(&mut a, V4, &mut b, V4);
    // With this option, Linux answers ENOBUFS when the device's queue is full.
    socket_option::set(&a.socket, libc::SOL_IP, libc::IP_RECVERR, 1).unwrap();
    let sent = payloads([46]);

    queue_limit(0);
    // SAFETY: the payload outlives the call.
    assert_eq!(unsafe { a.transmit(&[packet(route.id, &sent[0])]) }, 0);
    queue_limit(8);
    send(&mut a, route.id, &sent);
    expect(&mut b, &sent);
    assert_eq!(counter(&a, "tx_errors"), 0);
}
