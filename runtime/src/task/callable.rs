//! What an async call can name, on an endpoint's own loop and from tokio.

use erpc_net_core::{Error, MsgBuf, Payload};

use super::Failed;

/// What an async call names, and so how its request and response become bytes.
///
/// A `u8` is a request type whose request is any [`Payload`] and whose response is a [`MsgBuf`].
/// Its error gives the request back. A typed method takes a reference to its request, and decodes
/// its response.
pub trait Callable<Request> {
    /// The request as it is sent.
    type Payload: Payload;
    /// What a call that succeeds gives.
    type Response;
    /// What a call that fails gives.
    type Error: From<Failed<Self::Payload>>;

    /// The request type on the wire.
    fn request_type(&self) -> u8;

    /// Turns a request into bytes, in a buffer from `alloc` if it needs one.
    fn encode_request(
        &self,
        request: Request,
        alloc: impl FnOnce(usize) -> Result<MsgBuf, Error>,
    ) -> Result<Self::Payload, Self::Error>;

    /// Turns bytes into a response.
    fn decode_response(&self, response: MsgBuf) -> Result<Self::Response, Self::Error>;
}

impl<P: Payload> Callable<P> for u8 {
    type Payload = P;
    type Response = MsgBuf;
    type Error = Failed<P>;

    #[inline]
    fn request_type(&self) -> u8 {
        *self
    }

    #[inline]
    fn encode_request(
        &self,
        request: P,
        _: impl FnOnce(usize) -> Result<MsgBuf, Error>,
    ) -> Result<P, Failed<P>> {
        Ok(request)
    }

    #[inline]
    fn decode_response(&self, response: MsgBuf) -> Result<MsgBuf, Failed<P>> {
        Ok(response)
    }
}
