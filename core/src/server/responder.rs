//! The right to answer a request after its handler has returned, from any thread.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::sync::atomic::{AtomicU64, Ordering};
use core::{fmt, mem};

use super::Server;
use super::mailbox::{Answer, Mailbox};
use super::session::Ticket;
use crate::error::Error;
use crate::identity::SessionId;
use crate::memory::{MsgBuf, copy};
use crate::overload::Trial;
use crate::shared::Shared;
use crate::time::Instant;
use crate::wire::fault::{Failure, Fault};
use crate::wire::header::RequestNum;

/// For each slot of a session, the request that waits in a runtime's queue, or zero. Whoever takes
/// it out decides its fate: a worker runs it, and the endpoint sheds or cancels it.
///
/// Nothing else is published through these words, so their operations need no ordering.
pub(super) struct Claims(Box<[AtomicU64]>);

impl Claims {
    pub(super) fn new(slots: usize) -> Arc<Self> {
        Arc::new(Self((0..slots).map(|_| AtomicU64::new(0)).collect()))
    }

    fn word(&self, request: RequestNum) -> &AtomicU64 {
        &self.0[request.slot(self.0.len())]
    }

    pub(super) fn offer(&self, request: RequestNum) {
        self.word(request)
            .store(request.to_bits(), Ordering::Relaxed);
    }

    pub(super) fn claim(&self, request: RequestNum) -> bool {
        let word = self.word(request);
        word.compare_exchange(request.to_bits(), 0, Ordering::Relaxed, Ordering::Relaxed)
            .is_ok()
    }

    pub(super) fn withdraw_all(&self) {
        self.0
            .iter()
            .for_each(|word| word.store(0, Ordering::Relaxed));
    }
}

/// What overload control knows of a deferred request.
#[derive(Default)]
pub(super) enum Tracking {
    #[default]
    None,
    /// The limiter of this request type is timing it.
    Timed(u8, Trial),
    HandedOff(Arc<Claims>),
}

/// The right to answer one request, which may be kept or sent to another thread.
///
/// On the endpoint's own thread, [`Context::respond`](crate::Context::respond) answers without an
/// allocation. Dropping it unanswered fails the call. If the call or its session is over, the answer
/// is discarded.
#[must_use = "dropping a responder fails the call"]
pub struct Responder {
    /// `None` once answered.
    mailbox: Option<Arc<Mailbox>>,
    ticket: Ticket,
    /// `NEVER` if the caller stated none.
    deadline: Instant,
    tracking: Tracking,
}

impl Responder {
    #[inline]
    pub(super) fn new(
        mailbox: Arc<Mailbox>,
        ticket: Ticket,
        deadline: Instant,
        tracking: Tracking,
    ) -> Self {
        Self {
            mailbox: Some(mailbox),
            ticket,
            deadline,
            tracking,
        }
    }

    /// Answers with a copy of `response`.
    pub fn send(self, response: &[u8]) {
        self.send_with(response.len(), |to| copy(to, response));
    }

    pub(crate) fn send_with(self, len: usize, fill: impl FnOnce(&mut [u8])) {
        match MsgBuf::zeroed(len) {
            Ok(mut response) => {
                fill(&mut response);
                self.send_buf(response);
            }
            Err(Error::TooLarge { .. }) => self.fail(Fault::ResponseTooLarge),
            Err(_) => self.fail(Fault::NoResponseMemory),
        }
    }

    /// Answers with `response` itself.
    pub fn send_buf(mut self, response: MsgBuf) {
        self.post(Ok(response));
    }

    /// Fails the call. Whatever the fault, the caller is told that the handler may have run.
    pub fn fail(mut self, fault: Fault) {
        self.post(Err(Failure::handled(fault)));
    }

    /// The session that the request came on.
    pub fn session(&self) -> SessionId {
        self.ticket.session
    }

    /// See [`Reply::deadline`](crate::Reply::deadline).
    pub fn deadline(&self) -> Option<Instant> {
        (self.deadline != Instant::NEVER).then_some(self.deadline)
    }

    /// For runtimes: fails the call as one that no user code has seen.
    #[doc(hidden)]
    pub fn refuse(mut self, fault: Fault) {
        self.post(Err(Failure::refused(fault)));
    }

    /// For runtimes: whether a request that was handed off can still be claimed.
    #[doc(hidden)]
    pub fn is_offered(&self) -> bool {
        let request = self.ticket.request;
        matches!(&self.tracking, Tracking::HandedOff(claims) if claims.word(request).load(Ordering::Relaxed) == request.to_bits())
    }

    /// For runtimes: takes a request that was handed off, unless it has been cancelled or shed.
    #[doc(hidden)]
    pub fn claim(&self) -> bool {
        matches!(&self.tracking, Tracking::HandedOff(claims) if claims.claim(self.ticket.request))
    }

    pub(crate) fn ticket(&self) -> Ticket {
        self.ticket
    }

    fn post(&mut self, result: Result<MsgBuf, Failure>) {
        if let Some(mailbox) = self.mailbox.take() {
            mailbox.post(Answer {
                ticket: self.ticket,
                result,
                tracking: mem::take(&mut self.tracking),
            });
        }
    }
}

impl Drop for Responder {
    #[inline]
    fn drop(&mut self) {
        if let Some(fault) = self.mailbox.as_ref().map(|mailbox| mailbox.unanswered()) {
            self.post(Err(Failure::handled(fault)));
        }
    }
}

impl fmt::Debug for Responder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Responder").field(&self.ticket).finish()
    }
}

impl Server {
    /// Whether the responder's request came to this server.
    #[inline]
    pub(crate) fn owns(&self, responder: &Responder) -> bool {
        responder
            .mailbox
            .as_ref()
            .is_some_and(|mailbox| Arc::ptr_eq(mailbox, &self.mailbox))
    }

    /// Ends a responder whose answer this server has been given directly.
    #[inline]
    pub(crate) fn retire(&mut self, mut responder: Responder, shared: &mut Shared) {
        responder.mailbox = None;
        self.stop_tracking(&responder.tracking, shared);
    }

    #[inline]
    pub(super) fn stop_tracking(&mut self, tracking: &Tracking, shared: &mut Shared) {
        if let &Tracking::Timed(request_type, trial) = tracking {
            self.admission.finish_trial(request_type, trial);
            shared.needs_upkeep();
        }
    }
}
