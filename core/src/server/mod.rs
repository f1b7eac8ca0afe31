//! The server's half of the protocol.
//!
//! It is told of packets and timers, and asked for packets when there is room for them. It runs no
//! handler: it gives its caller each [`Request`] that is whole, and is given the answers.

mod admission;
mod answer;
mod mailbox;
mod reassembly;
mod receive;
mod responder;
mod send;
mod session;
mod timeouts;

use alloc::sync::Arc;
use alloc::vec::Vec;

use self::admission::Admission;
pub(crate) use self::admission::{BEHIND, SHORT_REQUEST};
pub(crate) use self::answer::Shortcut;
pub(crate) use self::mailbox::Mailbox;
use self::reassembly::Reassembly;
pub(crate) use self::receive::Received;
pub use self::responder::Responder;
use self::send::Ready;
pub(crate) use self::session::Ticket;
use self::session::{Session, Stage};
use crate::identity::SessionId;
use crate::memory::MsgBuf;
use crate::session::{ByNumber, Link};
use crate::shared::Shared;
use crate::stats::SessionStats;
use crate::time::Instant;

/// A whole request whose handler has not started.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub(crate) ticket: Ticket,
    pub(crate) request_type: u8,
    /// `NEVER` if the caller stated none.
    pub(crate) deadline: Instant,
}

pub(crate) struct Server {
    sessions: ByNumber<Session>,
    ready: Ready,
    admission: Admission,
    reassembly: Reassembly,
    mailbox: Arc<Mailbox>,
    /// Which request types have handlers.
    has_handler: [bool; 256],
}

impl Server {
    pub(crate) fn new(mailbox: Arc<Mailbox>, shared: &Shared) -> Self {
        Self {
            sessions: ByNumber::new(),
            ready: Ready::default(),
            admission: Admission::new(&shared.config),
            reassembly: Reassembly::default(),
            mailbox,
            has_handler: [false; _],
        }
    }

    #[inline]
    pub(crate) fn mailbox(&self) -> &Arc<Mailbox> {
        &self.mailbox
    }

    /// Adds a session, with a preallocated response for each slot or for none.
    pub(crate) fn add(
        &mut self,
        id: SessionId,
        link: Link,
        responses: Vec<MsgBuf>,
        shared: &mut Shared,
    ) {
        self.sessions
            .insert(id.number(), Session::new(id, link, responses, shared));
    }

    /// Takes a session apart (paper appendix B).
    pub(crate) fn remove(&mut self, id: SessionId, shared: &mut Shared) {
        let Some(mut session) = self.sessions.remove(id.number()) else {
            return;
        };
        shared.timers.destroy(&session.timer);
        for slot in &mut session.slots {
            self.reassembly.finish(slot);
            slot.release(shared);
            if let Some(buffer) = slot.preallocated.take() {
                shared.free_sent(buffer);
            }
        }
    }

    pub(crate) fn has_session_number(&self, number: u16) -> bool {
        self.sessions.get(number).is_some()
    }

    /// Whether the session has had no answer because this server has yet to give one.
    pub(crate) fn is_holding_up(&self, id: SessionId, shared: &Shared) -> bool {
        self.session(id).is_some_and(|session| {
            let waits_for_memory =
                |stage| matches!(stage, Stage::WaitingForMemory | Stage::Postponed);
            !session.owed.is_empty()
                || shared.tx.room_for(&session.link) == 0
                || session
                    .slots
                    .iter()
                    .any(|slot| waits_for_memory(slot.stage))
        })
    }

    /// Whether some packet of an answer has never been put in the batch.
    pub(crate) fn has_unsent_answers(&self) -> bool {
        self.sessions.iter().any(|session| {
            let is_unsent = |slot: &session::Slot| {
                let packets = slot
                    .response()
                    .map_or(0, |response| session.link.packets(response.len() as u32));
                packets > u32::from(slot.unsent).max(1)
            };
            !session.owed.is_empty() || session.slots.iter().any(is_unsent)
        })
    }

    pub(crate) fn stats(&self, id: SessionId) -> Option<SessionStats> {
        self.session(id)
            .map(|session| session.link.stats(session.requests))
    }

    fn session(&self, id: SessionId) -> Option<&Session> {
        self.sessions
            .get(id.number())
            .filter(|session| session.id == id)
    }
}

impl ByNumber<Session> {
    #[inline(always)]
    fn by_id(&mut self, id: SessionId) -> Option<&mut Session> {
        self.get_mut(id.number()).filter(|session| session.id == id)
    }

    /// The session and slot of a request, if that is the slot's current one and at this `stage`.
    #[inline(always)]
    fn at_stage(
        &mut self,
        ticket: Ticket,
        stage: impl FnOnce(Stage) -> bool,
    ) -> Option<(&mut Session, usize)> {
        let session = self.by_id(ticket.session)?;
        let index = ticket.request.slot(session.slots.len());
        let slot = session.slots.get(index)?;
        (slot.request == ticket.request && stage(slot.stage)).then_some((session, index))
    }
}
