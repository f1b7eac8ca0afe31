//! What the program does whenever it holds a `&mut Context`, inside a callback or outside.

use std::cell::RefCell;
use std::mem;
use std::rc::{Rc, Weak};

use erpc_net_core::{CallId, Context, Endpoint, MsgBuf, Responder, SessionId};
use erpc_net_misuse_tests::Nic;

use crate::calls::{self, REQUEST_TYPE};
use crate::ledger::{self, CallNumber};
use crate::misuse::{Misuse, PanicsOnDrop, discard};
use crate::world::{ADDRESS, HOSTS, World};

/// Values that have been put aside. They come out in any order.
pub struct Bag<T>(RefCell<Vec<T>>);

impl<T> Default for Bag<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T> Bag<T> {
    pub fn put(&self, value: T) {
        self.0.borrow_mut().push(value);
    }

    pub fn take(&self) -> Option<T> {
        let mut values = self.0.borrow_mut();
        let index = fastrand::choice(0..values.len())?;
        Some(values.swap_remove(index))
    }

    /// One of the last few values, which are the likeliest to name something that still exists.
    fn recent(&self) -> Option<T>
    where
        T: Copy,
    {
        fastrand::choice(self.0.borrow().iter().rev().take(8)).copied()
    }
}

/// What the program keeps. All hosts share it, so things end up with the wrong endpoint.
#[derive(Default)]
pub struct Stash {
    /// Each buffer with the bytes that it must still hold.
    buffers: Bag<(MsgBuf, Vec<u8>)>,
    pub responders: Bag<(Responder, CallNumber)>,
    pub calls: [Bag<CallId>; HOSTS],
    sessions: [Bag<SessionId>; HOSTS],
    /// The pairs of hosts whose contexts have been swapped, in order.
    swaps: RefCell<Vec<(usize, usize)>>,
}

impl Stash {
    pub fn put_buffer(&self, buffer: MsgBuf) {
        let bytes = buffer.to_vec();
        self.buffers.put((buffer, bytes));
    }

    pub fn take_buffer(&self) -> Option<MsgBuf> {
        let (buffer, bytes) = self.buffers.take()?;
        if *buffer != *bytes {
            ledger::violation("a buffer changed while the program owned it".into());
        }
        Some(buffer)
    }

    /// Swaps the contexts back, so that the endpoints go on with whatever the swaps did to them.
    pub fn undo_swaps(&self, world: &World) {
        for (one, other) in self.swaps.take().into_iter().rev() {
            if let (Some(mut one), Some(mut other)) = (world.endpoint(one), world.endpoint(other)) {
                mem::swap::<Context>(&mut one, &mut other);
            }
        }
    }

    pub fn clear(&self) {
        while self.take_buffer().is_some() {}
        while self.responders.take().is_some() {}
    }
}

/// The host that a piece of user code runs on, and its way to the rest of the world.
#[derive(Clone)]
pub struct Site {
    world: Weak<World>,
    pub host: usize,
}

impl Site {
    pub fn new(world: &Rc<World>, host: usize) -> Self {
        let world = Rc::downgrade(world);
        Self { world, host }
    }

    pub fn world(&self) -> Rc<World> {
        self.world.upgrade().unwrap()
    }

    /// Sets the handler, the listener and the gate, which drops any that the endpoint had.
    pub fn install_callbacks(&self, endpoint: &mut Endpoint<Nic>) {
        let (site, captured) = (self.clone(), PanicsOnDrop);
        let registered = endpoint.register(REQUEST_TYPE, move |request, reply| {
            let _ = &captured;
            calls::handle(&site, request, reply);
        });
        registered.unwrap();
        let (site, captured) = (self.clone(), PanicsOnDrop);
        endpoint.on_event(move |cx, _| {
            let _ = &captured;
            site.act_in_callback(cx, Misuse::PanicInListener);
        });
        let captured = PanicsOnDrop;
        endpoint.accept_if(move |_| {
            let _ = &captured;
            Misuse::PanicInGate.may_panic();
            fastrand::u8(..10) != 0
        });
    }

    /// Acts a few times or not at all, and then may swap contexts and may commit `panic`.
    pub fn act_in_callback(&self, cx: &mut Context, panic: Misuse) {
        while fastrand::u8(..3) == 0 {
            self.act(cx);
        }
        self.may_swap(cx);
        panic.may_panic();
    }

    /// Now and then, swaps `cx` with the context of an endpoint that is not running.
    fn may_swap(&self, cx: &mut Context) {
        let (world, other) = (self.world(), fastrand::usize(..HOSTS));
        if let Some(mut endpoint) = world.endpoint(other)
            && Misuse::SwapContexts.strikes()
        {
            mem::swap(cx, &mut **endpoint);
            world.stash.swaps.borrow_mut().push((self.host, other));
        }
    }

    /// Does one thing at random.
    pub fn act(&self, cx: &mut Context) {
        let world = self.world();
        let (stash, other) = (&world.stash, fastrand::usize(..HOSTS));
        match fastrand::u8(..20) {
            0..9 => {
                for _ in 0..fastrand::u8(1..4) {
                    if let Some(session) = self.session(cx) {
                        calls::start(self, cx, session);
                    }
                }
            }
            9..12 => {
                if let Some((responder, call)) = stash.responders.take() {
                    calls::answer_late(self, cx, responder, call);
                }
            }
            12 | 13 if Misuse::Cancel.strikes() => {
                if let Some(call) = stash.calls[self.owner_of_id()].recent() {
                    cx.cancel(call);
                }
            }
            14 if Misuse::Close.strikes() => {
                let any = fastrand::choice(cx.sessions().collect::<Vec<_>>());
                let session = if fastrand::bool() {
                    any
                } else {
                    self.session(cx)
                };
                if let Some(session) = session {
                    let _ = cx.close(session);
                }
            }
            15 => match (fastrand::u8(..3), stash.take_buffer()) {
                (0, Some(buffer)) => cx.free(buffer),
                (1, Some(buffer)) => discard(buffer),
                (_, buffer) => {
                    let bytes = ledger::pattern(fastrand::u64(..), ledger::random_len());
                    let buffers = buffer.into_iter().chain(cx.alloc_copy(&bytes));
                    buffers.for_each(|buffer| stash.put_buffer(buffer));
                }
            },
            16 => self.may_swap(cx),
            17 | 18 => {
                // Another endpoint runs, with its own callbacks, in the middle of this one's.
                if let Some(mut endpoint) = world.endpoint(other) {
                    endpoint.poll(&world.clock);
                }
            }
            19 if other != self.host && Misuse::DropEndpoint.strikes() => {
                world.drop_endpoint(other)
            }
            _ => _ = cx.stats(),
        }
    }

    /// The host whose id to use next: this one, as a rule.
    fn owner_of_id(&self) -> usize {
        if Misuse::ForeignId.strikes() {
            fastrand::usize(..HOSTS)
        } else {
            self.host
        }
    }

    /// A client session. It is usually this endpoint's and open, and is connected here if need be.
    fn session(&self, cx: &mut Context) -> Option<SessionId> {
        let (world, owner) = (self.world(), self.owner_of_id());
        let sessions = &world.stash.sessions[owner];
        if owner != self.host {
            return sessions.recent();
        }
        let mut open = sessions.0.borrow().clone();
        open.retain(|&session| cx.state(session).is_ok());
        if open.len() < 2 {
            sessions.put(
                cx.connect(ADDRESS, fastrand::usize(..world.servers) as u8)
                    .ok()?,
            );
            return sessions.recent();
        }
        fastrand::choice(open)
    }
}
