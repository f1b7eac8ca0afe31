//! Asking the client and the server for packets while there is room, and transmitting them.

use alloc::vec::Vec;

use super::Datapath;
use crate::context::Context;
use crate::stats::DropReason;
use crate::time::Clock;
use crate::transport::Transport;

/// The most batches that are filled in a row, before the endpoint looks at what has arrived.
const ROUNDS: usize = 8;

impl Context {
    /// Whether there is anything to send.
    #[inline(always)]
    pub(crate) fn has_packets(&self) -> bool {
        self.client.is_ready() || !self.shared.tx.is_empty() || self.server.is_ready()
    }
}

impl<T: Transport> Datapath<T> {
    /// Sends what there is to send, as far as the transport takes it. The clock has been read since
    /// user code last ran.
    #[inline(always)]
    pub(crate) fn send(&mut self, cx: &mut Context, clock: &impl Clock) {
        if cx.client.has_reports() {
            cx.client.run_controllers(&cx.shared);
        }
        if cx.has_packets() {
            self.send_batches(cx, clock);
        }
    }

    #[inline(never)]
    fn send_batches(&mut self, cx: &mut Context, clock: &impl Clock) {
        self.check(cx);
        if cx.shared.pool.needs_sync() {
            self.sync_memory(cx);
        }
        for _ in 0..ROUNDS {
            // The two halves take turns, as the sessions of each do.
            let mut is_ready = true;
            while is_ready && cx.shared.tx.has_room() {
                if self.stamps_each_packet {
                    cx.advance(clock.now());
                }
                cx.client
                    .next_packets(&mut cx.shared, self.stamps_each_packet);
                if cx.server.is_ready() && cx.shared.tx.has_room() {
                    cx.server.next_packets(&mut cx.shared);
                }
                is_ready = cx.client.is_ready() || cx.server.is_ready();
            }
            if !cx.shared.tx.is_empty() {
                // SAFETY: the context is this transport's, so its routes and keys are too.
                unsafe { cx.shared.tx.transmit(&mut self.transport, cx.shared.now) };
            }
            if !is_ready || !cx.shared.tx.is_empty() {
                return;
            }
            cx.shared.tx.widen();
        }
    }

    /// Tells the transport of the message memory that came and went.
    #[cold]
    pub(crate) fn sync_memory(&mut self, cx: &mut Context) {
        self.check(cx);
        // SAFETY: the pool is always given this transport, which its endpoint drops first.
        unsafe { cx.shared.pool.sync(&mut self.transport) };
        cx.shared.watch_memory();
    }

    /// Offers again the packets of routes that were full.
    #[cold]
    pub(crate) fn retry_full_routes(&mut self, cx: &mut Context) {
        self.check(cx);
        let mut woken = Vec::new();
        // SAFETY: the context is this transport's, so its routes are too.
        unsafe {
            cx.shared
                .tx
                .retry(&mut self.transport, cx.shared.now, &mut woken)
        };
        for id in woken {
            cx.client.on_room(id);
            cx.server.on_room(id);
        }
    }

    /// Flushes the NIC, frees the buffers that waited for that, and closes the routes.
    #[cold]
    pub(crate) fn flush(&mut self, cx: &mut Context) {
        self.check(cx);
        let shared = &mut cx.shared;
        // This also leaves the batch pointing into no buffer.
        if !shared.tx.is_empty() {
            // SAFETY: the context is this transport's, so its routes and keys are too.
            unsafe { shared.tx.transmit(&mut self.transport, shared.now) };
        }
        shared
            .quarantine
            .flush(&mut self.transport, &mut shared.pool);
        while let Some(route) = shared.quarantine.take_route() {
            if !cx.sessions.uses_route(route) {
                shared
                    .stats
                    .drops
                    .add(DropReason::UnknownSession, shared.tx.purge(route));
            }
            self.transport.close_route(route);
        }
    }
}
