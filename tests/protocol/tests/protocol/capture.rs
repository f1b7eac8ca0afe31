//! Fed one side of a capture of the C++ library, we produce the other side.
//!
//! The capture has a connect to a missing endpoint, a connect, seven echo calls and a disconnect.
//! `data/README.md` describes it.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;

use erpc_net_core::{CloseReason, Config, Context, Error, Refusal, SessionId};
use erpc_net_protocol_tests::ECHO;
use erpc_net_protocol_tests::wire::management::{
    CLIENT_ROUTING, CONNECT, DISCONNECT, LEN, SERVER_ROUTING, TOKEN,
};

use crate::scripted::{Process, Scripted, loopback};

const CAPTURE: &[u8] = include_bytes!("../../data/cxx-erpc-echo.pcap");
const SERVER_PORT: u16 = 31_850;
const CLIENT_PORT: u16 = 31_851;
const SIZES: [usize; 7] = [32, 0, 1, 968, 969, 2500, 40_000];

struct Frame {
    from_client: bool,
    source_port: u16,
    payload: Vec<u8>,
}

impl Frame {
    fn is_management(&self) -> bool {
        self.payload.len() == LEN
    }
}

fn frames() -> Vec<Frame> {
    let (mut rest, mut frames) = (&CAPTURE[24..], Vec::new());
    while !rest.is_empty() {
        let len = u32::from_le_bytes(rest[8..12].try_into().unwrap()) as usize;
        let frame = &rest[16..16 + len];
        let [source_port, port, udp_len] =
            [34, 36, 38].map(|at| u16::from_be_bytes([frame[at], frame[at + 1]]));
        frames.push(Frame {
            // The client's data path is at 127.0.0.3.
            from_client: port == SERVER_PORT || frame[29] == 3,
            source_port,
            payload: frame[42..34 + usize::from(udp_len)].to_vec(),
        });
        rest = &rest[16 + len..];
    }
    assert_eq!(frames.len(), 196);
    frames
}

#[test]
fn our_server_sends_what_the_cxx_server_did() {
    for config in crate::both() {
        let frames = frames();
        let mut server = Process::new(SERVER_PORT, config, Scripted::new());
        server
            .script
            .borrow_mut()
            .routing
            .0
            .copy_from_slice(&frames[3].payload[SERVER_ROUTING]);
        server
            .endpoint
            .register(ECHO, |request, reply| reply.send(&request))
            .unwrap();
        for (index, frame) in frames.into_iter().enumerate() {
            match (frame.from_client, frame.is_management()) {
                (true, true) => server.receive(frame.source_port, &frame.payload),
                (true, false) => server.script.borrow_mut().rx.push(frame.payload),
                (false, true) => assert_eq!(
                    server.sent.remove(0),
                    (loopback(CLIENT_PORT), frame.payload),
                    "frame {index}"
                ),
                (false, false) => assert_eq!(
                    server.script.borrow_mut().tx.remove(0),
                    frame.payload,
                    "frame {index}"
                ),
            }
            server.settle();
        }
        assert!(server.sent.is_empty() && server.script.borrow().tx.is_empty());
        let stats = server.endpoint.stats();
        assert_eq!(
            (stats.requests, stats.sessions, stats.drops.total()),
            (7, 0, 0)
        );
    }
}

/// Makes the capture's remaining calls, one after another, and then closes the session.
fn call_in_turn(cx: &mut Context, session: SessionId, done: Rc<Cell<usize>>) {
    let Some(&size) = SIZES.get(done.get()) else {
        return cx.close(session).unwrap();
    };
    let request: Vec<u8> = (0..size).map(|k| (k % 251) as u8).collect();
    let started = cx.call(session, ECHO, request, move |cx, request, response| {
        assert!(*response.unwrap() == request);
        done.set(done.get() + 1);
        call_in_turn(cx, session, done);
    });
    started.unwrap();
}

/// Blanks what the C++ client leaves to chance: its token, padding, and scratch data.
fn without_noise(mut datagram: Vec<u8>) -> Vec<u8> {
    datagram[TOKEN].fill(0);
    datagram[CLIENT_ROUTING.end..CLIENT_ROUTING.end + 2].fill(0);
    if datagram[0] == DISCONNECT {
        datagram[SERVER_ROUTING].fill(0);
    }
    datagram
}

#[test]
fn our_classic_client_sends_what_the_cxx_client_did() {
    let mut frames = VecDeque::from(frames());
    let mut client = Process::new(CLIENT_PORT, Config::classic(), Scripted::new());
    client
        .script
        .borrow_mut()
        .routing
        .0
        .copy_from_slice(&frames[0].payload[CLIENT_ROUTING]);
    let (mut sessions, mut token, done) = (Vec::new(), Vec::new(), Rc::new(Cell::new(0)));
    while let Some(mut frame) = frames.pop_front() {
        let index = 195 - frames.len();
        match (frame.from_client, frame.is_management()) {
            (true, true) => {
                if frame.payload[0] == CONNECT {
                    let endpoint = if sessions.is_empty() { 7 } else { 0 };
                    sessions.push(
                        client
                            .endpoint
                            .connect(loopback(SERVER_PORT), endpoint)
                            .unwrap(),
                    );
                    client.settle();
                }
                let (to, ours) = client.sent.remove(0);
                token = ours[TOKEN].to_vec();
                assert_eq!(
                    (to, without_noise(ours)),
                    (loopback(SERVER_PORT), without_noise(frame.payload)),
                    "frame {index}"
                );
                if index == 2 {
                    call_in_turn(&mut client.endpoint, sessions[1], done.clone());
                }
            }
            (true, false) => assert_eq!(
                client.script.borrow_mut().tx.remove(0),
                frame.payload,
                "frame {index}"
            ),
            (false, true) => {
                frame.payload[TOKEN].copy_from_slice(&token);
                client.receive(frame.source_port, &frame.payload);
            }
            (false, false) => client.script.borrow_mut().rx.push(frame.payload),
        }
        client.settle();
    }
    assert!(client.sent.is_empty() && client.script.borrow().tx.is_empty());
    let refused = Error::Closed(CloseReason::Refused(Refusal::NoSuchEndpoint));
    assert_eq!(client.endpoint.state(sessions[0]), Err(refused));
    assert_eq!(
        (done.get(), client.endpoint.stats().drops.total()),
        (SIZES.len(), 0)
    );
    assert!(!client.manager.is_closing());
}
