//! eRPC on `shm`, with callbacks and the default settings.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};

use erpc::{Context, MsgBuf, Nexus, Rpc, SessionId, Shm, ShmConfig};

use crate::{Endpoint, MAX_WINDOW, Result, Watchdog, request};

const ECHO: u8 = 1;

/// What the calls share. It is leaked, so that continuations need no reference count.
#[derive(Default)]
struct Calls {
    started: Cell<u64>,
    /// No call is started once `started` has reached this.
    limit: Cell<u64>,
    checked: Cell<u64>,
    has_failed: Cell<bool>,
}

impl Calls {
    fn start(&'static self, cx: &mut Context, session: SessionId, mut buffer: MsgBuf) {
        if self.started.get() == self.limit.get() {
            return cx.free(buffer);
        }
        buffer.copy_from_slice(&request(self.started.get()));
        self.started.update(|count| count + 1);
        let called = cx.call(session, ECHO, buffer, move |cx, buffer, response| {
            if !response
                .is_ok_and(|response| response.len() == 32 && response[..32] == buffer[..32])
            {
                return self.has_failed.set(true);
            }
            self.checked.update(|count| count + 1);
            self.start(cx, session, buffer);
        });
        if called.is_err() {
            self.has_failed.set(true);
        }
    }
}

struct Erpc {
    rpc: Rpc,
    nexus: Nexus,
    sessions: Vec<SessionId>,
    calls: &'static Calls,
}

pub fn open(_client: Option<&str>) -> Result<Box<dyn Endpoint>> {
    let nexus = Nexus::bind("127.0.0.1:0")?;
    let transport = Shm::open(&ShmConfig::new())?;
    let mut rpc = Rpc::builder(&nexus, 0).transport(transport).build()?;
    rpc.register(ECHO, |request, reply| reply.send(&request))?;
    Ok(Box::new(Erpc {
        rpc,
        nexus,
        sessions: Vec::new(),
        calls: Box::leak(Box::default()),
    }))
}

impl Endpoint for Erpc {
    fn address(&self) -> String {
        self.nexus.local_addr().to_string()
    }

    fn connect(&mut self, server: &str) -> Result<()> {
        for _ in 0..MAX_WINDOW.div_ceil(self.rpc.config().slots) {
            let session = self.rpc.connect(server, 0)?;
            self.rpc.call_and_wait(session, ECHO, "")?;
            self.sessions.push(session);
        }
        Ok(())
    }

    fn serve(&mut self, _window: usize, stop: &AtomicBool) -> Result<()> {
        while !stop.load(Ordering::Relaxed) {
            self.rpc.poll();
        }
        Ok(())
    }

    fn call(&mut self, window: usize, calls: u64) -> Result<()> {
        self.calls.limit.update(|limit| limit + calls);
        for &session in self.sessions.iter().cycle().take(window) {
            let buffer = self.rpc.alloc(32)?;
            self.calls.start(&mut self.rpc, session, buffer);
        }
        let mut watchdog = Watchdog::default();
        while self.calls.checked.get() != self.calls.limit.get() {
            self.rpc.poll();
            watchdog.tick()?;
            if self.calls.has_failed.get() {
                return Err("a call failed, or had a wrong response".into());
            }
        }
        Ok(())
    }
}
