//! A closed loop of checked calls.

use std::cell::{Cell, RefCell};

use erpc::{CallError, Context, Instant, Message, MsgBuf, SessionId};
use hdrhistogram::Histogram;

use super::args::Plan;
use super::payload::Payload;
use super::report::histogram;
use crate::serve::{ECHO, SIZED};

/// What the calls of one arm share. It is leaked, so that continuations need no reference count.
pub struct Load {
    request_type: u8,
    /// What requests hold in the bandwidth workload. Otherwise they are random, and echoed.
    pub payload: Option<Payload>,
    batch: usize,
    /// One call in so many is timed. A prime, so that every place in a burst gets its turn.
    sample_every: u64,
    until_sample: Cell<u64>,
    /// Whether a completed call starts the next at once, on its own session: the common case.
    repeats: Cell<bool>,
    running: Cell<bool>,
    /// If not empty, calls go round these sessions instead of keeping to their own.
    rotation: RefCell<Vec<SessionId>>,
    turn: Cell<usize>,
    /// Requests that are not in flight.
    idle: RefCell<Vec<(SessionId, MsgBuf)>>,
    window: usize,
    pub checked: Cell<u64>,
    pub errors: Cell<u64>,
    pub first_error: Cell<Option<CallError>>,
    pub latencies: RefCell<Histogram<u64>>,
}

impl Load {
    pub fn new(
        plan: &Plan,
        payload: Option<Payload>,
        sessions: &[SessionId],
        cx: &mut Context,
    ) -> Result<&'static Self, erpc::Error> {
        let request_type = if payload.is_some() { SIZED } else { ECHO };
        let mut idle = Vec::new();
        for &session in sessions.iter().cycle().take(plan.window) {
            let mut request = cx.alloc(plan.size)?;
            match &payload {
                Some(payload) => request.copy_from_slice(&payload.bytes),
                None => fastrand::fill(&mut request),
            }
            idle.push((session, request));
        }
        Ok(Box::leak(Box::new(Self {
            request_type,
            payload,
            batch: plan.batch,
            sample_every: if plan.window > 8 && plan.size < 1 << 16 {
                61
            } else {
                1
            },
            until_sample: Cell::new(1),
            repeats: Cell::new(false),
            running: Cell::new(false),
            rotation: RefCell::default(),
            turn: Cell::new(0),
            idle: RefCell::new(idle),
            window: plan.window,
            checked: Cell::new(0),
            errors: Cell::new(0),
            first_error: Cell::new(None),
            latencies: RefCell::new(histogram()),
        })))
    }

    pub fn rotate_over(&self, sessions: Vec<SessionId>) {
        self.rotation.replace(sessions);
    }

    pub fn start(&'static self, cx: &mut Context) {
        self.running.set(true);
        self.repeats
            .set(self.batch == 1 && self.rotation.borrow().is_empty());
        self.start_batches(cx);
    }

    pub fn stop(&self) {
        self.running.set(false);
        self.repeats.set(false);
    }

    pub fn is_running(&self) -> bool {
        self.running.get()
    }

    pub fn is_idle(&self) -> bool {
        self.idle.borrow().len() == self.window
    }

    fn start_batches(&'static self, cx: &mut Context) {
        let ready = self.idle.borrow().len() / self.batch * self.batch;
        for _ in 0..ready {
            let Some((mut session, request)) =
                self.idle.borrow_mut().pop_if(|_| self.running.get())
            else {
                return;
            };
            if let rotation @ [_, ..] = &self.rotation.borrow()[..] {
                self.turn.set((self.turn.get() + 1) % rotation.len());
                session = rotation[self.turn.get()];
            }
            self.call(cx, session, request);
        }
    }

    #[inline(always)]
    fn call(&'static self, cx: &mut Context, session: SessionId, request: MsgBuf) {
        let started = cx.now();
        let called = cx.call(
            session,
            self.request_type,
            request,
            move |cx, request, response| {
                self.complete(cx, session, started, request, response);
            },
        );
        if let Err(rejected) = called {
            self.fail(Some(CallError::new(rejected.error, false)));
            self.idle.borrow_mut().push((session, rejected.request));
        }
    }

    #[inline(always)]
    fn complete(
        &'static self,
        cx: &mut Context,
        session: SessionId,
        started: Instant,
        mut request: MsgBuf,
        response: Result<Message<'_>, CallError>,
    ) {
        match response {
            Ok(response) if self.request_type == ECHO && same(&response, &request) => {
                // No two calls carry the same bytes, so a stale response cannot pass.
                if let Some(stamp) = request.first_chunk_mut() {
                    *stamp = self.checked.get().to_le_bytes();
                }
                self.count(cx, started);
            }
            Ok(response)
                if let Some(payload) = &self.payload
                    && payload.accepts(&request, &response) =>
            {
                self.count(cx, started);
                payload.renew(&mut request, self.checked.get());
            }
            other => self.fail(other.err()),
        }
        if self.repeats.get() {
            self.call(cx, session, request);
        } else {
            self.idle.borrow_mut().push((session, request));
            self.start_batches(cx);
        }
    }

    #[inline(always)]
    fn count(&self, cx: &Context, started: Instant) {
        self.checked.update(|count| count + 1);
        self.until_sample.update(|left| left - 1);
        if self.until_sample.get() == 0 {
            self.until_sample.set(self.sample_every);
            self.latencies
                .borrow_mut()
                .saturating_record(cx.now().as_nanos() - started.as_nanos());
        }
    }

    /// The first failure ends the run: its figures would mean little.
    #[cold]
    fn fail(&self, error: Option<CallError>) {
        self.errors.update(|count| count + 1);
        self.first_error.update(|first| first.or(error));
        self.stop();
    }
}

/// Compares every byte. The default size needs no call to `memcmp`.
#[inline(always)]
pub fn same(a: &[u8], b: &[u8]) -> bool {
    match (<&[u8; 32]>::try_from(a), <&[u8; 32]>::try_from(b)) {
        (Ok(a), Ok(b)) => a == b,
        _ => a == b,
    }
}
