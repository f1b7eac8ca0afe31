//! The error of an async call.

use std::any::Any;
use std::fmt;

use erpc_net_core::{CallError, Error, Rejected};

/// An async call that failed, and the request that it was given.
///
/// `?` turns it into a [`CallError`], which drops the request.
#[non_exhaustive]
pub struct Failed<P> {
    /// What went wrong.
    pub error: Error,
    /// See [`CallError::may_have_run`].
    pub may_have_run: bool,
    /// The request, untouched. No queue points at it any more.
    pub request: P,
}

impl<P> Failed<P> {
    pub(crate) fn new(cause: CallError, request: P) -> Self {
        Self {
            error: cause.error,
            may_have_run: cause.may_have_run,
            request,
        }
    }

    /// A call that was never sent.
    pub(crate) fn unsent(error: Error, request: P) -> Self {
        Self::new(CallError::new(error, false), request)
    }

    /// The failure that a completion cell has held without its type.
    pub(crate) fn from_any(failed: Box<dyn Any>) -> Self
    where
        P: 'static,
    {
        *failed.downcast().expect("a call has one payload type")
    }

    pub(crate) fn map<Q>(self, convert: impl FnOnce(P) -> Q) -> Failed<Q> {
        Failed::new(self.cause(), convert(self.request))
    }

    fn cause(&self) -> CallError {
        CallError::new(self.error, self.may_have_run)
    }
}

impl<P> fmt::Debug for Failed<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Failed").field(&self.cause()).finish()
    }
}

impl<P> fmt::Display for Failed<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause().fmt(f)
    }
}

impl<P> std::error::Error for Failed<P> {}

impl<P> From<Rejected<P>> for Failed<P> {
    fn from(rejected: Rejected<P>) -> Self {
        Self::unsent(rejected.error, rejected.request)
    }
}

impl<P> From<Failed<P>> for CallError {
    fn from(failed: Failed<P>) -> Self {
        failed.cause()
    }
}
