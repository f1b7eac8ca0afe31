//! What a port implements to carry packets: the [`Transport`] trait and its vocabulary.
//!
//! A *packet* here is what eRPC hands over: its 14-byte header and data, which on Ethernet is
//! the UDP payload. The transport adds and strips everything below that.

#[doc(hidden)]
pub mod arp;
pub mod ethernet;
#[doc(hidden)]
pub mod next_hop;
mod packet;
mod route;
mod route_table;
#[doc(hidden)]
pub mod setting;
mod setting_macros;

use alloc::borrow::Cow;
use alloc::boxed::Box;
use core::ptr::NonNull;

pub use packet::{MemoryKey, RxPacket, Segment, TxPacket};
pub use route::{EthernetInfo, Offer, Path, Route, RouteError, RouteId, RoutingInfo, Source};
pub use route_table::RouteTable;

use crate::time::Instant;

/// The transport number in a connect request. Peers must announce the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fabric(pub u32);

impl Fabric {
    /// InfiniBand or RoCE unreliable datagrams.
    pub const VERBS: Self = Self(0);
    /// UDP datagrams, whichever driver carries them.
    pub const UDP: Self = Self(2);
    /// Rings in memory shared between processes on one host.
    pub const SHM: Self = Self(16);
}

/// What a transport is and can hold. It does not change once an endpoint owns the transport.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Properties {
    /// The name in messages and metrics, such as `udp`.
    pub name: &'static str,
    /// Which peers it can talk to.
    pub fabric: Fabric,
    /// The size of a full packet, header included, on a session without extensions.
    pub classic_packet: usize,
    /// How many packets the receive queue is sure to hold. Sessions are admitted while their
    /// credits fit. `None` where no fixed queue is shared between the sessions.
    pub rx_capacity: Option<usize>,
    /// After taking in this many packets, the endpoint sends the answers to them before it goes on.
    /// Fewer keep both ends busy at once; more spread the cost of a `transmit`.
    pub tx_batch: usize,
}

impl Properties {
    /// A classic packet on Ethernet: a 1024-byte frame less its Ethernet, IPv4 and UDP headers.
    pub const CLASSIC_UDP_PACKET: usize = 982;

    /// A transport with Ethernet's classic packet size and no fixed receive queue.
    pub const fn new(name: &'static str, fabric: Fabric) -> Self {
        Self {
            name,
            fabric,
            classic_packet: Self::CLASSIC_UDP_PACKET,
            rx_capacity: None,
            tx_batch: 16,
        }
    }
}

/// A failure of the device or system under a transport, in words for an operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TransportError(Cow<'static, str>);

impl TransportError {
    /// An error that displays as `message`.
    pub fn new(message: impl Into<Cow<'static, str>>) -> Self {
        Self(message.into())
    }
}

/// Unreliable packet I/O for one endpoint.
///
/// A [`receive`](Self::receive) that returns packets is followed by a [`release`](Self::release)
/// before the next. Any other method may be called in between.
/// Every method runs on the polling thread and returns in bounded time.
///
/// # Safety
///
/// The implementor promises that:
/// - the bytes of each packet from `receive` stay readable, and nothing (no device, no other
///   process) writes to them, until the next `release` or the transport's drop;
/// - it never writes to a [`Segment`], and reads one after `transmit` has returned only if the
///   segment has a [`MemoryKey`];
/// - it reads no segment passed before a `flush` once that `flush` has returned, and none after
///   its own drop.
pub unsafe trait Transport {
    /// What this transport is and can hold.
    fn properties(&self) -> Properties;

    /// How the peer on `path` can reach this endpoint. Called once per connect, on both sides.
    fn offer(&mut self, path: &Path) -> Result<Offer, RouteError>;

    /// Prepares to exchange packets with the peer whose offer held `peer`, which is untrusted.
    ///
    /// It must not block: while an address is being resolved it returns
    /// [`RouteError::Pending`], and is asked again about every millisecond until the connect
    /// gives up. Sessions to one peer should share a [`RouteId`], since only packets on one
    /// route can share a datagram. Each success is matched by one
    /// [`close_route`](Self::close_route).
    fn open_route(&mut self, path: &Path, peer: &RoutingInfo) -> Result<Route, RouteError>;

    /// Gives back a route. The endpoint has flushed since it last sent on it.
    fn close_route(&mut self, route: RouteId);

    /// Sends packets in order, and returns how many from the front it took.
    ///
    /// The rest are offered again, and no new packets are made meanwhile. A packet that can never
    /// be sent counts as taken. If only one peer's queue is full, say so in
    /// [`is_route_full`](Self::is_route_full), or that peer will hold up all the others.
    /// `packets` may be of any length.
    ///
    /// # Safety
    ///
    /// Every route is open, and no packet is longer than its route's `max_packet`. Every
    /// segment is readable during the call. One with a key lies in the region registered under
    /// that key, which stays mapped until after a `flush`.
    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize;

    /// Asked right after [`transmit`](Self::transmit) has refused a packet on `route`: whether
    /// other routes may still have room. The endpoint then sets this route's packets aside, offers
    /// them again later, and goes on with the others.
    fn is_route_full(&mut self, _route: RouteId) -> bool {
        false
    }

    /// Returns once the device can no longer read any segment passed so far (paper §4.2.2).
    ///
    /// If the device does not finish in bounded time, the transport resets its queue.
    /// A transport that copies in `transmit` has nothing to do.
    fn flush(&mut self) {}

    /// Fills the front of `packets` with what has arrived, and returns how many there are.
    fn receive(&mut self, packets: &mut [RxPacket]) -> usize;

    /// Takes back the buffers of the last `receive`. Called only if that returned packets.
    fn release(&mut self);

    /// Makes a region of message memory readable by the device.
    ///
    /// `None` means that segments in this region will come without a key, to be copied.
    ///
    /// # Safety
    ///
    /// The region stays mapped until [`deregister`](Self::deregister) or the transport's drop.
    unsafe fn register(&mut self, _start: NonNull<u8>, _len: usize) -> Option<MemoryKey> {
        None
    }

    /// Undoes a [`register`](Self::register). The endpoint has flushed since it last used it.
    fn deregister(&mut self, _key: MemoryKey) {}

    /// Does slow-path work, and reports a fault once. Called about every millisecond while the
    /// endpoint is polled. The transport stays in use after an error.
    fn maintain(&mut self, _now: Instant) -> Result<(), TransportError> {
        Ok(())
    }

    /// A file descriptor that becomes readable when a packet arrives, for an endpoint that is
    /// about to sleep. `None` if this transport must be polled, or holds packets already.
    fn prepare_sleep(&mut self) -> Option<i32> {
        None
    }

    /// Reports each of the transport's own counters by its `snake_case` name.
    fn counters(&self, _report: &mut dyn FnMut(&'static str, u64)) {}
}

// SAFETY: every method forwards to the boxed transport, which keeps the promises.
unsafe impl<T: Transport + ?Sized> Transport for Box<T> {
    fn properties(&self) -> Properties {
        (**self).properties()
    }
    fn offer(&mut self, path: &Path) -> Result<Offer, RouteError> {
        (**self).offer(path)
    }
    fn open_route(&mut self, path: &Path, peer: &RoutingInfo) -> Result<Route, RouteError> {
        (**self).open_route(path, peer)
    }
    fn close_route(&mut self, route: RouteId) {
        (**self).close_route(route);
    }
    #[inline]
    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize {
        // SAFETY: our caller's promises are the ones that the inner transport asks for.
        unsafe { (**self).transmit(packets) }
    }
    fn is_route_full(&mut self, route: RouteId) -> bool {
        (**self).is_route_full(route)
    }
    fn flush(&mut self) {
        (**self).flush();
    }
    #[inline]
    fn receive(&mut self, packets: &mut [RxPacket]) -> usize {
        (**self).receive(packets)
    }
    #[inline]
    fn release(&mut self) {
        (**self).release();
    }
    unsafe fn register(&mut self, start: NonNull<u8>, len: usize) -> Option<MemoryKey> {
        // SAFETY: our caller keeps the region mapped for as long as the inner transport needs.
        unsafe { (**self).register(start, len) }
    }
    fn deregister(&mut self, key: MemoryKey) {
        (**self).deregister(key);
    }
    fn maintain(&mut self, now: Instant) -> Result<(), TransportError> {
        (**self).maintain(now)
    }
    fn prepare_sleep(&mut self) -> Option<i32> {
        (**self).prepare_sleep()
    }
    fn counters(&self, report: &mut dyn FnMut(&'static str, u64)) {
        (**self).counters(report);
    }
}
