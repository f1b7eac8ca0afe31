//! The record of every call and session.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::{
    CallError, CallId, CloseReason, Context, Error, Event, Extensions, Instant, Message, Payload,
    Responder, SessionId,
};
use erpc_net_sim::HostId;

use super::orders::{Handling, Link, Order, WORK};
use super::panics::{Site, Triggers};
use super::{Mode, Tally};

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) link: Link,
    pub(super) order: Order,
    pub(super) call: CallId,
    pub(super) started: Instant,
    /// The server's name for the session, once the handler has run.
    pub(super) ran_on: Option<SessionId>,
    /// The server must have heard by this time that nobody awaits the call.
    pub(super) unwanted_from: Option<Instant>,
    /// `None` if `cancel` panicked, and so did not say.
    pub(super) cancelled: Option<bool>,
    /// The size of the response, or the error.
    pub(super) outcome: Option<Result<usize, CallError>>,
    /// Its client crashed, so it will never complete.
    pub(super) orphaned: bool,
}

impl Entry {
    pub(super) fn is_pending(&self) -> bool {
        self.outcome.is_none() && !self.orphaned
    }
}

/// What is known of a host, for judging the calls that it makes and serves.
#[derive(Default)]
pub(super) struct HostRecord {
    pub(super) triggers: Triggers,
    /// Whether it may have been short of memory, or have refused a message for its size.
    pub(super) tight: bool,
    /// A request of up to this many bytes fits once others have made room.
    pub(super) sure_to_fit: usize,
    /// Whether its memory source may have panicked, and so ended a handler.
    pub(super) allocation_may_panic: bool,
    /// Whether a handler has been slow or has deferred, so that a call may have had to queue.
    pub(super) has_queued: bool,
    /// Whether its connects offer version 1 of the terms.
    pub(super) offers_version_1: bool,
    /// When its one worker will have finished the jobs that it has.
    pub(super) worker_free: Instant,
}

#[derive(Default)]
pub(super) struct Books {
    pub(super) mode: Mode,
    pub(super) hosts: Vec<HostRecord>,
    pub(super) entries: Vec<Entry>,
    pub(super) pending: usize,
    pub(super) links: Vec<Link>,
    /// The sessions, of either kind, whose end has yet to be reported, and their pending calls.
    pub(super) open: BTreeMap<(HostId, SessionId), usize>,
    /// Answers for the driver to give after their delays.
    pub(super) deferred: Vec<(HostId, Duration, Responder, Vec<u8>)>,
    /// Whether there has been a fault that excuses taking a peer for dead.
    pub(super) harsh: bool,
    pub(super) tally: Tally,
}

#[derive(Clone, Default)]
pub(super) struct Ledger(pub(super) Rc<RefCell<Books>>);

pub(super) fn has(cx: &Context, session: SessionId, extensions: Extensions) -> bool {
    cx.session_stats(session)
        .is_some_and(|stats| stats.extensions.contains(extensions))
}

fn start<P: Payload>(
    cx: &mut Context,
    link: Link,
    order: Order,
    request: P,
    done: impl FnOnce(&mut Context, P, Result<Message<'_>, CallError>) + 'static,
) -> Result<CallId, Error> {
    let request_type = WORK + u8::from(order.handling == Handling::Unregistered);
    match order.timeout {
        Some(timeout) => cx.call_within(timeout, link.session, request_type, request, done),
        None => cx.call(link.session, request_type, request, done),
    }
    .map_err(|rejected| rejected.error)
}

impl Ledger {
    pub(super) fn trace(&self, now: Instant, what: std::fmt::Arguments<'_>) {
        if self.0.borrow().mode == Mode::Traced {
            eprintln!("{:>14.6} ms  {what}", now.as_nanos() as f64 / 1e6);
        }
    }

    /// Starts a call, with a kind of payload that follows from its number, unless it is rejected.
    /// Its continuation tells `then` whether it succeeded.
    pub(super) fn call(
        &self,
        cx: &mut Context,
        link: Link,
        order: Order,
        then: impl FnOnce(&mut Context, bool) + 'static,
    ) -> Result<usize, Error> {
        let id = self.0.borrow().entries.len();
        let bytes = order.request(id);
        let ledger = self.clone();
        let done =
            move |cx: &mut Context, returned: &[u8], result: Result<Message<'_>, CallError>| {
                assert!(
                    returned == order.request(id),
                    "call {id}: its request came back changed"
                );
                ledger.complete(cx, id, &result);
                then(cx, result.is_ok());
                ledger.pass(link.client, Site::Continuation);
            };
        let call = match id % 5 {
            0 => start(cx, link, order, bytes, move |cx, request, result| {
                done(cx, &request, result)
            }),
            1 => {
                let shared = Rc::new(cx.alloc_copy(&bytes)?);
                start(cx, link, order, shared, move |cx, request, result| {
                    done(cx, &request, result)
                })
            }
            _ => {
                let buffer = cx.alloc_copy(&bytes)?;
                start(cx, link, order, buffer, move |cx, mut request, result| {
                    done(cx, &request, result);
                    // The simulated NIC notices this if it still points at the buffer.
                    request.fill(0);
                })
            }
        }?;
        self.trace(cx.now(), format_args!("call {id}: {order:?} on {link:?}"));
        let books = &mut *self.0.borrow_mut();
        books.pending += 1;
        *books
            .pending_on(link)
            .expect("a closed session took a call") += 1;
        books.entries.push(Entry {
            link,
            order,
            call,
            started: cx.now(),
            ran_on: None,
            unwanted_from: None,
            cancelled: Some(false),
            outcome: None,
            orphaned: false,
        });
        Ok(id)
    }

    /// Panics if that has been planted for this call of the user code at `site`.
    pub(super) fn pass(&self, host: HostId, site: Site) {
        self.0.borrow().hosts[host.0].triggers.pass(site);
    }

    fn complete(&self, cx: &mut Context, id: usize, result: &Result<Message<'_>, CallError>) {
        let outcome = result
            .as_ref()
            .map(|bytes| bytes.len())
            .map_err(|&failure| failure);
        self.trace(cx.now(), format_args!("call {id} completes: {outcome:?}"));
        let books = &mut *self.0.borrow_mut();
        let entry = &mut books.entries[id];
        assert!(entry.is_pending(), "call {id} completed twice");
        entry.outcome = Some(outcome);
        let link = entry.link;
        books.pending -= 1;
        *books.pending_on(link).expect("a call outlived its session") -= 1;
        books.tally.calls += 1;
        books.tally.failed += u64::from(result.is_err());
        books.judge(cx, id, result);
    }

    /// The listener of a host's events.
    pub(super) fn event(&self, host: HostId, now: Instant, event: &Event) {
        self.trace(now, format_args!("{host:?}: {event:?}"));
        let books = &mut *self.0.borrow_mut();
        match *event {
            Event::Accepted(session, _) => {
                let earlier = books.open.insert((host, session), 0);
                assert!(earlier.is_none(), "a session opened twice");
            }
            Event::Closed(session, reason) => {
                let pending = books.open.remove(&(host, session));
                assert!(pending.is_some(), "a session closed twice");
                assert!(pending == Some(0), "a call outlived its session");
                let is_its = |link: &mut Link| (link.client, link.session) == (host, session);
                let is_client = books.links.extract_if(.., is_its).count() != 0;
                // A server also says `PeerRestarted` of a classic session whose client gave up connecting.
                let is_death = matches!(reason, CloseReason::PeerDead | CloseReason::PathDead)
                    || (is_client && reason == CloseReason::PeerRestarted);
                assert!(
                    books.harsh || !is_death,
                    "a live peer was taken for dead: {reason}"
                );
                assert!(
                    reason != CloseReason::OutOfMemory || books.hosts[host.0].tight,
                    "a host with memory to spare closed a session for want of it"
                );
            }
            _ => {}
        }
    }
}

impl Books {
    fn pending_on(&mut self, link: Link) -> Option<&mut usize> {
        self.open.get_mut(&(link.client, link.session))
    }
}
