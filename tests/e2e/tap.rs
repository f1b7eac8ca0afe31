//! A transport that loses and forges packets on their way into a real one.

use std::ptr::NonNull;

use erpc::Instant;
use erpc::transport::{
    MemoryKey, Offer, Path, Properties, Route, RouteError, RouteId, RoutingInfo, RxPacket, Segment,
    Transport, TransportError, TxPacket,
};

/// What becomes of an outgoing packet.
pub enum Verdict {
    Pass,
    Lose,
    /// These go first, and then the packet.
    Forge(Vec<Vec<u8>>),
}

pub struct Tap<F> {
    inner: Box<dyn Transport>,
    judge: F,
}

impl<F: FnMut(&[u8]) -> Verdict> Tap<F> {
    pub fn new(inner: Box<dyn Transport>, judge: F) -> Self {
        Self { inner, judge }
    }

    fn send_forged(&mut self, route: RouteId, bytes: &[u8]) {
        assert!((1..=Properties::CLASSIC_UDP_PACKET).contains(&bytes.len()));
        let packet = TxPacket::new(route, Segment::new(bytes, None), Segment::EMPTY);
        // SAFETY: the route is that of a packet being sent, and any route carries a classic
        // packet. The segment has no key, so it is read only during the call.
        unsafe { self.inner.transmit(&[packet]) };
    }
}

// SAFETY: the tap reads segments only during `transmit`, and leaves the rest to `inner`.
unsafe impl<F: FnMut(&[u8]) -> Verdict> Transport for Tap<F> {
    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize {
        let mut passed = Vec::new();
        for packet in packets {
            // SAFETY: the caller keeps every segment readable during this call.
            let bytes = unsafe { [packet.head.bytes(), packet.body.bytes()] }.concat();
            match (self.judge)(&bytes) {
                Verdict::Pass => {}
                Verdict::Lose => continue,
                Verdict::Forge(forgeries) => {
                    // SAFETY: these are our caller's packets.
                    unsafe { self.inner.transmit(&passed) };
                    passed.clear();
                    for forgery in forgeries {
                        self.send_forged(packet.route, &forgery);
                    }
                }
            }
            passed.push(*packet);
        }
        // SAFETY: likewise. Any that do not fit are lost too.
        unsafe { self.inner.transmit(&passed) };
        packets.len()
    }

    fn properties(&self) -> Properties {
        self.inner.properties()
    }

    fn offer(&mut self, path: &Path) -> Result<Offer, RouteError> {
        self.inner.offer(path)
    }

    fn open_route(&mut self, path: &Path, peer: &RoutingInfo) -> Result<Route, RouteError> {
        self.inner.open_route(path, peer)
    }

    fn close_route(&mut self, route: RouteId) {
        self.inner.close_route(route);
    }

    fn is_route_full(&mut self, route: RouteId) -> bool {
        self.inner.is_route_full(route)
    }

    fn flush(&mut self) {
        self.inner.flush();
    }

    fn receive(&mut self, packets: &mut [RxPacket]) -> usize {
        self.inner.receive(packets)
    }

    fn release(&mut self) {
        self.inner.release();
    }

    unsafe fn register(&mut self, start: NonNull<u8>, len: usize) -> Option<MemoryKey> {
        // SAFETY: `inner` lives no longer than the tap, for which the caller keeps the region.
        unsafe { self.inner.register(start, len) }
    }

    fn deregister(&mut self, key: MemoryKey) {
        self.inner.deregister(key);
    }

    fn maintain(&mut self, now: Instant) -> Result<(), TransportError> {
        self.inner.maintain(now)
    }
}
