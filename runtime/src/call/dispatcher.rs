//! The endpoint's side of its inbox.

use std::any::Any;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use erpc_net_core::{CallId, Clock, Context, MsgBuf, Payload};

use super::inbox::Order;
use super::{Failed, Inbox, Outcome, Target, into_buffer, start};
use crate::TscClock;

/// A request of any payload type, on its way between threads. A message buffer needs no box.
pub(crate) enum Request {
    Buffer(MsgBuf),
    Other(Box<dyn SendPayload>),
}

impl Request {
    pub(crate) fn new<P: Payload + Send>(payload: P) -> Self {
        into_buffer(payload).map_or_else(|other| Self::Other(Box::new(other)), Self::Buffer)
    }

    /// The payload that this was made from.
    #[cfg(feature = "tokio")]
    pub(crate) fn into_payload<P: Payload>(self) -> P {
        let payload: Box<dyn Any> = match self {
            Self::Buffer(buffer) => Box::new(buffer),
            Self::Other(other) => other,
        };
        *payload.downcast().expect("a call has one payload type")
    }
}

/// A call's key in the inbox, its target and the time that it has left.
type Start = (usize, Target, Option<Duration>);

/// A payload that knows its own type, and so can start its call.
pub(crate) trait SendPayload: Any + Send {
    fn start(self: Box<Self>, dispatcher: &mut Dispatcher, cx: &mut Context, call: Start);
}

impl<P: Payload + Send> SendPayload for P {
    fn start(self: Box<Self>, dispatcher: &mut Dispatcher, cx: &mut Context, call: Start) {
        dispatcher.start(cx, call, *self);
    }
}

/// Runs an inbox's jobs, starts its calls, and returns their outcomes a poll's worth at a time.
pub(crate) struct Dispatcher {
    inbox: Arc<Inbox>,
    clock: TscClock,
    /// Orders that have left the inbox, to be carried out without its lock.
    taken: VecDeque<Order>,
    /// How many of those are marked in the inbox as taken, and so must be carried out.
    committed: usize,
    /// The latest call to have each key. Cancelling one that has ended does nothing.
    ids: Vec<Option<CallId>>,
    /// How many calls have started and have not been returned to the inbox.
    pending: usize,
    ended: Rc<RefCell<Vec<(usize, Outcome)>>>,
    wakers: Vec<Waker>,
    holds_wakers: bool,
}

impl Dispatcher {
    pub(crate) fn new(inbox: Arc<Inbox>) -> Self {
        Self {
            inbox,
            clock: TscClock::new(),
            taken: VecDeque::new(),
            committed: 0,
            ids: Vec::new(),
            pending: 0,
            ended: Rc::default(),
            wakers: Vec::new(),
            holds_wakers: false,
        }
    }

    /// Carries out up to `most` orders, and says whether more are left.
    pub(crate) fn run(&mut self, cx: &mut Context, mut most: usize) -> bool {
        let mut has_more = true;
        while has_more && most > 0 {
            // Some are left over only if a payload's `as_ref` has panicked.
            if self.committed == 0 {
                (self.committed, has_more) = self.inbox.take(&mut self.taken, most);
            }
            most = most.saturating_sub(self.committed);
            while self.committed > 0 {
                self.committed -= 1;
                match self.taken.pop_front() {
                    Some(Order::Start(key, call)) => {
                        let left = call.deadline.map(|end| end - self.clock.now());
                        match call.request {
                            Request::Buffer(buffer) => {
                                self.start(cx, (key, call.target, left), buffer)
                            }
                            Request::Other(other) => {
                                other.start(self, cx, (key, call.target, left))
                            }
                        }
                    }
                    Some(Order::Cancel(key)) => {
                        if let Some(&Some(id)) = self.ids.get(key) {
                            cx.cancel(id);
                        }
                    }
                    Some(Order::Run(job)) => job(cx),
                    Some(Order::Skip) | None => {}
                }
            }
        }
        has_more
    }

    #[inline]
    fn start<P: Payload + Send>(&mut self, cx: &mut Context, (key, to, left): Start, request: P) {
        let erase = |failed: Failed<P>| Box::new(failed.map(Request::new));
        let ended = self.ended.clone();
        if self.ids.len() <= key {
            self.ids.resize(key + 1, None);
        }
        let started = start(
            cx,
            to,
            left,
            request,
            #[inline(always)]
            move |_, outcome| ended.borrow_mut().push((key, outcome.map_err(erase))),
        );
        self.pending += 1;
        match started {
            Ok(id) => self.ids[key] = Some(id),
            Err(failed) => self.ended.borrow_mut().push((key, Err(erase(failed)))),
        }
    }

    /// Returns the outcomes of the calls that have ended, and wakes their callers.
    #[inline]
    pub(crate) fn deliver(&mut self) {
        if self.pending != 0 && !self.ended.borrow().is_empty() {
            self.deliver_ended();
        }
    }

    #[inline(never)]
    fn deliver_ended(&mut self) {
        let ended = &mut *self.ended.borrow_mut();
        self.pending -= ended.len();
        self.inbox.end(ended, &mut self.wakers);
        if !self.holds_wakers {
            self.wakers.drain(..).for_each(Waker::wake);
        }
    }

    /// Makes `deliver` collect its callers' wakers, and not wake them.
    #[cfg(feature = "tokio")]
    pub(crate) fn hold_wakers(&mut self) {
        self.holds_wakers = true;
    }

    /// Ends [`hold_wakers`](Self::hold_wakers), and returns those collected, to be drained.
    #[cfg(feature = "tokio")]
    pub(crate) fn release_wakers(&mut self) -> &mut Vec<Waker> {
        self.holds_wakers = false;
        &mut self.wakers
    }

    /// Closes the inbox, drops its jobs, and fails the calls that have not started.
    pub(crate) fn close(&mut self) {
        self.inbox.close(&mut self.taken, &mut self.wakers);
        self.wakers.drain(..).for_each(Waker::wake);
        self.taken.clear();
    }
}
