//! Between the transport and the two halves of the protocol.
//!
//! Ingress parses what arrives, gives each packet to the client or the server, and runs the handler
//! or continuation that follows from it. Egress asks both for packets while the batch has room.

mod dispatch;
mod egress;
mod ingress;

use alloc::boxed::Box;
use alloc::sync::Arc;

pub(crate) use self::dispatch::Handler;
use crate::config::Optimizations;
use crate::context::Context;
use crate::server::Mailbox;
use crate::time::Instant;
use crate::transport::{RxPacket, Source, Transport};
use crate::wire::header::Marks;

/// The most datagrams that one `receive` takes in.
const BURST: usize = 32;

/// A transport, and the handlers that its requests go to. It serves one [`Context`].
pub(crate) struct Datapath<T> {
    pub(crate) transport: T,
    /// Tells that context from any other.
    owner: Arc<Mailbox>,
    /// By request type.
    handlers: Box<[Option<Handler>; 256]>,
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
    /// Whether the last packets took long enough to handle for their answers to be late.
    was_slow: bool,
    /// The sender of the datagram in hand, and what this host saw of it.
    source: Source,
    marks: Marks,
    /// The most datagrams to receive at once.
    burst: usize,
    rx: [RxPacket; BURST],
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
            owner: cx.server.mailbox().clone(),
            handlers: Box::new([const { None }; _]),
            stamps_each_packet: !config
                .optimizations
                .contains(Optimizations::BATCHED_TIMESTAMPS),
            holds_rx: false,
            drained: Instant::default(),
            slept: Instant::default(),

            was_slow: false,
            source: Source(0),
            marks: Marks::empty(),
            burst: tx_batch.min(BURST),
            rx: [RxPacket::EMPTY; BURST],
        }
    }

    #[inline(always)]
    pub(crate) fn serves(&self, cx: &Context) -> bool {
        Arc::ptr_eq(&self.owner, cx.server.mailbox())
    }

    /// Safe code can swap the contexts of two endpoints whenever it is lent one. A transport must
    /// not be given another's routes and keys, nor a context another's packets. So this follows all
    /// user code that is lent the context.
    #[inline(always)]
    pub(crate) fn check(&self, cx: &Context) {
        assert!(self.serves(cx), "an endpoint's context was replaced");
    }

    /// See [`Transport::prepare_sleep`].
    pub(crate) fn prepare_sleep(&mut self) -> Option<i32> {
        self.release_rx();
        self.transport
            .prepare_sleep()
            .inspect(|_| self.slept = self.drained)
    }
}
