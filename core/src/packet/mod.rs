//! Between the transport and the two halves of the protocol.
//!
//! Ingress parses what arrives, gives each packet to the client or the server, and runs the handler
//! or continuation that follows from it. Egress asks both for packets while the batch has room.

mod dispatch;
mod egress;
mod expected;
mod handlers;
mod ingress;

use alloc::boxed::Box;
use alloc::vec;

use self::handlers::Handlers;
use crate::config::Optimizations;
use crate::context::Context;

use crate::time::Instant;
use crate::transport::{RxPacket, Transport};

/// The most datagrams that one `receive` takes in.
const BURST: usize = 32;

/// A transport, and the handlers that its requests go to. It serves one [`Context`].
pub(crate) struct Datapath<T> {
    pub(crate) transport: T,
    pub(crate) handlers: Handlers,
    /// After taking in this many packets, the answers to them are sent.
    tx_batch: usize,
    /// Whether the clock is read for every packet.
    stamps_each_packet: bool,
    /// Whether the transport has yet to be given its receive buffers back.
    holds_rx: bool,
    /// When the receive queue was last seen empty.
    drained: Instant,
    /// What `drained` was when the endpoint last went to sleep.
    slept: Instant,

    /// Room for the most datagrams to receive at once.
    rx: Box<[RxPacket]>,
}

impl<T: Transport> Datapath<T> {
    pub(crate) fn new(transport: T, cx: &Context) -> Self {
        let config = cx.config();
        let tx_batch = config
            .tx_batch
            .unwrap_or(transport.properties().tx_batch.max(1));
        Self {
            tx_batch,
            transport,
            handlers: Handlers::new(cx),
            stamps_each_packet: !config
                .optimizations
                .contains(Optimizations::BATCHED_TIMESTAMPS),
            holds_rx: false,
            drained: Instant::default(),
            slept: Instant::default(),

            rx: vec![RxPacket::EMPTY; tx_batch.min(BURST)].into(),
        }
    }

    #[inline(always)]
    pub(crate) fn serves(&self, cx: &Context) -> bool {
        self.handlers.serve(cx)
    }

    /// See [`Handlers::check`].
    #[inline(always)]
    pub(crate) fn check(&self, cx: &Context) {
        self.handlers.check(cx);
    }

    /// See [`Transport::prepare_sleep`].
    pub(crate) fn prepare_sleep(&mut self) -> Option<i32> {
        self.release_rx();
        self.transport
            .prepare_sleep()
            .inspect(|_| self.slept = self.drained)
    }
}
