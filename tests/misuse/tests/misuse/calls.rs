//! The ways to make a call and to answer one.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use erpc_net_core::{
    CallError, Context, Fault, Message, MsgBuf, Payload, Reply, Responder, SessionId,
};

use crate::actions::Site;
use crate::ledger::{self, CallNumber, MIN_REQUEST};
use crate::misuse::{Misuse, PanicsOnDrop, discard};
use crate::plugins::BadPayload;

pub const REQUEST_TYPE: u8 = 1;

/// A payload that the test can look into when it comes back.
trait Request: Payload + Sized {
    fn bytes(&self) -> &[u8];

    /// The buffer, if it can be used again.
    fn into_buffer(self) -> Option<MsgBuf> {
        None
    }
}

impl Request for MsgBuf {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn into_buffer(self) -> Option<MsgBuf> {
        Some(self)
    }
}

impl Request for Rc<MsgBuf> {
    fn bytes(&self) -> &[u8] {
        self
    }
}

impl Request for Arc<MsgBuf> {
    fn bytes(&self) -> &[u8] {
        self
    }
}

impl Request for Vec<u8> {
    fn bytes(&self) -> &[u8] {
        self
    }
}

impl Request for &'static BadPayload {
    fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// What a continuation captures. `PADDING` decides whether it fits in the call, or is boxed.
struct Captured<const PADDING: usize> {
    site: Site,
    call: CallNumber,
    _padding: [u8; PADDING],
    _panics: PanicsOnDrop,
}

impl<const PADDING: usize> Drop for Captured<PADDING> {
    fn drop(&mut self) {
        self.call.continuation_dropped();
    }
}

impl<const PADDING: usize> Captured<PADDING> {
    fn complete(self, cx: &mut Context, request: impl Request, result: Result<Message, CallError>) {
        let world = self.site.world();
        let is_fault = |response: &Message| response.is_empty() && world.has_classic_hosts();
        let response = result.ok().filter(|response| !is_fault(response));
        self.call.completed(request.bytes(), response.as_deref());
        // The request is overwritten or freed at once, so that any later read of it shows.
        if let Some(mut buffer) = request.into_buffer() {
            buffer.fill(0xdd);
            if fastrand::bool() {
                world.stash.put_buffer(buffer);
            }
        }
        self.site.act_in_callback(cx, Misuse::PanicInContinuation);
        if let Some(response) = response {
            if *response != self.call.response() {
                ledger::violation("a response changed during its continuation".into());
            }
            keep_or_discard(&self.site, cx, response);
        }
    }
}

fn keep_or_discard(site: &Site, cx: &mut Context, message: Message) {
    if fastrand::u8(..8) != 0 {
        discard(message);
    } else if let Ok(buffer) = message.keep(cx) {
        site.world().stash.put_buffer(buffer);
    }
}

/// A buffer that holds `bytes`: from this endpoint, from the heap, or from any endpoint's past.
fn buffer_of(site: &Site, cx: &mut Context, bytes: &[u8]) -> Option<MsgBuf> {
    if Misuse::Resize.strikes()
        && let Some(mut buffer) = site.world().stash.take_buffer()
    {
        // The whole capacity belongs to the buffer, so writing all of it must harm nothing else.
        buffer.resize(buffer.capacity()).ok()?;
        buffer.fill(0xee);
        if buffer.resize(bytes.len()).is_ok() {
            buffer.copy_from_slice(bytes);
            return Some(buffer);
        }
    }
    if fastrand::u8(..4) != 0 {
        return cx.alloc_copy(bytes).ok();
    }
    let mut buffer = MsgBuf::zeroed(bytes.len()).ok()?;
    buffer.copy_from_slice(bytes);
    Some(buffer)
}

/// Starts a call with any kind of payload.
pub fn start(site: &Site, cx: &mut Context, session: SessionId) -> Option<()> {
    let kind = fastrand::u8(..10);
    // A static payload is never freed, so it is kept short.
    let longest = if kind == 0 { 2000 } else { usize::MAX };
    let call = CallNumber::new(ledger::random_len().clamp(MIN_REQUEST, longest));
    let bytes = call.request();
    match kind {
        0 => {
            let request: &BadPayload = Box::leak(Box::new(BadPayload(bytes)));
            send::<0>(site, cx, session, call, request)
        }
        1..4 => send::<0>(site, cx, session, call, bytes),
        _ => match (kind, buffer_of(site, cx, &bytes)?) {
            (4, buffer) => send::<0>(site, cx, session, call, Rc::new(buffer)),
            (5, buffer) => send::<100>(site, cx, session, call, Arc::new(buffer)),
            (6, buffer) => send::<100>(site, cx, session, call, buffer),
            (_, buffer) => send::<0>(site, cx, session, call, buffer),
        },
    }
}

fn send<const PADDING: usize>(
    site: &Site,
    cx: &mut Context,
    session: SessionId,
    call: CallNumber,
    request: impl Request,
) -> Option<()> {
    let captured = Captured {
        site: site.clone(),
        call,
        _padding: [0; PADDING],
        _panics: PanicsOnDrop,
    };
    // Now and then, the server has no handler for the type.
    let request_type = REQUEST_TYPE + u8::from(fastrand::u8(..30) == 0);
    let started = if fastrand::u8(..4) == 0 {
        let timeout = Duration::from_micros(fastrand::u64(..3000));
        cx.call_within(
            timeout,
            session,
            request_type,
            request,
            |cx, request, result| {
                captured.complete(cx, request, result);
            },
        )
    } else {
        cx.call(session, request_type, request, |cx, request, result| {
            captured.complete(cx, request, result);
        })
    };
    site.world().stash.calls[site.host].put(started.ok()?);
    call.accepted_by(site.host);
    Some(())
}

/// A `fill` closure that may panic when it has written half of the response.
fn fill(response: &[u8]) -> impl FnOnce(&mut [u8]) {
    let captured = PanicsOnDrop;
    move |buffer| {
        let _ = &captured;
        let half = response.len() / 2;
        buffer[..half].copy_from_slice(&response[..half]);
        Misuse::PanicInFill.may_panic();
        buffer[half..].copy_from_slice(&response[half..]);
    }
}

/// The handler. It answers at once, later, with a fault, or not at all.
pub fn handle(site: &Site, request: Message, mut reply: Reply) {
    let Some(call) = CallNumber::handled(&request) else {
        return;
    };
    site.act_in_callback(reply.context(), Misuse::PanicInHandler);
    if *request != call.request() {
        ledger::violation("a request changed during its handler".into());
    }
    keep_or_discard(site, reply.context(), request);
    let response = call.response();
    match fastrand::u8(..20) {
        0..6 => reply.send(&response),
        6..11 => reply.send_with(response.len(), fill(&response)),
        11..15 => {
            if let Some(buffer) = buffer_of(site, reply.context(), &response) {
                reply.send_buf(buffer);
            }
        }
        15..18 => {
            let (responder, cx) = reply.defer();
            site.world().stash.responders.put((responder, call));
            site.act_in_callback(cx, Misuse::PanicInHandler);
        }
        18 => reply.fail(Fault::Application(7)),
        _ => discard(reply),
    }
}

/// Answers a deferred request through `cx`, which need not be the endpoint that it came to.
pub fn answer_late(site: &Site, cx: &mut Context, responder: Responder, call: CallNumber) {
    let response = call.response();
    cx.is_awaited(&responder);
    match fastrand::u8(..8) {
        0 | 1 => cx.respond(responder, &response),
        2 => cx.respond_with(responder, response.len(), fill(&response)),
        3 => responder.send(&response),
        4 | 5 => match buffer_of(site, cx, &response) {
            Some(buffer) if fastrand::bool() => cx.respond_buf(responder, buffer),
            Some(buffer) => responder.send_buf(buffer),
            None => {}
        },
        6 => responder.fail(Fault::Application(8)),
        _ => discard(responder),
    }
}
