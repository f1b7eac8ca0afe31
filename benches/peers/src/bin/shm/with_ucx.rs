//! UCX's active messages over POSIX shared memory. `ucx.c` makes the calls to UCX.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{ptr, slice};

use crate::{Bytes, Endpoint, Result, Watchdog, request};

type OnMessage = unsafe extern "C" fn(argument: *const c_void, data: *const u8, length: usize);

// These act on the process's one worker. Those that can fail return null, or else what went wrong.
unsafe extern "C" {
    fn echo_open(
        on_message: OnMessage,
        argument: *const c_void,
        address: &mut *const u8,
        length: &mut usize,
    ) -> *const c_char;
    fn echo_connect(address: *const u8) -> *const c_char;
    fn echo_send(message: &Bytes) -> *const c_char;
    fn echo_progress();
}

/// What the callback shares with the polling loop. It is leaked, since UCX keeps its address.
#[derive(Default)]
struct Calls {
    is_server: bool,
    started: Cell<u64>,
    /// No call is started once `started` has reached this.
    limit: Cell<u64>,
    checked: Cell<u64>,
    failure: Cell<Option<&'static str>>,
}

impl Calls {
    /// Records what a function of `ucx.c` returned.
    fn note(&self, failure: *const c_char) {
        if !failure.is_null() {
            // SAFETY: the C code returns only static strings.
            let text = unsafe { CStr::from_ptr(failure) };
            self.failure
                .set(Some(text.to_str().unwrap_or("UCX failed")));
        }
    }

    fn outcome(&self) -> Result<()> {
        self.failure
            .get()
            .map_or(Ok(()), |failure| Err(failure.into()))
    }

    fn send(&self, message: &Bytes) {
        // SAFETY: nothing is sent or received before the endpoint is connected.
        self.note(unsafe { echo_send(message) });
    }

    fn start(&self) {
        if self.started.get() != self.limit.get() {
            self.send(&request(self.started.get()));
            self.started.update(|count| count + 1);
        }
    }

    fn poll(&self) -> Result<()> {
        // SAFETY: `open` has made the worker, and only its thread has these `Calls`.
        unsafe { echo_progress() };
        self.outcome()
    }
}

/// The server answers from the callback, and the client makes its next call from it.
unsafe extern "C" fn on_message(calls: *const c_void, data: *const u8, length: usize) {
    // SAFETY: `open` passed leaked `Calls`, and UCX lends the message for the time of the callback.
    let (calls, message) =
        unsafe { (&*calls.cast::<Calls>(), slice::from_raw_parts(data, length)) };
    match <&Bytes>::try_from(message) {
        Ok(message) if calls.is_server => calls.send(message),
        // Short messages on one endpoint arrive in order.
        Ok(message) if *message == request(calls.checked.get()) => {
            calls.checked.update(|count| count + 1);
            calls.start();
        }
        _ => calls.failure.set(Some("a wrong message")),
    }
}

struct Ucx {
    address: String,
    calls: &'static Calls,
}

pub fn open(client: Option<&str>) -> Result<Box<dyn Endpoint>> {
    let calls: &Calls = Box::leak(Box::new(Calls {
        is_server: client.is_some(),
        ..Calls::default()
    }));
    let (mut address, mut length) = (ptr::null(), 0);
    // SAFETY: `on_message` expects `Calls` that are never freed.
    calls.note(unsafe {
        echo_open(
            on_message,
            ptr::from_ref(calls).cast(),
            &mut address,
            &mut length,
        )
    });
    calls.outcome()?;
    // SAFETY: the call succeeded, so this is the worker's address, which is never released.
    let address = unsafe { slice::from_raw_parts(address, length) };
    let address = address.iter().map(|byte| format!("{byte:02x}")).collect();
    let mut ucx = Ucx { address, calls };
    if let Some(client) = client {
        // With an endpoint of its own, the server needs no reply address in each request.
        ucx.connect(client)?;
    }
    Ok(Box::new(ucx))
}

impl Endpoint for Ucx {
    fn address(&self) -> String {
        self.address.clone()
    }

    fn connect(&mut self, peer: &str) -> Result<()> {
        let mut address = Vec::new();
        for digits in peer.as_bytes().chunks(2) {
            address.push(u8::from_str_radix(str::from_utf8(digits)?, 16)?);
        }
        // SAFETY: these bytes are the address that the other process's worker gave.
        self.calls.note(unsafe { echo_connect(address.as_ptr()) });
        self.calls.outcome()
    }

    fn serve(&mut self, _window: usize, stop: &AtomicBool) -> Result<()> {
        while !stop.load(Ordering::Relaxed) {
            self.calls.poll()?;
        }
        Ok(())
    }

    fn call(&mut self, window: usize, calls: u64) -> Result<()> {
        self.calls.limit.update(|limit| limit + calls);
        for _ in 0..window {
            self.calls.start();
        }
        let mut watchdog = Watchdog::default();
        while self.calls.checked.get() != self.calls.limit.get() {
            self.calls.poll()?;
            watchdog.tick()?;
        }
        Ok(())
    }
}
