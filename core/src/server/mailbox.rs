//! Answers on their way from any thread to their endpoint.

use alloc::boxed::Box;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};
use core::task::Waker;

use super::Server;
use super::responder::Tracking;
use super::session::Ticket;
use crate::memory::MsgBuf;
use crate::shared::Shared;
use crate::wire::fault::{Failure, Fault};
use crate::wire::header::Marks;

pub(super) struct Answer {
    pub(super) ticket: Ticket,
    pub(super) result: Result<MsgBuf, Failure>,
    pub(super) tracking: Tracking,
}

impl Answer {
    fn bytes(&self) -> usize {
        self.result.as_ref().map_or(0, MsgBuf::capacity)
    }
}

struct Node {
    answer: Answer,
    next: *mut Node,
}

/// A list of answers that one thread owns, oldest first.
#[derive(Debug)]
struct Answers(*mut Node);

impl Answers {
    const EMPTY: Self = Self(ptr::null_mut());
}

impl Iterator for Answers {
    type Item = Answer;

    fn next(&mut self) -> Option<Answer> {
        if self.0.is_null() {
            return None;
        }
        // SAFETY: `post` leaked each node, and the list is its only owner.
        let node = unsafe { Box::from_raw(self.0) };
        self.0 = node.next;
        Some(node.answer)
    }
}

impl Drop for Answers {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}

/// A lock-free stack of answers. It holds at most one per responder.
pub(crate) struct Mailbox {
    newest: AtomicPtr<Node>,
    /// The size of the responses in the stack, which an endpoint that is not being polled must
    /// bound too.
    bytes: AtomicUsize,
    /// The room in the budget, when the endpoint last looked. A lone response need not fit it.
    room: AtomicUsize,
    waker: Option<Waker>,
    panicking: fn() -> bool,
}

impl Mailbox {
    pub(crate) fn new(budget: usize, waker: Option<Waker>, panicking: fn() -> bool) -> Self {
        Self {
            newest: AtomicPtr::default(),
            bytes: AtomicUsize::new(0),
            room: AtomicUsize::new(budget),
            waker,
            panicking,
        }
    }

    /// The fault for a reply that this thread is dropping.
    pub(crate) fn unanswered(&self) -> Fault {
        if (self.panicking)() {
            Fault::Panicked
        } else {
            Fault::Unanswered
        }
    }

    /// Sequentially consistent with `post`, so that a runtime which announces its sleep and then
    /// looks here misses no wake-up.
    #[inline]
    fn has_mail(&self) -> bool {
        !self.newest.load(Ordering::SeqCst).is_null()
    }

    pub(crate) fn set_room(&self, room: usize) {
        self.room.store(room, Ordering::Relaxed);
    }

    pub(super) fn post(&self, mut answer: Answer) {
        let (room, added) = (self.room.load(Ordering::Relaxed), answer.bytes());
        let fits = |bytes: usize| {
            (bytes == 0 || added == 0 || bytes + added <= room).then_some(bytes + added)
        };
        if self
            .bytes
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, fits)
            .is_err()
        {
            answer.result = Err(Failure::handled(Fault::NoResponseMemory));
        }
        let node = Box::into_raw(Box::new(Node {
            answer,
            next: ptr::null_mut(),
        }));
        let _ = self
            .newest
            .fetch_update(Ordering::SeqCst, Ordering::Relaxed, |newest| {
                // SAFETY: the node is ours until the exchange succeeds.
                unsafe { (*node).next = newest };
                Some(node)
            });
        if let Some(waker) = &self.waker {
            waker.wake_by_ref();
        }
    }

    fn take(&self) -> Answers {
        let (mut next, mut answers, mut bytes) = (
            self.newest.swap(ptr::null_mut(), Ordering::Acquire),
            Answers::EMPTY,
            0,
        );
        // SAFETY: `post` leaked each node, and the swap made the whole stack ours. What an answer
        // holds is `Send`.
        while let Some(node) = unsafe { next.as_mut() } {
            bytes += node.answer.bytes();
            let older = core::mem::replace(&mut node.next, answers.0);
            answers.0 = core::mem::replace(&mut next, older);
        }
        self.bytes.fetch_sub(bytes, Ordering::Relaxed);
        answers
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        drop(self.take());
    }
}

impl Server {
    #[inline]
    pub(crate) fn has_mail(&self) -> bool {
        self.mailbox.has_mail()
    }

    /// Sends the answers that responders have left.
    #[inline(never)]
    pub(crate) fn read_mail(&mut self, shared: &mut Shared) {
        for answer in self.mailbox.take() {
            self.stop_tracking(&answer.tracking, shared);
            match answer.result {
                Ok(response) => self.answer_buffer(answer.ticket, Marks::LATE, response, shared),
                Err(failure) => self.answer_failure(answer.ticket, failure, shared),
            }
        }
    }
}
