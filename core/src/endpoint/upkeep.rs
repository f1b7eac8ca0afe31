//! The part of a poll that most polls skip: timers, queued requests, failed calls and events.

use super::Endpoint;
use crate::session::Event;
use crate::time::{Clock, Instant};
use crate::timers::Owner;
use crate::transport::Transport;

/// The period of slow-path work, in nanoseconds.
const TICK: u64 = 1_000_000;
/// The most timers that one poll looks at.
const TIMERS_PER_POLL: u32 = 256;

impl<T: Transport> Endpoint<T> {
    #[inline(always)]
    pub(super) fn needs_upkeep(&self) -> bool {
        self.cx.now() >= self.cx.shared.timers.next_wake() || self.cx.server.has_mail()
    }

    pub(super) fn has_urgent_upkeep(&self) -> bool {
        let cx = &*self.cx;
        cx.server.has_mail()
            || cx.client.reports() != 0
            || cx.server.has_work()
            || cx.shared.quarantine.is_urgent()
            || cx.sessions.event_count() != 0
            || !self.deferred.is_empty()
    }

    /// Follows a `receive` that took in `count` datagrams.
    #[inline(never)]
    pub(super) fn upkeep(&mut self, count: usize, clock: &impl Clock) {
        let cx = &mut *self.cx;
        if cx.server.has_mail() {
            cx.server.read_mail(&mut cx.shared);
        }
        cx.server.time_deferred_calls(cx.now());
        // The queue should have all the requests to choose from, and notices must follow packets.
        if cx.server.has_queued() || !self.deferred.is_empty() {
            let is_drained = self.datapath.read_ahead(cx, count, clock);
            self.take_deferred(is_drained);
            self.datapath.run_queued(&mut self.cx, clock);
        }
        let cx = &mut *self.cx;
        if cx.now() >= cx.shared.tx.next_retry() {
            self.datapath.retry_full_routes(cx);
        }
        if cx.now() >= cx.shared.timers.next_due() {
            self.fire_timers(count);
        }

        let is_tick = self.cx.now() >= self.next_tick;
        if is_tick {
            self.tick();
        }
        self.cx.client.sending_untimed();
        self.datapath.send(&mut self.cx, clock);
        if is_tick || self.cx.shared.quarantine.is_urgent() || self.cx.sessions.event_count() != 0 {
            self.cx.advance(clock.now());
            self.finish_endings();
        }
        let next = if self.has_urgent_upkeep() {
            Instant::default()
        } else {
            self.next_tick
        };
        let shared = &mut self.cx.shared;
        shared.timers.reset_wake();
        shared.timers.wake_by(next.min(shared.tx.next_retry()));
    }

    fn fire_timers(&mut self, last_count: usize) {
        let cx = &mut *self.cx;
        let (is_behind, mut budget) = (self.datapath.is_behind(cx, last_count), TIMERS_PER_POLL);
        while let Some(owner) = cx.shared.timers.pop(cx.shared.now, &mut budget) {
            match owner {
                Owner::Call(index) => {
                    let action = cx.client.on_call_timer(index, is_behind, &mut cx.shared);
                    cx.act(action);
                }
                Owner::Pace(number) => cx.client.on_pace_timer(number),
                Owner::Server(number) => cx.server.on_timer(number, &mut cx.shared),
                Owner::Memory => cx.shared.on_memory_timer(),
            }
        }
    }

    #[cold]
    fn tick(&mut self) {
        let cx = &mut *self.cx;
        self.next_tick = cx.now().plus(TICK);
        if let Err(error) = self.datapath.transport.maintain(cx.now()) {
            cx.shared.stats.transport_errors += 1;
            cx.sessions.emit(Event::TransportError(error));
        }
        cx.server.share_memory(&mut cx.shared);
        cx.server.mailbox().set_room(cx.shared.pool.room());
        if cx.shared.pool.needs_sync() {
            self.datapath.sync_memory(cx);
        }
        cx.sessions.retry_handshakes();
        self.advance_handshakes();
    }

    /// Gives back what failed calls and closed sessions held, once nothing points at it any more
    /// (paper appendix B), and delivers events. What the callbacks add waits for the next round.
    /// The clock has been read since a call was last made, unless no session is left.
    #[cold]
    pub(super) fn finish_endings(&mut self) {
        let cx = &mut *self.cx;
        let events = cx.sessions.event_count();
        if !cx.shared.quarantine.is_empty() {
            self.datapath.flush(cx);
        }
        cx.advance(cx.now());
        while let Some((index, error)) = cx.shared.quarantine.take_call()
            && let Some(call) = cx.client.failed_record(index)
        {
            cx.shared.stats.failed_calls += 1;
            cx.complete(call, &[], Some(&mut Err(error)));
            self.datapath.check(cx);
        }
        for _ in 0..events {
            if let (Some(event), Some(listener)) = (cx.sessions.next_event(), &mut self.listener) {
                listener(cx, event);
                self.datapath.check(cx);
            }
        }
    }
}
