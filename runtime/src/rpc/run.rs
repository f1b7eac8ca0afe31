//! The loops that poll an endpoint, and let it sleep when it is idle.

use std::os::fd::RawFd;
use std::time::Duration;

use erpc_net_core::{CallError, Clock, Context, MsgBuf, Payload, SessionId};

use super::Rpc;
use crate::call::{Failed, REUSE_UP_TO, Stage, Target};
use crate::wake::Alarm;

/// The longest sleep, so that transports are maintained and `run_until` sees outside changes.
const MAX_SLEEP: Duration = Duration::from_millis(50);
/// The kernel oversleeps by about this much, so a shorter sleep would ruin pacing.
const MIN_SLEEP: Duration = Duration::from_micros(60);

impl Rpc {
    /// Polls until `done` says so. It is asked before every poll, and at least every 50 ms.
    pub fn run_until(&mut self, mut done: impl FnMut(&mut Context) -> bool) {
        while !done(&mut self.endpoint) {
            self.turn(MAX_SLEEP);
        }
    }

    /// Polls for `duration`.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.clock.now() + duration;
        self.poll();
        while self.now() < end {
            self.turn(end - self.now());
        }
    }

    /// Polls for ever.
    pub fn run(&mut self) -> ! {
        loop {
            self.turn(MAX_SLEEP);
        }
    }

    /// Runs `future` as a task, and polls until it ends. Other tasks and handlers go on meanwhile.
    pub fn block_on<F: Future>(&mut self, future: F) -> F::Output {
        self.executor()
            .0
            .block_on(future, || _ = self.turn(MAX_SLEEP))
    }

    /// Makes a call, and polls until it completes. Other calls and handlers go on meanwhile.
    ///
    /// The request is copied. To send a large one without that, [`block_on`](Self::block_on) an
    /// async call.
    pub fn call_and_wait(
        &mut self,
        session: SessionId,
        request_type: u8,
        request: impl AsRef<[u8]>,
    ) -> Result<MsgBuf, CallError> {
        self.copy_and_call((session, request_type), None, request.as_ref())
    }

    /// A [`call_and_wait`](Self::call_and_wait) with its own timeout.
    pub fn call_and_wait_within(
        &mut self,
        timeout: Duration,
        session: SessionId,
        request_type: u8,
        request: impl AsRef<[u8]>,
    ) -> Result<MsgBuf, CallError> {
        self.copy_and_call((session, request_type), Some(timeout), request.as_ref())
    }

    fn copy_and_call(
        &mut self,
        target: Target,
        timeout: Option<Duration>,
        request: &[u8],
    ) -> Result<MsgBuf, CallError> {
        // A small copy can carry the response back. A large one is kept out of the memory budget.
        match (request.len() <= REUSE_UP_TO).then(|| self.alloc_copy(request)) {
            Some(Ok(buffer)) => self.call_and_poll(target, timeout, buffer),
            _ => self.call_and_poll(target, timeout, request.to_vec()),
        }
    }

    fn call_and_poll<P: Payload>(
        &mut self,
        target: Target,
        timeout: Option<Duration>,
        request: P,
    ) -> Result<MsgBuf, CallError> {
        let cell = self.executor.0.cell(Stage::Started);
        cell.start(&mut self.endpoint, target, timeout, request);
        loop {
            if let Some(outcome) = cell.completion.take() {
                self.executor.0.recycle(cell);
                return outcome.map_err(|failed| Failed::<P>::from_any(failed).into());
            }
            self.turn(MAX_SLEEP);
        }
    }

    /// One step of the `run` methods, for a loop with timers or other work of its own.
    ///
    /// If the endpoint has been idle for its [`spin`](crate::RpcBuilder::spin), this first sleeps
    /// until there is work, for at most `limit` or 50 ms. Then it does a [`poll`](Self::poll).
    #[inline]
    pub fn turn(&mut self, limit: Duration) -> bool {
        if let Some((fd, timeout)) = self.plan_sleep(limit, MIN_SLEEP) {
            self.alarm.sleep(fd, timeout);
        }
        self.poll_and_renew_spin()
    }

    /// A [`turn`](Self::turn) of several endpoints on one thread. It sleeps only if all are idle,
    /// and until any has work.
    pub fn turn_all(endpoints: &mut [&mut Self], limit: Duration) -> bool {
        if endpoints.iter().all(|rpc| rpc.is_idle()) {
            let plan = |rpc: &mut &mut Self| rpc.plan_idle_sleep(limit, MIN_SLEEP);
            let plans: Option<Vec<_>> = endpoints.iter_mut().map(plan).collect();
            let plans = plans.unwrap_or_default();
            if let Some(timeout) = plans.iter().map(|plan| plan.1).min() {
                let alarms = endpoints.iter().map(|rpc| &*rpc.alarm);
                let sleepers: Vec<_> = alarms.zip(plans.iter().map(|plan| plan.0)).collect();
                Alarm::sleep_together(&sleepers, timeout);
            }
        }
        let polls = endpoints.iter_mut().map(|rpc| rpc.poll_and_renew_spin());
        polls.fold(false, |any, moved| any | moved)
    }

    /// Polls, and starts the spin afresh if there was anything to do.
    #[inline]
    pub(crate) fn poll_and_renew_spin(&mut self) -> bool {
        let moved = self.poll();
        if moved {
            self.active = self.now();
        }
        moved
    }

    #[inline]
    fn is_idle(&self) -> bool {
        self.now() - self.active >= self.spin
    }

    /// What to sleep on, and for how long, if the endpoint has been idle for its spin and nothing
    /// is due within `least`.
    #[inline]
    pub(crate) fn plan_sleep(
        &mut self,
        limit: Duration,
        least: Duration,
    ) -> Option<(RawFd, Duration)> {
        if !self.is_idle() {
            return None;
        }
        self.plan_idle_sleep(limit, least)
    }

    #[cold]
    fn plan_idle_sleep(&mut self, limit: Duration, least: Duration) -> Option<(RawFd, Duration)> {
        let (now, timer) = (self.clock.now(), self.executor.0.timers.next());
        let due = self
            .endpoint
            .next_poll()
            .map_or(timer, |next| next.min(timer));
        let timeout = (due - now).min(limit).min(MAX_SLEEP);
        if timeout <= least {
            return None;
        }
        let fd = self.endpoint.prepare_sleep();
        if fd.is_none() {
            // It must be polled: do not ask again for another spin.
            self.active = now;
        }
        Some((fd?, timeout))
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn dispatcher(&mut self) -> &mut crate::call::Dispatcher {
        &mut self.dispatcher
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn alarm(&self) -> &std::sync::Arc<Alarm> {
        &self.alarm
    }
}
