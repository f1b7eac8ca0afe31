//! Packets to and from one peer, with no protocol on them.

use std::thread::sleep;
use std::time::Duration;

use erpc_net_core::transport::{
    Path, Route, RouteError, RoutingInfo, RxPacket, Segment, Transport, TransportError, TxPacket,
};
use erpc_net_core::{Clock, Instant};

/// How many times to ask for a route, a millisecond apart, while its address is being resolved.
const ROUTE_ATTEMPTS: usize = 3000;

/// A transport with one open route. Nothing is acknowledged or sent again.
pub struct RawLink {
    transport: Box<dyn Transport>,
    route: Route,
    rx: [RxPacket; Self::BURST],
    tx: Vec<TxPacket>,
}

impl RawLink {
    /// The most packets that one [`receive`](Self::receive) returns.
    pub const BURST: usize = 32;

    /// Opens a route to the peer that offered `peer`. It waits about 3 s for the address to be
    /// resolved, and then gives up with [`RouteError::Pending`].
    pub fn open(
        mut transport: Box<dyn Transport>,
        path: &Path,
        peer: &RoutingInfo,
        clock: &impl Clock,
    ) -> Result<Self, RouteError> {
        for _ in 0..ROUTE_ATTEMPTS {
            match transport.open_route(path, peer) {
                Err(RouteError::Pending) => sleep(Duration::from_millis(1)),
                route => {
                    return Ok(Self {
                        route: route?,
                        transport,
                        rx: [RxPacket::EMPTY; Self::BURST],
                        tx: Vec::new(),
                    });
                }
            }
            transport.maintain(clock.now())?;
        }
        Err(RouteError::Pending)
    }

    /// Sends `packets` in order, and returns how many the transport took. It stops at a packet
    /// that is empty, or too long for the route.
    #[inline]
    pub fn send<'a>(&mut self, packets: impl Iterator<Item = &'a [u8]>) -> usize {
        transmit(&mut *self.transport, self.route, &mut self.tx, packets)
    }

    /// The packets that have arrived, if any have.
    #[inline]
    pub fn receive(&mut self) -> Option<Burst<'_>> {
        let count = self.transport.receive(&mut self.rx);
        (count != 0).then(|| Burst { link: self, count })
    }

    /// Does the transport's slow-path work. Call it about every millisecond.
    pub fn maintain(&mut self, now: Instant) -> Result<(), TransportError> {
        self.transport.maintain(now)
    }
}

/// Received packets, in the transport's own buffers. Dropping it gives the buffers back.
pub struct Burst<'a> {
    link: &'a mut RawLink,
    count: usize,
}

impl Burst<'_> {
    /// The packets, in the order of their arrival.
    #[inline]
    pub fn packets(&self) -> impl Iterator<Item = &[u8]> {
        // SAFETY: only our drop releases the transport, and the bytes are borrowed from us.
        (self.link.rx[..self.count].iter()).map(|packet| unsafe { packet.bytes() })
    }

    /// Sends each packet to the peer, cut to at most `longest` bytes. Returns how many the
    /// transport took.
    #[inline]
    pub fn echo(self, longest: usize) -> usize {
        let link = &mut *self.link;
        let packets = link.rx[..self.count].iter().map(|packet| {
            // SAFETY: only our drop releases the transport, which is after the packets are sent.
            let bytes = unsafe { packet.bytes() };
            &bytes[..bytes.len().min(longest)]
        });
        transmit(&mut *link.transport, link.route, &mut link.tx, packets)
    }
}

impl Drop for Burst<'_> {
    #[inline]
    fn drop(&mut self) {
        self.link.transport.release();
    }
}

/// Sends `packets` on `route`, which `transport` has open, with `queue` as scratch space.
#[inline]
fn transmit<'a>(
    transport: &mut dyn Transport,
    route: Route,
    queue: &mut Vec<TxPacket>,
    packets: impl Iterator<Item = &'a [u8]>,
) -> usize {
    let fitting = packets.take_while(|bytes| (1..=route.max_packet).contains(&bytes.len()));
    queue.clear();
    queue.extend(
        fitting.map(|bytes| TxPacket::new(route.id, Segment::new(bytes, None), Segment::EMPTY)),
    );
    // SAFETY: a link never closes its route, and the route carries each packet. The segments have
    // no keys, and are borrowed for the whole call.
    unsafe { transport.transmit(queue) }
}
