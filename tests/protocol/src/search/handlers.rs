//! The servers' handler, and the checks of when it may run.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::{Context, Extensions, Fault, Reply};
use erpc_net_sim::{Cpu, HostId, planted_panic};

use super::Mode;
use super::ledger::{Ledger, has};
use super::orders::{Handling, Moment, Order};
use crate::{ms, us};

impl Ledger {
    /// The handler of [`WORK`](super::orders::WORK).
    pub(super) fn handle(&self, host: HostId, cpu: &Cpu, bytes: &[u8], mut reply: Reply<'_>) {
        let id = bytes
            .first_chunk()
            .map_or(usize::MAX, |&id| u32::from_le_bytes(id) as usize);
        let now = reply.context().now();
        self.trace(now, format_args!("{host:?} runs call {id}"));
        let Some(order) = self.admit(host, id, bytes, &mut reply) else {
            return reply.fail(Fault::BadRequest);
        };
        let (answer, session) = (order.response(id), reply.session());
        match order.handling {
            Handling::Copy | Handling::Unregistered => reply.send(&answer),
            Handling::Buffer => match reply.context().alloc_copy(&answer) {
                Ok(buffer) => reply.send_buf(buffer),
                Err(_) => reply.fail(Fault::NoResponseMemory),
            },
            Handling::Slow(duration) => {
                cpu.spend(duration);
                reply.send(&answer);
            }
            Handling::Deferred(delay) => self.defer(host, delay, reply, answer),
            Handling::Queued(duration) => {
                let done = self.0.borrow().hosts[host.0].worker_free.max(now) + duration;
                self.0.borrow_mut().hosts[host.0].worker_free = done;
                self.defer(host, done - now, reply, answer);
            }
            Handling::Nested => self.nest(host, id, reply, answer),
            Handling::Fail => reply.fail(Fault::Application(id as u16)),
            Handling::Forward(fault) if id % 2 == 0 => reply.fail(fault),
            Handling::Forward(fault) => reply.defer().0.fail(fault),
            Handling::DropReply => drop(reply),
            Handling::Close => {
                if has(reply.context(), session, Extensions::HEARTBEATS) {
                    reply.context().close(session).unwrap();
                }
                reply.send(&answer);
            }
            Handling::Panic(Moment::BeforeAnswer) => planted_panic(),
            Handling::Panic(Moment::InFill) => reply.send_with(answer.len(), |_| planted_panic()),
            Handling::Panic(Moment::InDeferredFill) => {
                let (responder, cx) = reply.defer();
                cx.respond_with(responder, answer.len(), |_| planted_panic());
            }
            Handling::Panic(Moment::AfterAnswer) => {
                reply.send(&answer);
                planted_panic();
            }
        }
    }

    /// Checks that a handler may run, and notes that it has.
    fn admit(&self, host: HostId, id: usize, bytes: &[u8], reply: &mut Reply<'_>) -> Option<Order> {
        let books = &mut *self.0.borrow_mut();
        let (session, cx) = (reply.session(), reply.context());
        assert!(
            cx.state(session).is_ok(),
            "call {id} ran on a closed session"
        );
        if books.mode == Mode::Hostile {
            return books.entries.get(id).map(|entry| entry.order);
        }
        let entry = books
            .entries
            .get_mut(id)
            .expect("a handler got a request that nobody sent");
        assert!(
            bytes == entry.order.request(id),
            "call {id}: its handler got the wrong bytes"
        );
        assert!(entry.link.server == host, "call {id} ran on the wrong host");
        assert!(
            entry.ran_on.replace(session).is_none(),
            "call {id} ran twice"
        );
        let was_ruled_out = matches!(entry.outcome, Some(Err(failure)) if !failure.may_have_run);
        assert!(
            !was_ruled_out,
            "call {id} ran after it was said that it never would"
        );
        assert!(
            entry.unwanted_from.is_none_or(|time| cx.now() < time),
            "call {id} ran long after its caller had given it up"
        );
        books.hosts[host.0].has_queued |= matches!(
            entry.order.handling,
            Handling::Slow(_) | Handling::Deferred(_) | Handling::Queued(_) | Handling::Nested
        );
        Some(entry.order)
    }

    fn defer(&self, host: HostId, delay: Duration, reply: Reply<'_>, answer: Vec<u8>) {
        let deferred = (host, delay, reply.defer().0, answer);
        self.0.borrow_mut().deferred.push(deferred);
    }

    fn nest(&self, host: HostId, id: usize, reply: Reply<'_>, answer: Vec<u8>) {
        let link = self
            .0
            .borrow()
            .links
            .iter()
            .rfind(|link| link.client == host)
            .copied();
        let Some(link) = link else {
            return reply.send(&answer);
        };
        let (responder, cx) = reply.defer();
        let pending = Rc::new(RefCell::new(Some((responder, answer))));
        let respond = move |cx: &mut Context, _| {
            if let Some((responder, answer)) = pending.take() {
                cx.respond(responder, &answer);
            }
        };
        let order = Order {
            handling: [Handling::Copy, Handling::Deferred(us(40))][id % 2],
            timeout: Some(ms(20)),
            ..Order::plain(id * 97 % 2500, id * 59 % 2500)
        };
        if self.call(cx, link, order, respond.clone()).is_err() {
            respond(cx, false);
        }
    }
}
