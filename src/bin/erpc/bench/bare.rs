//! The baseline: a bare packet echo, one message to a packet, as fast as bursts allow.
//!
//! On DPDK it is raw bursts that turn each frame round in place. Elsewhere it is the transport
//! with no protocol on it; on `udp`, without GSO or GRO.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use erpc::transport::{Path, RoutingInfo, Transport};
use erpc::{Clock, Instant, Nexus, TscClock};
use erpc_net_measure::RawLink;

use super::Arm;
use super::args::{Plan, Workload};
use super::child::{Child, ServerArm};
use super::payload::SHORT_RESPONSE;
use super::report::{Measured, Round, histogram};

/// eRPC's own header, which the echo carries too, so that frames have the same size.
const HEADER: usize = 14;
const BURST: usize = RawLink::BURST;
/// After this long with no reply, the packets in flight count as lost.
const PATIENCE: Duration = Duration::from_millis(200);

/// The packets that stand in for a plan's calls.
#[derive(Clone, Copy)]
struct Shape {
    packet: usize,
    /// The length of a reply.
    reply: usize,
    window: usize,
}

impl Shape {
    /// A message of several packets becomes full packets, as many in flight as credits allow.
    fn new(plan: &Plan, mtu: usize) -> Result<Self> {
        let packets = plan.size.div_ceil(mtu - HEADER).max(1);
        let credits = plan.endpoint.config()?.credits * plan.active_sessions();
        let packet = (plan.size + HEADER).min(mtu);
        Ok(Self {
            packet,
            reply: packet.min(longest_reply(plan)),
            window: (plan.window * packets).min(credits),
        })
    }

    fn round(self, elapsed: Duration, replies: u64, errors: u64) -> Round {
        Round {
            elapsed,
            replies,
            bytes_each: self.packet - HEADER,
            retransmits: 0,
            errors,
            unsent: 0,
        }
    }
}

/// In the bandwidth workload data crosses the link only once, so the echo cuts its replies short.
fn longest_reply(plan: &Plan) -> usize {
    match plan.workload {
        Workload::Bandwidth => HEADER + SHORT_RESPONSE as usize,
        _ => usize::MAX,
    }
}

/// Opens the client's side, and has `child` open the server's.
pub fn client(plan: &Plan, nexus: &Nexus, mtu: usize, child: &mut Child) -> Result<Box<dyn Arm>> {
    let shape = Shape::new(plan, mtu)?;
    #[cfg(feature = "dpdk")]
    if plan.endpoint.transport_name() == "dpdk" {
        child.ask("bare -")?;
        return Ok(Box::new((raw::EchoClient::open(&plan.dpdk()?)?, shape)));
    }
    let (transport, offer) = open(plan, nexus)?;
    let echo = Echo::new(transport, &child.ask(&format!("bare {offer}"))?)?;
    Ok(Box::new((echo, shape)))
}

/// Opens the server's side towards the client's `offer`, and returns its own.
pub fn server(plan: &Plan, nexus: &Nexus, offer: &str) -> Result<(Box<dyn ServerArm>, String)> {
    #[cfg(feature = "dpdk")]
    if plan.endpoint.transport_name() == "dpdk" {
        return Ok((
            Box::new(raw::EchoServer::open(&plan.dpdk()?)?),
            String::new(),
        ));
    }
    let (transport, own) = open(plan, nexus)?;
    Ok((
        Box::new((Echo::new(transport, offer)?, longest_reply(plan))),
        own,
    ))
}

fn path() -> Path {
    Path::new(
        Ipv4Addr::LOCALHOST.into(),
        Ipv4Addr::LOCALHOST.into(),
        false,
    )
}

fn open(plan: &Plan, nexus: &Nexus) -> Result<(Box<dyn Transport>, String)> {
    let mut endpoint = plan.endpoint.clone();
    if endpoint.transport_name() == "udp" {
        endpoint
            .options
            .extend(["gso", "gro"].map(|key| (key.into(), "off".into())));
    }
    let mut transport = endpoint.open(nexus)?;
    let offer = serde_json::to_string(&transport.offer(&path())?.info.0[..])?;
    Ok((transport, offer))
}

struct Echo {
    link: RawLink,
    clock: TscClock,
    /// The number of the client's next packet.
    next: u64,
}

impl Echo {
    fn new(transport: Box<dyn Transport>, offer: &str) -> Result<Self> {
        let info = serde_json::from_str::<Vec<u8>>(offer)?
            .try_into()
            .ok()
            .context("a bad offer")?;
        let clock = TscClock::new();
        let link = RawLink::open(transport, &path(), &RoutingInfo(info), &clock)
            .context("the echo found no route")?;
        Ok(Self {
            link,
            clock,
            next: 0,
        })
    }
}

impl ServerArm for (Echo, usize) {
    fn serve(&mut self, interrupted: &AtomicBool) {
        let (echo, longest) = (&mut self.0, self.1);
        while !interrupted.load(Ordering::Relaxed) {
            for _ in 0..1024 {
                if let Some(burst) = echo.link.receive() {
                    burst.echo(longest);
                }
            }
            let _ = echo.link.maintain(echo.clock.now());
        }
    }
}

impl Arm for (Echo, Shape) {
    fn run(&mut self, duration: Duration, measured: &mut Measured) -> Result<()> {
        let (echo, shape) = (&mut self.0, self.1);
        let mut latencies = histogram();
        let mut packets = vec![0; BURST * shape.packet];
        let mut sent_at = vec![Instant::default(); shape.window.next_power_of_two()];
        let mask = sent_at.len() - 1;
        let started = echo.clock.now();
        let (mut now, mut heard, end) = (started, started, started + duration);
        // Replies come in order, so the oldest number in flight is all the state there is.
        let (mut oldest, mut replies, mut errors, mut idle) = (echo.next, 0, 0, 0u32);
        while now < end || oldest != echo.next {
            let room = (shape.window - (echo.next - oldest) as usize).min(BURST);
            if room != 0 && now < end {
                for (packet, number) in packets
                    .chunks_exact_mut(shape.packet)
                    .take(room)
                    .zip(echo.next..)
                {
                    packet[..8].copy_from_slice(&number.to_le_bytes());
                    sent_at[number as usize & mask] = now;
                }
                echo.next += echo
                    .link
                    .send(packets.chunks_exact(shape.packet).take(room))
                    as u64;
            }
            if let Some(burst) = echo.link.receive() {
                now = echo.clock.now();
                heard = now;
                for bytes in burst.packets() {
                    let number = bytes.first_chunk().copied().map(u64::from_le_bytes);
                    if let Some(number) =
                        number.filter(|number| (oldest..echo.next).contains(number))
                        && bytes.len() == shape.reply
                    {
                        (replies, errors, oldest) =
                            (replies + 1, errors + number - oldest, number + 1);
                        if shape.window <= 8 || number % 61 == 0 {
                            latencies.saturating_record(
                                now.as_nanos() - sent_at[number as usize & mask].as_nanos(),
                            );
                        }
                    }
                }
                continue;
            }
            idle += 1;
            if idle.is_multiple_of(1024) {
                now = echo.clock.now();
                echo.link.maintain(now)?;
                if now - heard > PATIENCE {
                    (errors, oldest, heard) = (errors + echo.next - oldest, echo.next, now);
                }
            }
        }
        measured.add(
            shape.round(echo.clock.now() - started, replies, errors),
            &mut latencies,
        );
        Ok(())
    }
}

#[cfg(feature = "dpdk")]
mod raw {
    pub use erpc::dpdk::baseline::{EchoClient, EchoServer};

    use super::*;

    /// The Ethernet, IPv4 and UDP headers.
    const FRAMING: usize = 42;

    impl ServerArm for EchoServer {
        fn serve(&mut self, interrupted: &AtomicBool) {
            while !interrupted.load(Ordering::Relaxed) {
                self.step();
            }
        }
    }

    impl Arm for (EchoClient, Shape) {
        fn run(&mut self, duration: Duration, measured: &mut Measured) -> Result<()> {
            let (client, shape) = (&mut self.0, self.1);
            let mut latencies = histogram();
            let mut record = |time: Duration| latencies.saturating_record(time.as_nanos() as u64);
            let frame = shape.packet + FRAMING;
            client.limit_replies(shape.reply + FRAMING);
            let report = if shape.window <= 8 {
                client.run(frame, shape.window, duration, Some(&mut record))?
            } else {
                // Timing every frame would slow it, so the rate comes from a run without.
                client.run(frame, shape.window, duration / 20, Some(&mut record))?;
                client.run(frame, shape.window, duration, None)?
            };
            measured.add(
                shape.round(report.elapsed, report.replies, report.errors),
                &mut latencies,
            );
            Ok(())
        }
    }
}
