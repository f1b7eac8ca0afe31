//! An endpoint on a nexus, with a clock and an event loop.

mod run;

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::Receiver;
use erpc_net_core::transport::Transport;
use erpc_net_core::{
    Clock, Context, Endpoint, Error, Event, Fault, Instant, Message, MsgBuf, Notice, Peer, Reply,
    Responder,
};

use crate::builder::Settings;
use crate::call::{Dispatcher, Inbox};
use crate::management::Request;
use crate::task::{Caller, Executor, Scheduler};
use crate::wake::{Alarm, Postbox};
use crate::{Handle, Nexus, RpcBuilder, TscClock};

/// The most notices, and the most jobs, that one poll takes.
const BATCH: usize = 256;
/// How long an endpoint that is dropped waits for clients to fetch the rest of its answers.
const LINGER: Duration = Duration::from_millis(250);

/// One thread's endpoint: its sessions, its handlers and its transport.
///
/// Nothing happens unless that thread polls it, with [`poll`](Self::poll) or a `run` method. It
/// derefs to the [`Context`] that connects and calls. It is not `Send`: other threads use a
/// [`Handle`]. Dropping it fails its calls, gives clients up to 250 ms to fetch the answers that it
/// has given, and closes its sessions.
pub struct Rpc {
    /// The transport is boxed, which costs one indirect call per batch of packets.
    endpoint: Endpoint<Box<dyn Transport>>,
    clock: TscClock,
    alarm: Arc<Alarm>,
    notices: Receiver<Notice>,
    handle: Handle,
    dispatcher: Dispatcher,
    executor: Executor,
    #[cfg(feature = "metrics")]
    exporter: Option<crate::metrics::Exporter>,
    spin: Duration,
    /// When a poll last had something to do.
    active: Instant,
    id: u8,
    nexus: Nexus,
}

impl Rpc {
    /// Endpoint `id` (0 to 254) of `nexus`, on kernel UDP with the default settings.
    pub fn new(nexus: &Nexus, id: u8) -> io::Result<Self> {
        Self::builder(nexus, id).build()
    }

    /// Describes endpoint `id` of `nexus`, to choose its transport and settings.
    pub fn builder(nexus: &Nexus, id: u8) -> RpcBuilder {
        RpcBuilder::new(nexus, id)
    }

    pub(crate) fn attach(
        nexus: Nexus,
        id: u8,
        endpoint: Endpoint<Box<dyn Transport>>,
        alarm: Arc<Alarm>,
        settings: Settings,
    ) -> io::Result<Self> {
        // The manager bounds the notices of each session, and the connects that may wait.
        let (sender, notices) = crossbeam_channel::unbounded();
        nexus.attach(
            id,
            Postbox {
                sender,
                alarm: alarm.clone(),
            },
        )?;
        let clock = TscClock::new();
        let executor = Executor(Scheduler::new(alarm.clone(), settings.max_async_handlers));
        let inbox = Inbox::new(alarm.clone(), settings.handle_queue);
        let mut rpc = Self {
            handle: Handle::new(inbox.clone(), endpoint.config()),
            dispatcher: Dispatcher::new(inbox),
            #[cfg(feature = "metrics")]
            exporter: (settings.metrics)
                .map(|period| crate::metrics::Exporter::new(&nexus, id, period, &executor)),
            executor,
            endpoint,
            clock,
            alarm,
            notices,
            spin: settings.spin,
            active: clock.now(),
            id,
            nexus,
        };
        rpc.on_event(|_, _| {});
        Ok(rpc)
    }

    /// Sets the handler of a request type from 0 to 254.
    ///
    /// It runs on this thread, at most once per call, and holds up the endpoint while it does.
    /// If it panics, its call fails and the endpoint goes on.
    pub fn register(
        &mut self,
        request_type: u8,
        mut handler: impl FnMut(Message<'_>, Reply<'_>) + 'static,
    ) -> Result<(), Error> {
        self.endpoint.register(request_type, move |request, reply| {
            // Unwinding drops the reply, which tells the caller.
            let _ = catch_unwind(AssertUnwindSafe(|| handler(request, reply)));
        })
    }

    /// Sets a handler that runs on the nexus's workers, and so may take its time.
    ///
    /// It makes nested calls through a [`Handle`]. Sessions take turns for the workers. A request
    /// is not run if its caller has gone, or if it could not be answered by the deadline that it stated.
    pub fn register_worker(
        &mut self,
        request_type: u8,
        handler: impl Fn(MsgBuf, Responder) + Send + Sync + 'static,
    ) -> io::Result<()> {
        let forward = self.nexus.workers().forward_to(Arc::new(handler))?;
        let registered = self.endpoint.register(request_type, forward);
        registered.map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))
    }

    /// Sets a handler that runs as a task of this endpoint's [`Executor`], and so may await nested
    /// calls, timers and other futures. It answers with a [`MsgBuf`], or other bytes to be copied.
    ///
    /// It runs to its end even if the caller gives up. If it panics, its call alone fails.
    pub fn register_async<R: AsRef<[u8]> + 'static>(
        &mut self,
        request_type: u8,
        handler: impl AsyncFn(MsgBuf, Caller) -> Result<R, Fault> + 'static,
    ) -> Result<(), Error> {
        let handler = self.executor().0.adapt(handler);
        self.endpoint.register(request_type, handler)
    }

    /// Sets the function that is told of sessions opening and closing. They are also traced.
    pub fn on_event(&mut self, mut listener: impl FnMut(&mut Context, Event) + 'static) {
        let id = self.id;
        self.endpoint.on_event(move |cx, event| {
            trace(id, &event);
            listener(cx, event);
        });
    }

    /// Sets the function that decides whether a peer may open a session. By default all may.
    pub fn accept_if(&mut self, gate: impl FnMut(&Peer) -> bool + 'static) {
        self.endpoint.accept_if(gate);
    }

    /// A way for other threads to use this endpoint.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// A way to spawn tasks on this endpoint, and to make async calls from them.
    pub fn executor(&self) -> Executor {
        self.executor.clone()
    }

    /// The transport, to read its properties and counters.
    pub fn transport(&self) -> &dyn Transport {
        &**self.endpoint.transport()
    }

    /// Runs the event loop once, without waiting. Says whether anything was sent or received.
    #[inline]
    pub fn poll(&mut self) -> bool {
        let was_rung = self.alarm.take();
        if was_rung {
            self.take_posts();
        }
        let moved = self.endpoint.poll(&self.clock);
        self.dispatcher.deliver();
        self.send_commands();
        let timers = &self.executor.0.timers;
        if self.now() >= timers.next() {
            timers.fire(Some(self.now()));
        }
        moved || was_rung
    }

    #[cold]
    fn take_posts(&mut self) {
        // Whatever is left, or is cut short by a panic, is taken next time.
        let again = Cell::new(true);
        let _guard = RingAgain(&self.alarm, &again);
        for notice in self.notices.try_iter().take(BATCH) {
            self.endpoint.handle_notice(self.clock.now(), notice);
        }
        let has_more = self.dispatcher.run(&mut self.endpoint, BATCH);
        self.executor.0.run_woken(&mut self.endpoint);
        #[cfg(feature = "metrics")]
        if let Some(exporter) = self.exporter.as_mut().filter(|exporter| exporter.is_due()) {
            exporter.export(&mut self.endpoint);
        }
        again.set(!self.notices.is_empty() || has_more);
    }

    /// Polls until every answer has been sent whole, since a client must ask for all but the first
    /// packet of a response.
    fn linger(&mut self) {
        let end = self.clock.now() + LINGER;
        while self.endpoint.wind_down() && self.clock.now() < end {
            for notice in self.notices.try_iter().take(BATCH) {
                self.endpoint.handle_notice(self.clock.now(), notice);
            }
            if !self.endpoint.poll(&self.clock) {
                thread::yield_now();
            }
            self.send_commands();
        }
    }

    /// Ends every call, going on past continuations that panic, and gives the first such panic.
    fn shut_down(&mut self) -> thread::Result<()> {
        let mut first = catch_unwind(AssertUnwindSafe(|| self.linger()));
        let mut pending = usize::MAX;
        loop {
            first = first.and(catch_unwind(AssertUnwindSafe(|| self.endpoint.shut_down())));
            let before = std::mem::replace(&mut pending, self.stats().pending_calls);
            if pending == 0 || pending >= before {
                return first;
            }
        }
    }

    #[inline]
    fn send_commands(&mut self) {
        while let Some(command) = self.endpoint.next_command() {
            self.nexus.send(Request::Command(self.id, command));
        }
    }
}

struct RingAgain<'a>(&'a Alarm, &'a Cell<bool>);

impl Drop for RingAgain<'_> {
    fn drop(&mut self) {
        if self.1.get() {
            self.0.ring();
        }
    }
}

fn trace(endpoint: u8, event: &Event) {
    match event {
        Event::Connected(session, peer) => {
            tracing::info!(endpoint, ?session, peer = %peer.address, peer_endpoint = peer.endpoint, "session connected");
        }
        Event::Accepted(session, peer) => {
            tracing::info!(endpoint, ?session, peer = %peer.address, peer_endpoint = peer.endpoint, "session accepted");
        }
        Event::Closed(session, reason) => {
            tracing::info!(endpoint, ?session, %reason, "session closed")
        }
        Event::TransportError(error) => tracing::warn!(endpoint, %error, "transport error"),
        _ => {}
    }
}

impl Deref for Rpc {
    type Target = Context;

    #[inline]
    fn deref(&self) -> &Context {
        &self.endpoint
    }
}

impl DerefMut for Rpc {
    #[inline]
    fn deref_mut(&mut self) -> &mut Context {
        &mut self.endpoint
    }
}

impl Drop for Rpc {
    fn drop(&mut self) {
        self.dispatcher.close();
        // First, so that the callers of async handlers are told before their sessions close.
        self.executor.0.close();
        // Even while unwinding, since other threads may wait for these calls. A continuation's
        // panic must not leave here then: that would abort the process.
        let shut_down = self.shut_down();
        self.dispatcher.deliver();
        #[cfg(feature = "metrics")]
        if let Some(exporter) = &mut self.exporter {
            exporter.export(&mut self.endpoint);
        }
        self.send_commands();
        self.nexus.send(Request::Detach(self.id));
        if let Err(panic) = shut_down
            && !thread::panicking()
        {
            resume_unwind(panic);
        }
    }
}
