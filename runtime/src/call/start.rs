//! Starting a call, and keeping its response beyond the continuation.

use std::any::Any;
use std::time::Duration;

use erpc_net_core::{
    CallError, CallId, Clock, Context, Error, Instant, Message, MsgBuf, Payload, SessionId,
};

use super::Failed;
use crate::TscClock;

/// A request buffer up to this capacity may carry the response back. A larger one would be held
/// for the sake of a few bytes, or be filled with a message that already has a buffer.
pub(crate) const REUSE_UP_TO: usize = 1024;

/// The session and the request type of a call.
pub(crate) type Target = (SessionId, u8);

/// The bounds that a caller has stated for a call. With both, the earlier holds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limit {
    pub(crate) timeout: Option<Duration>,
    pub(crate) deadline: Option<Instant>,
}

impl Limit {
    /// When a call that begins now must end, if a bound was stated.
    #[inline]
    pub(crate) fn end(&self, clock: &TscClock) -> Option<Instant> {
        let end = self.timeout.map(|timeout| clock.now() + timeout);
        end.into_iter().chain(self.deadline).min()
    }

    /// How long a call that begins now may take, if a bound was stated.
    #[inline]
    pub(crate) fn left(&self, clock: &TscClock) -> Option<Duration> {
        let Some(deadline) = self.deadline else {
            return self.timeout;
        };
        Some((deadline - clock.now()).min(self.timeout.unwrap_or(Duration::MAX)))
    }
}

/// Starts a call. Unless it is refused here, a later poll gives its outcome to `ended`.
///
/// `timeout` must be one that the user stated, never a default: the server is told of it, and may
/// shed the call for lack of time. A call with no time left is not sent.
#[inline(always)]
pub(crate) fn start<P: Payload>(
    cx: &mut Context,
    (session, request_type): Target,
    timeout: Option<Duration>,
    request: P,
    ended: impl FnOnce(&mut Context, Result<MsgBuf, Failed<P>>) + 'static,
) -> Result<CallId, Failed<P>> {
    let continuation = move |cx: &mut Context, mut request: P, response: Result<Message<'_>, _>| {
        // A small response goes back in the request's own buffer, if it fits.
        if let Ok(response) = &response
            && let Some(buffer) = (&mut request as &mut dyn Any).downcast_mut::<MsgBuf>()
            && buffer.capacity() <= REUSE_UP_TO
            && refill(buffer, response)
        {
            let buffer = into_buffer(request)
                .ok()
                .expect("only a buffer is refilled");
            return ended(cx, Ok(buffer));
        }
        std::hint::cold_path();
        let outcome = keep_response(cx, request, response);
        ended(cx, outcome);
    };
    match timeout {
        None => Ok(cx.call(session, request_type, request, continuation)?),
        Some(Duration::ZERO) => Err(Failed::unsent(Error::TimedOut, request)),
        Some(left) => Ok(cx.call_within(left, session, request_type, request, continuation)?),
    }
}

/// The outcome of a call whose response needs a buffer of its own, or which failed.
#[inline(always)]
fn keep_response<P: Payload>(
    cx: &mut Context,
    request: P,
    response: Result<Message<'_>, CallError>,
) -> Result<MsgBuf, Failed<P>> {
    let keep = |response: Message<'_>| {
        response
            .keep(cx)
            .map_err(|error| CallError::new(error, true))
    };
    match response.and_then(keep) {
        Ok(response) => {
            if let Ok(buffer) = into_buffer(request) {
                cx.free(buffer);
            }
            Ok(response)
        }
        Err(cause) => Err(Failed::new(cause, request)),
    }
}

/// The value itself, if it is a message buffer. The test is made at compile time.
#[inline(always)]
pub(crate) fn into_buffer<T: 'static>(value: T) -> Result<MsgBuf, T> {
    let mut value = Some(value);
    let buffer = (&mut value as &mut dyn Any).downcast_mut::<Option<MsgBuf>>();
    match buffer.and_then(Option::take) {
        Some(buffer) => Ok(buffer),
        None => Err(value.expect("only a buffer is taken")),
    }
}

/// Replaces what `buffer` holds with `bytes`, if they fit.
#[inline(always)]
pub(crate) fn refill(buffer: &mut MsgBuf, bytes: &[u8]) -> bool {
    if buffer.resize(bytes.len()).is_err() {
        return false;
    }
    if let 16..=32 = bytes.len() {
        // Two moves that may overlap are cheaper than a call to `memcpy`.
        let tail = bytes.len() - 16;
        buffer[..16].copy_from_slice(&bytes[..16]);
        buffer[tail..].copy_from_slice(&bytes[tail..]);
    } else {
        buffer.copy_from_slice(bytes);
    }
    true
}
