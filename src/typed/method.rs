//! A request type with its Rust types.

use std::marker::PhantomData;
use std::time::Duration;
use std::{fmt, io};

use super::codec::encode;
use super::reply::encode_response;
use super::{Codec, Error, Reply, Responder};
use crate::task::{Callable, Caller};
use crate::{CallError, CallId, Context, Fault, Handle, Message, MsgBuf, Rpc, SessionId};

/// A request type whose requests are `Q` and whose responses are `R`, in the bytes of codec `C`.
///
/// A request that does not decode never reaches the handler: its caller gets
/// [`Fault::BadRequest`].
pub struct Method<Q, R, C> {
    request_type: u8,
    types: PhantomData<fn(Q, R, C)>,
}

impl<Q, R, C> Method<Q, R, C> {
    /// The method with this request type, from 0 to 254.
    pub const fn new(request_type: u8) -> Self {
        Self {
            request_type,
            types: PhantomData,
        }
    }
}

impl<Q: 'static, R: 'static, C: Codec<Q> + Codec<R> + 'static> Method<Q, R, C> {
    /// A typed [`Rpc::register`].
    pub fn register(
        self,
        rpc: &mut Rpc,
        mut handler: impl FnMut(Q, Reply<'_, R, C>) + 'static,
    ) -> Result<(), crate::Error> {
        rpc.register(
            self.request_type,
            move |request, reply| match Self::decode_request(&request) {
                Ok(request) => handler(request, Reply::new(reply)),
                Err(fault) => reply.refuse(fault),
            },
        )
    }

    /// A typed [`Rpc::register_worker`]. The worker does the decoding and encoding too.
    pub fn register_worker(
        self,
        rpc: &mut Rpc,
        handler: impl Fn(Q, Responder<R, C>) + Send + Sync + 'static,
    ) -> io::Result<()> {
        rpc.register_worker(
            self.request_type,
            move |request, responder| match Self::decode_request(&request) {
                Ok(request) => handler(request, Responder::new(responder)),
                Err(fault) => responder.refuse(fault),
            },
        )
    }

    /// A typed [`Rpc::register_async`].
    pub fn register_async(
        self,
        rpc: &mut Rpc,
        handler: impl AsyncFn(Q, Caller) -> Result<R, Fault> + 'static,
    ) -> Result<(), crate::Error> {
        let executor = rpc.executor();
        rpc.register_async(self.request_type, async move |bytes: MsgBuf, caller| {
            let request = Self::decode_request(&bytes).inspect_err(|_| executor.note_refusal())?;
            drop(bytes);
            let response = handler(request, caller).await?;
            encode_response::<C, R>(&response, |len| executor.alloc(len))
        })
    }

    /// A typed [`Context::call`].
    pub fn call(
        self,
        cx: &mut Context,
        session: SessionId,
        request: &Q,
        continuation: impl FnOnce(&mut Context, Result<R, Error>) + 'static,
    ) -> Result<CallId, Error> {
        let request = encode::<C, Q>(request, |len| cx.alloc(len))?;
        Ok(cx.call(
            session,
            self.request_type,
            request,
            Self::decoding(continuation),
        )?)
    }

    /// A typed [`Context::call_within`].
    pub fn call_within(
        self,
        cx: &mut Context,
        timeout: Duration,
        session: SessionId,
        request: &Q,
        continuation: impl FnOnce(&mut Context, Result<R, Error>) + 'static,
    ) -> Result<CallId, Error> {
        let request = encode::<C, Q>(request, |len| cx.alloc(len))?;
        let continuation = Self::decoding(continuation);
        Ok(cx.call_within(timeout, session, self.request_type, request, continuation)?)
    }

    /// A typed [`Rpc::call_and_wait`].
    pub fn call_and_wait(self, rpc: &mut Rpc, session: SessionId, request: &Q) -> Result<R, Error> {
        let session = rpc.executor().session(session);
        rpc.block_on(session.call(self, request))
    }

    /// A typed [`Handle::call`], for a worker or any other thread.
    pub fn call_blocking(
        self,
        handle: &Handle,
        session: SessionId,
        request: &Q,
    ) -> Result<R, Error> {
        let request = encode::<C, Q>(request, MsgBuf::zeroed)?;
        self.decode_response(handle.call(session, self.request_type, request)?)
    }

    fn decode_request(bytes: &[u8]) -> Result<Q, Fault> {
        C::decode(bytes).map_err(|_| Fault::BadRequest)
    }

    fn decoding(
        continuation: impl FnOnce(&mut Context, Result<R, Error>),
    ) -> impl FnOnce(&mut Context, MsgBuf, Result<Message<'_>, CallError>) {
        |cx, request, response| {
            cx.free(request);
            let decode = |bytes: Message<'_>| C::decode(&bytes).map_err(Error::Decode);
            continuation(cx, response.map_err(Error::Call).and_then(decode));
        }
    }
}

impl<Q, R, C: Codec<Q> + Codec<R>> Callable<&Q> for Method<Q, R, C> {
    type Payload = MsgBuf;
    type Response = R;
    type Error = Error;

    fn request_type(&self) -> u8 {
        self.request_type
    }

    fn encode_request(
        &self,
        request: &Q,
        alloc: impl FnOnce(usize) -> Result<MsgBuf, crate::Error>,
    ) -> Result<MsgBuf, Error> {
        encode::<C, Q>(request, alloc)
    }

    fn decode_response(&self, response: MsgBuf) -> Result<R, Error> {
        C::decode(&response).map_err(Error::Decode)
    }
}

impl<Q, R, C> Clone for Method<Q, R, C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Q, R, C> Copy for Method<Q, R, C> {}

impl<Q, R, C> fmt::Debug for Method<Q, R, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Method").field(&self.request_type).finish()
    }
}
