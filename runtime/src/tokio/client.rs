//! A session that any thread can call on.

use std::fmt;
use std::sync::Arc;

use erpc_net_core::{Context, Error, SessionId};
use tokio::sync::oneshot;

use super::Call;
use crate::call::GONE;
use crate::task::Callable;
use crate::{Handle, TscClock};

/// One session, for tasks on any thread. Clones share it, and dropping the last one closes it.
///
/// Up to the endpoint's `max_backlog` calls are accepted at once. More wait for room, in order.
/// Calls make progress, and meet their deadlines, only while the endpoint is polled.
#[derive(Clone)]
pub struct Client(Arc<SharedSession>);

/// What the clones of a client share.
pub(super) struct SharedSession {
    pub(super) id: SessionId,
    /// The key of the session's quota in the endpoint's inbox.
    pub(super) quota: usize,
    pub(super) handle: Handle,
    pub(super) clock: TscClock,
}

impl Drop for SharedSession {
    fn drop(&mut self) {
        let id = self.id;
        // The peer may have closed it first.
        let close = Box::new(move |cx: &mut Context| _ = cx.close(id));
        self.handle.inbox.close_quota(self.quota, close);
    }
}

impl Client {
    /// Does a [`Context::connect`] on the endpoint of `handle`, which must be being polled.
    ///
    /// Like that, it does not wait for the peer: calls do, and fail if the session cannot open.
    pub async fn connect(
        handle: &Handle,
        address: impl ToString,
        endpoint: u8,
    ) -> Result<Self, Error> {
        let (address, own) = (address.to_string(), handle.clone());
        let (answer, answered) = oneshot::channel();
        handle.post(move |cx| {
            let session = cx.connect(address, endpoint);
            drop(answer.send(session.map(|session| Self::new(cx, own, session))));
        })?;
        let answered = tokio::time::timeout(handle.call_timeout, answered).await;
        answered.map_err(|_| Error::TimedOut)?.unwrap_or(Err(GONE))
    }

    fn new(cx: &Context, handle: Handle, id: SessionId) -> Self {
        Self(Arc::new(SharedSession {
            id,
            // No more than the backlog holds, so that none is refused while the session connects.
            quota: handle.inbox.open_quota(cx.config().max_backlog.max(1)),
            handle,
            clock: TscClock::new(),
        }))
    }

    /// The session's id at its endpoint.
    pub fn session(&self) -> SessionId {
        self.0.id
    }

    /// A call of a request type with a `Payload`, or of a typed method with its request.
    ///
    /// It starts when first polled, and dropping it cancels it. As with
    /// [`Session::call`](crate::task::Session::call), a small buffer carries the response back,
    /// and an error holds the request.
    pub fn call<M: Callable<R, Payload: Send>, R>(&self, method: M, request: R) -> Call<'_, M, R> {
        Call::new(&self.0, method, request)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.session()).finish()
    }
}
