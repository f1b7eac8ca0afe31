//! Async handlers.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::pin::Pin;
use std::rc::Rc;

use erpc_net_core::{Context, Error, Fault, Instant, Message, MsgBuf, Reply, Responder, SessionId};

use super::scheduler::{Scheduler, TaskRef};
use crate::call::{into_buffer, refill};

/// A response in a buffer of up to this capacity is copied out, and the buffer takes the next
/// request. That is faster than the pool.
const RECYCLE_UP_TO: usize = 128;

type Answer = Result<MsgBuf, Fault>;
type Unstarted = (Responder, Pin<Box<dyn Future<Output = ()>>>);

/// The state of an endpoint's async handlers.
pub(super) struct Handlers {
    /// What the handler that has just ended left. Nothing, if it panicked.
    answer: Cell<Option<Answer>>,
    /// Whether that is a fault from before any user code saw the request.
    is_refusal: Cell<bool>,
    /// How many more may be waiting.
    room: Cell<usize>,
    limit: usize,
    /// How many each session has waiting, of those that began with over half the room taken.
    by_session: RefCell<HashMap<SessionId, usize>>,
    /// Whether a request has been refused since room last came free.
    has_refused: Cell<bool>,
    /// Requests that found no room, and whose classic clients would not understand a refusal.
    unstarted: RefCell<VecDeque<Unstarted>>,
}

impl Handlers {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            answer: Cell::new(None),
            is_refusal: Cell::new(false),
            room: Cell::new(limit),
            limit,
            by_session: RefCell::default(),
            has_refused: Cell::new(false),
            unstarted: RefCell::default(),
        }
    }

    pub(super) fn note_refusal(&self) {
        self.is_refusal.set(true);
    }

    pub(super) fn clear(&self) {
        self.unstarted.take();
    }

    #[inline]
    fn take_answer(&self) -> Answer {
        self.answer.take().unwrap_or(Err(Fault::Panicked))
    }

    /// A handler outlives a call that is cancelled, so a session can have more handlers than slots.
    /// Such a session may take only half of the room that it finds.
    #[inline]
    fn has_room_for(&self, reply: &mut Reply<'_>) -> bool {
        let (room, session) = (self.room.get(), reply.session());
        if room > self.limit / 2 {
            return true;
        }
        let own = self.by_session.borrow().get(&session).copied().unwrap_or(0);
        room != 0 && own < room.max(reply.context().config().slots)
    }

    fn take_room(&self, session: SessionId) {
        if self.room.get() <= self.limit / 2 {
            *self.by_session.borrow_mut().entry(session).or_default() += 1;
        }
        self.room.update(|room| room - 1);
    }

    fn give_room(&self, session: SessionId) {
        self.room.update(|room| room + 1);
        let mut by_session = self.by_session.borrow_mut();
        if !by_session.is_empty()
            && let Some(own) = by_session.remove(&session).filter(|&own| own > 1)
        {
            by_session.insert(session, own - 1);
        }
    }

    /// The next held request that is still awaited, if there is room for it. Held requests take
    /// turns for the room with those that would be refused.
    fn next_unstarted(&self, cx: &mut Context) -> Option<Unstarted> {
        let room = self.room.get();
        if room == 0 || (room < self.limit && self.has_refused.take()) {
            return None;
        }
        let next = || self.unstarted.borrow_mut().pop_front();
        std::iter::from_fn(next).find(|(responder, _)| cx.is_awaited(responder))
    }

    #[cold]
    fn hold(&self, cx: &mut Context, request: Unstarted) {
        let mut unstarted = self.unstarted.take();
        if unstarted.len() == unstarted.capacity() {
            unstarted.retain(|(responder, _)| cx.is_awaited(responder));
            unstarted.reserve(unstarted.len());
        }
        unstarted.push_back(request);
        self.unstarted.replace(unstarted);
    }
}

/// Where an async handler's request came from, and how long its caller will wait.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    session: SessionId,
    deadline: Option<Instant>,
}

impl Caller {
    /// The session that the request came on.
    pub fn session(&self) -> SessionId {
        self.session
    }

    /// See [`Reply::deadline`]. Pass it on to nested calls with
    /// [`Call::deadline`](super::Call::deadline).
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }
}

impl Scheduler {
    /// An ordinary handler that runs `handler` as a task, at once and up to its first wait.
    pub(crate) fn adapt<H, R>(self: Rc<Self>, handler: H) -> impl FnMut(Message<'_>, Reply<'_>)
    where
        H: AsyncFn(MsgBuf, Caller) -> Result<R, Fault> + 'static,
        R: AsRef<[u8]> + 'static,
    {
        let shared = Rc::new((handler, self.clone()));
        let mut spare = None;
        move |request, mut reply| {
            let has_room = self.handlers.has_room_for(&mut reply);
            if !has_room && reply.can_refuse() {
                self.handlers.has_refused.set(true);
                return reply.refuse(Fault::Busy);
            }
            let refilled = spare.take_if(|buffer| refill(buffer, &request));
            let Some(request) = refilled.or_else(|| request.keep(reply.context()).ok()) else {
                return reply.postpone();
            };
            let caller = Caller {
                session: reply.session(),
                deadline: reply.deadline(),
            };
            let shared = shared.clone();
            let future = async move {
                let (handler, scheduler) = &*shared;
                let answer = handler(request, caller).await.and_then(|response| {
                    into_buffer(response).or_else(|bytes| scheduler.copy_response(bytes.as_ref()))
                });
                scheduler.handlers.answer.set(Some(answer));
            };
            if !has_room {
                let (responder, cx) = reply.defer();
                return self.handlers.hold(cx, (responder, Box::pin(future)));
            }
            let task = self.occupy(future);
            if self.poll(reply.context(), task).is_pending() {
                self.handlers.take_room(caller.session);
                return self.task(task).responder.set(Some(reply.defer().0));
            }
            match self.handlers.take_answer() {
                Ok(response)
                    if response.capacity() <= RECYCLE_UP_TO
                        && !reply.context().config().clear_buffers =>
                {
                    reply.send(&response);
                    spare = Some(response);
                }
                Ok(response) => reply.send_buf(response),
                Err(fault) if self.handlers.is_refusal.take() => reply.refuse(fault),
                Err(fault) => reply.fail(fault),
            }
        }
    }

    fn copy_response(&self, bytes: &[u8]) -> Answer {
        let mut buffer = self.alloc(bytes.len()).map_err(|error| match error {
            Error::TooLarge { .. } => Fault::ResponseTooLarge,
            _ => Fault::NoResponseMemory,
        })?;
        buffer.copy_from_slice(bytes);
        Ok(buffer)
    }

    /// Sends what a task has ended with, if it was a handler.
    #[inline(never)]
    pub(super) fn answer_late(&self, cx: &mut Context, task: TaskRef) {
        let Some(responder) = self.task(task).responder.take() else {
            return;
        };
        self.handlers.give_room(responder.session());
        match self.handlers.take_answer() {
            Ok(response) => cx.respond_buf(responder, response),
            Err(fault) if self.handlers.is_refusal.take() => responder.refuse(fault),
            Err(fault) => responder.fail(fault),
        }
        while let Some((responder, future)) = self.handlers.next_unstarted(cx) {
            self.handlers.take_room(responder.session());
            let task = self.occupy(future);
            self.task(task).responder.set(Some(responder));
            self.wake(task);
        }
    }
}
