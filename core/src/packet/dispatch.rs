//! Running handlers.

use super::Datapath;
use crate::config::Optimizations;
use crate::context::Context;
use crate::memory::Message;
use crate::overload::Turn;
use crate::reply::Reply;
use crate::server::{BEHIND, Request, SHORT_REQUEST};
use crate::time::Clock;
use crate::transport::Transport;

/// Reading ahead stops after this many nanoseconds or bursts, so that a flood cannot keep the
/// handlers from running.
const READ_AHEAD: (u64, usize) = (1_000_000, 256);
/// The longest that one poll goes on starting queued handlers, in nanoseconds.
const MAX_SLICE: u64 = 10_000_000;

impl<T: Transport> Datapath<T> {
    /// A [`check`](Self::check) must follow.
    #[inline(always)]
    pub(super) fn run_handler(&mut self, cx: &mut Context, request: Request, message: Message<'_>) {
        let reply = Reply::new(cx, request.ticket, request.deadline);
        self.handlers.call(request.request_type, message, reply);
    }

    /// Runs, queues or sheds a request whose bytes are `data`, or else in its slot.
    #[inline(never)]
    pub(super) fn admit(
        &mut self,
        cx: &mut Context,
        request: Request,
        data: Option<&[u8]>,
        clock: &impl Clock,
    ) {
        if let Some(turn) = cx.server.admit(request, data, &mut cx.shared) {
            self.run_turn(cx, request, data, turn, clock);
        }
        if data.is_none() {
            cx.server.acknowledge(request.ticket, &mut cx.shared);
            if cx.server.needs_memory() {
                cx.server.share_memory(&mut cx.shared);
            }
        }
    }

    /// Runs a handler, and times it.
    #[inline]
    fn run_turn(
        &mut self,
        cx: &mut Context,
        request: Request,
        data: Option<&[u8]>,
        turn: Turn,
        clock: &impl Clock,
    ) {
        let (started, mut short) = (cx.now(), [0; SHORT_REQUEST]);
        let bytes = data.map_or_else(|| cx.server.take_request(request.ticket, &mut short), Err);
        if cx.config().clear_buffers {
            cx.server.clear_response(request.ticket);
        }
        let may_lend = cx
            .config()
            .optimizations
            .contains(Optimizations::ZERO_COPY_REQUESTS);
        // If the memory source panics, this fails the call.
        let mut reply = Reply::new(cx, request.ticket, request.deadline);
        let bytes = bytes.or_else(|lent| {
            if may_lend {
                Err(lent)
            } else {
                reply.context().alloc_copy(lent).or(Err(lent))
            }
        });
        core::mem::forget(reply);
        match bytes {
            Err(lent) => self.run_handler(cx, request, Message::borrowed(lent)),
            Ok(buffer) => {
                let mut buffer = Some(buffer);
                self.run_handler(cx, request, Message::owned(&mut buffer));
                buffer.into_iter().for_each(|buffer| cx.free(buffer));
            }
        }
        self.check(cx);
        let has_called = cx.client.needs_clock();
        cx.advance_before_sending(clock.now());
        if cx.server.has_work() {
            cx.server
                .expect_fetch(request.ticket, &turn, cx.now().since(started));
        }
        cx.server.handler_returned(turn, started, &cx.shared);
        // The handler's own calls are timed from now, so they must not wait for the next handler.
        if has_called {
            self.send(cx, clock);
        }
    }

    /// Goes on receiving after a burst of `count` datagrams, and says whether nothing is left.
    pub(crate) fn read_ahead(
        &mut self,
        cx: &mut Context,
        mut count: usize,
        clock: &impl Clock,
    ) -> bool {
        let end = cx.now().plus(READ_AHEAD.0);
        for _ in 0..READ_AHEAD.1 {
            if count == 0 || cx.now() >= end {
                break;
            }
            count = self.receive(cx, clock);
        }
        count == 0
    }

    /// Runs queued handlers for a while. An endpoint that is seldom polled may take as long as it
    /// was left alone.
    pub(crate) fn run_queued(&mut self, cx: &mut Context, clock: &impl Clock) {
        let end = cx
            .now()
            .plus(core::mem::take(&mut cx.shared.long_step.1).clamp(BEHIND, MAX_SLICE));
        while cx.now() < end
            && let Some((request, turn)) = cx.server.next_queued(&mut cx.shared)
        {
            self.run_turn(cx, request, None, turn, clock);
        }
    }
}
