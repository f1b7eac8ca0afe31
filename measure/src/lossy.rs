//! Packet loss on purpose.

use std::ptr::NonNull;

use erpc_net_core::Instant;
use erpc_net_core::transport::{
    MemoryKey, Offer, Path, Properties, Route, RouteError, RouteId, RoutingInfo, RxPacket,
    Transport, TransportError, TxPacket,
};

/// Drops a share of the packets that it sends and of those that it receives, independently.
pub struct Lossy {
    inner: Box<dyn Transport>,
    loss: f64,
    /// Packets to let through before the next drop, outgoing and incoming.
    until_tx_drop: usize,
    until_rx_drop: usize,
}

/// Draws the number of survivors before a loss, which spares a random number per packet.
fn gap(loss: f64) -> usize {
    ((1.0 - fastrand::f64()).ln() / (-loss).ln_1p()) as usize
}

impl Lossy {
    /// Wraps `inner`. Each packet is dropped with the probability `loss`, from 0 to 1.
    pub fn new(inner: Box<dyn Transport>, loss: f64) -> Self {
        Self {
            inner,
            loss,
            until_tx_drop: gap(loss),
            until_rx_drop: gap(loss),
        }
    }
}

// SAFETY: every packet and segment goes to or comes from the inner transport, which keeps the
// promises. Its receive buffers are released early only when none of them is handed on.
unsafe impl Transport for Lossy {
    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize {
        let mut taken = 0;
        while taken < packets.len() {
            if self.until_tx_drop == 0 {
                self.until_tx_drop = gap(self.loss);
                taken += 1;
                continue;
            }
            let run = (packets.len() - taken).min(self.until_tx_drop);
            // SAFETY: our caller's promises cover each of the packets.
            let sent = unsafe { self.inner.transmit(&packets[taken..taken + run]) };
            self.until_tx_drop -= sent;
            taken += sent;
            if sent < run {
                break;
            }
        }
        taken
    }

    fn receive(&mut self, packets: &mut [RxPacket]) -> usize {
        let (received, mut kept) = (self.inner.receive(packets), 0);
        for index in 0..received {
            if self.until_rx_drop == 0 {
                self.until_rx_drop = gap(self.loss);
            } else {
                self.until_rx_drop -= 1;
                packets[kept] = packets[index];
                kept += 1;
            }
        }
        if kept == 0 && received != 0 {
            self.inner.release();
        }
        kept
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
    fn release(&mut self) {
        self.inner.release();
    }
    unsafe fn register(&mut self, start: NonNull<u8>, len: usize) -> Option<MemoryKey> {
        // SAFETY: our caller keeps the region mapped for as long as the inner transport needs.
        unsafe { self.inner.register(start, len) }
    }
    fn deregister(&mut self, key: MemoryKey) {
        self.inner.deregister(key);
    }
    fn maintain(&mut self, now: Instant) -> Result<(), TransportError> {
        self.inner.maintain(now)
    }
    fn prepare_sleep(&mut self) -> Option<i32> {
        self.inner.prepare_sleep()
    }
}
