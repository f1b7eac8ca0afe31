//! Async handlers.

use std::rc::Rc;

use erpc_net_core::{Context, Error, Fault, Instant, Message, MsgBuf, Reply, SessionId};

use super::scheduler::{Scheduler, TaskRef};
use crate::call::{into_buffer, refill};

/// A response in a buffer of up to this capacity is copied out, and the buffer takes the next
/// request. That is faster than the pool.
const RECYCLE_UP_TO: usize = 128;

pub(super) type Answer = Result<MsgBuf, Fault>;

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
            if self.handler_room.get() == 0 {
                return reply.fail(Fault::Busy);
            }
            let refilled = spare.take_if(|buffer| refill(buffer, &request));
            let Some(request) = refilled.or_else(|| request.keep(reply.context()).ok()) else {
                return reply.fail(Fault::NoRequestMemory);
            };
            let caller = Caller {
                session: reply.session(),
                deadline: reply.deadline(),
            };
            let shared = shared.clone();
            let task = self.occupy(async move {
                let (handler, scheduler) = &*shared;
                let answer = handler(request, caller).await.and_then(|response| {
                    into_buffer(response).or_else(|bytes| scheduler.copy_response(bytes.as_ref()))
                });
                scheduler.answer.set(Some(answer));
            });
            if self.poll(reply.context(), task).is_pending() {
                self.handler_room.update(|room| room - 1);
                return self.task(task).responder.set(Some(reply.defer().0));
            }
            match self.take_answer() {
                Ok(response) if response.capacity() <= RECYCLE_UP_TO => {
                    reply.send(&response);
                    spare = Some(response);
                }
                Ok(response) => reply.send_buf(response),
                Err(fault) => reply.fail(fault),
            }
        }
    }

    #[inline]
    fn take_answer(&self) -> Answer {
        self.answer.take().unwrap_or(Err(Fault::Panicked))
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
        self.handler_room.update(|room| room + 1);
        match self.take_answer() {
            Ok(response) => cx.respond_buf(responder, response),
            Err(fault) => responder.fail(fault),
        }
    }
}
