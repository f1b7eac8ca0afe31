//! Everything that must wait until a NIC has been flushed (paper §4.2.2 and appendix B).

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::msgbuf::MsgBuf;
use super::pool::Pool;
use crate::error::CallError;
use crate::transport::{RouteId, Transport};

#[derive(Default)]
pub(crate) struct Quarantine {
    /// Whether the flush is wanted in this poll. Otherwise it may wait for a millisecond.
    is_urgent: bool,
    buffers: Vec<MsgBuf>,
    bytes: usize,
    /// Failed calls, by the index of their records. Each holds its request.
    calls: VecDeque<(u32, CallError)>,
    /// The routes of sessions that have ended.
    routes: Vec<RouteId>,
    /// How many calls, and how many routes, came before the last flush.
    flushed: (usize, usize),
}

impl Quarantine {
    /// Frees a buffer that has been sent from: at once, unless a NIC can read it.
    #[inline]
    pub(crate) fn hold_buffer(&mut self, pool: &mut Pool, buffer: MsgBuf) {
        if pool.key(&buffer).is_none() {
            return pool.free_adopted(buffer);
        }
        self.bytes += buffer.capacity();
        self.is_urgent |= self.bytes > pool.budget() / 16;
        self.buffers.push(buffer);
    }

    pub(crate) fn hold_call(&mut self, call: u32, error: CallError) {
        self.calls.push_back((call, error));
        self.is_urgent = true;
    }

    pub(crate) fn hold_route(&mut self, route: RouteId) {
        self.routes.push(route);
        self.is_urgent = true;
    }

    #[inline]
    pub(crate) fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.buffers.is_empty() && self.calls.is_empty() && self.routes.is_empty()
    }

    /// Flushes the transport and frees the buffers. No packet that is still to be transmitted may
    /// point at anything here.
    pub(crate) fn flush(&mut self, transport: &mut impl Transport, pool: &mut Pool) {
        if !self.is_empty() {
            transport.flush();
        }
        self.buffers.drain(..).for_each(|buffer| pool.free(buffer));
        self.bytes = 0;
        self.flushed = (self.calls.len(), self.routes.len());
        self.is_urgent = self.flushed != (0, 0);
    }

    /// The next route that may be closed.
    pub(crate) fn take_route(&mut self) -> Option<RouteId> {
        self.flushed.1 = self.flushed.1.checked_sub(1)?;
        Some(self.routes.remove(self.flushed.1))
    }

    /// The next failed call whose request may go back to its caller.
    pub(crate) fn take_call(&mut self) -> Option<(u32, CallError)> {
        if self.flushed.0 == 0 {
            self.is_urgent = !self.calls.is_empty() || !self.routes.is_empty();
            return None;
        }
        self.flushed.0 -= 1;
        self.calls.pop_front()
    }
}
