//! How a handler answers.

use core::mem::ManuallyDrop;

use crate::context::Context;
use crate::identity::SessionId;
use crate::memory::{MsgBuf, copy};
use crate::overload::Arrival;
use crate::server::{Responder, Shortcut, Ticket};
use crate::time::Instant;
use crate::wire::fault::{Failure, Fault};
use crate::wire::header::Marks;

/// A handler's means of answering its request, now or later.
///
/// Dropping it unanswered fails the call with [`Fault::Unanswered`]. A response that is too large,
/// or that there is no memory for, also reaches the caller as a fault.
#[must_use = "dropping a reply fails the call"]
pub struct Reply<'a> {
    cx: &'a mut Context,
    ticket: Ticket,
    /// `NEVER` if the caller chose none.
    deadline: Instant,
    /// `None` once the context has been lent out, since the session may have closed.
    shortcut: Option<Shortcut>,
}

impl<'a> Reply<'a> {
    #[inline]
    pub(crate) fn new(cx: &'a mut Context, ticket: Ticket, deadline: Instant) -> Self {
        Self {
            cx,
            ticket,
            deadline,
            shortcut: None,
        }
    }

    /// # Safety
    ///
    /// `shortcut` came from the server of `cx` along with `ticket`, and is still valid.
    #[inline]
    pub(crate) unsafe fn with_shortcut(
        cx: &'a mut Context,
        (ticket, shortcut): (Ticket, Shortcut),
        deadline: Instant,
    ) -> Self {
        Self {
            cx,
            ticket,
            deadline,
            shortcut: Some(shortcut),
        }
    }

    /// Answers with a copy of `response`.
    #[inline(always)]
    pub fn send(self, response: &[u8]) {
        self.send_with(response.len(), |buffer| copy(buffer, response));
    }

    /// Answers with `len` bytes, all of which `fill` must write: they may hold an earlier
    /// message, unless [`Config::clear_buffers`](crate::Config::clear_buffers) is set.
    #[inline(always)]
    pub fn send_with(self, len: usize, fill: impl FnOnce(&mut [u8])) {
        let Context { server, shared, .. } = self.cx;
        // SAFETY: the server has not been used since the shortcut was made, or there is none.
        unsafe { server.answer_by_shortcut(self.shortcut, self.ticket, len, fill, shared) };
        core::mem::forget(self);
    }

    /// Answers with `response` itself, without a copy.
    pub fn send_buf(self, response: MsgBuf) {
        self.cx
            .server
            .answer_buffer(self.ticket, Marks::empty(), response, &mut self.cx.shared);
        core::mem::forget(self);
    }

    /// Fails the call. Whatever the fault, the caller is told that the handler may have run.
    pub fn fail(self, fault: Fault) {
        self.cx
            .server
            .answer_failure(self.ticket, Failure::handled(fault), &mut self.cx.shared);
        core::mem::forget(self);
    }

    /// Keeps the right to answer beyond the handler, for a nested call or another thread.
    pub fn defer(self) -> (Responder, &'a mut Context) {
        let responder = self
            .cx
            .server
            .defer(self.ticket, self.deadline, &self.cx.shared);
        let this = ManuallyDrop::new(self);
        // SAFETY: `this` is never used or dropped again, so the reference is moved, not copied.
        (responder, unsafe { (&raw const this.cx).read() })
    }

    /// The endpoint, to allocate buffers and make calls.
    #[inline]
    pub fn context(&mut self) -> &mut Context {
        self.shortcut = None;
        self.cx
    }

    /// The session that the request came on.
    pub fn session(&self) -> SessionId {
        self.ticket.session
    }

    /// When the caller will give up, on this endpoint's clock, if it chose a timeout.
    /// The time that the request took to arrive is not counted.
    pub fn deadline(&self) -> Option<Instant> {
        (self.deadline != Instant::NEVER).then_some(self.deadline)
    }
}

/// For runtimes that queue requests in front of their own handlers.
#[doc(hidden)]
impl Reply<'_> {
    /// Fails the call as one that no user code has seen.
    pub fn refuse(self, fault: Fault) {
        self.cx
            .server
            .answer_failure(self.ticket, Failure::refused(fault), &mut self.cx.shared);
        core::mem::forget(self);
    }

    /// Whether the caller would understand a refusal. A classic one would see an empty response.
    pub fn can_refuse(&mut self) -> bool {
        let ticket = self.ticket;
        self.context().server.can_refuse(ticket)
    }

    /// Forgets a single-packet request that there is no memory to keep. Its client sends it again.
    pub fn postpone(self) {
        self.cx.server.postpone(self.ticket, &mut self.cx.shared);
        core::mem::forget(self);
    }

    /// What a queue needs to know about this request for `handler`.
    pub fn arrival(&self, handler: usize) -> Arrival {
        self.cx
            .server
            .describe(self.ticket, self.deadline(), handler, &self.cx.shared)
    }

    /// A [`defer`](Self::defer) for a request that goes into a queue. Its handler may run only after
    /// [`Responder::claim`]. If that has not come by `shed_at`, the endpoint refuses the call.
    pub fn hand_off(self, shed_at: Instant) -> Responder {
        let responder =
            self.cx
                .server
                .hand_off(self.ticket, self.deadline, shed_at, &mut self.cx.shared);
        core::mem::forget(self);
        responder
    }
}

impl Drop for Reply<'_> {
    #[cold]
    fn drop(&mut self) {
        let fault = self.cx.server.mailbox().unanswered();
        self.cx
            .server
            .answer_failure(self.ticket, Failure::handled(fault), &mut self.cx.shared);
    }
}
