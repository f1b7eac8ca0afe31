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
        self.ready() != 0 || !self.shared.tx.is_empty()
    }

    /// Zero unless some session can send.
    #[inline(always)]
    fn ready(&self) -> usize {
        self.client.ready() | self.server.ready()
    }
}

impl<T: Transport> Datapath<T> {
    /// Sends what there is to send, as far as the transport takes it. The caller has
    /// [checked](Self::check) the context.
    #[inline(always)]
    pub(crate) fn send(&mut self, cx: &mut Context, clock: &impl Clock) {
        if cx.client.reports() | cx.ready() != 0 {
            core::hint::cold_path();
            self.pull_and_send(cx, clock);
        } else if !cx.shared.tx.is_empty() {
            self.transmit(cx);
        }
    }

    #[inline(never)]
    fn pull_and_send(&mut self, cx: &mut Context, clock: &impl Clock) {
        if cx.client.reports() != 0 {
            cx.client.run_controllers(&mut cx.shared);
        }
        let is_more = cx.ready() != 0 && self.fill(cx, clock);
        if !cx.shared.tx.is_empty() {
            self.transmit(cx);
        }
        if is_more {
            self.send_more(cx, clock);
        }
    }

    /// Reads the clock, and then does a [`send`](Self::send).
    #[inline(never)]
    pub(crate) fn send_queued(&mut self, cx: &mut Context, clock: &impl Clock) {
        cx.advance_before_sending(clock.now());
        self.send(cx, clock);
    }

    /// Has the client and the server take turns to add packets, as the sessions of each do. Says
    /// whether they ran out of room.
    #[inline(never)]
    fn fill(&mut self, cx: &mut Context, clock: &impl Clock) -> bool {
        if cx.shared.pool.needs_sync() {
            self.sync_memory(cx);
        }
        while cx.shared.tx.has_room() {
            if self.stamps_each_packet {
                core::hint::cold_path();
                cx.advance(clock.now());
            }
            cx.client
                .next_packets(&mut cx.shared, self.stamps_each_packet);
            if cx.server.ready() != 0 && cx.shared.tx.has_room() {
                cx.server.next_packets(&mut cx.shared);
            }
            if cx.ready() == 0 {
                return false;
            }
        }
        true
    }

    #[inline(always)]
    fn transmit(&mut self, cx: &mut Context) {
        debug_assert!(self.serves(cx));
        let shared = &mut cx.shared;
        // SAFETY: the context has been checked since user code was last lent it, so its routes and
        // keys are this transport's.
        unsafe {
            shared
                .tx
                .transmit(&mut self.transport, &shared.now, &mut shared.timers)
        };
    }

    /// Goes on filling and transmitting batches for as long as the transport takes them whole.
    #[inline(never)]
    fn send_more(&mut self, cx: &mut Context, clock: &impl Clock) {
        for _ in 1..ROUNDS {
            if !cx.shared.tx.is_empty() {
                return;
            }
            cx.shared.tx.widen();
            let is_more = self.fill(cx, clock);
            if !cx.shared.tx.is_empty() {
                self.transmit(cx);
            }
            if !is_more {
                return;
            }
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
        for id in woken.into_iter().rev() {
            cx.client.on_room(id);
            cx.server.on_room(id);
        }
    }

    /// Flushes the NIC, frees the buffers that waited for that, and closes the routes.
    #[cold]
    pub(crate) fn flush(&mut self, cx: &mut Context) {
        self.check(cx);
        // This also leaves the batch pointing into no buffer.
        if !cx.shared.tx.is_empty() {
            self.transmit(cx);
        }
        let shared = &mut cx.shared;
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
