//! Session numbers, and what is known of each session apart from its calls.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use crate::error::{CloseReason, Error};
use crate::identity::{Peer, SessionId};
use crate::time::Instant;
use crate::transport::RouteId;
use crate::wire::heartbeat::Key;
use crate::wire::management::NO_SESSION;

/// A closed session's number is not reused for about this long, if others are free, so that its id
/// can still say why it ended.
const REUSE_AFTER: u64 = 1_000_000_000;

/// A session that is connecting or open.
pub(crate) struct Entry {
    /// Its token and its role.
    pub(crate) key: Key,
    /// `None` while it is connecting.
    pub(crate) open: Option<(Peer, RouteId)>,
    /// The entries of the receive queue that it has claimed.
    pub(super) credits: u32,
    pub(super) is_classic: bool,
}

pub(super) struct Table {
    /// The latest session with each number, or why it ended.
    entries: Vec<(SessionId, Result<Entry, CloseReason>)>,
    /// Closed numbers, oldest first, with the time from which each may be reused.
    free: VecDeque<(u16, Instant)>,
    /// The numbers of closed classic sessions, oldest first, which are reused only when no other
    /// is left. Nothing tells their packets from a successor's, and those can lie for any length of
    /// time in the queue of a process that is paused.
    free_classic: VecDeque<u16>,
    first_generation: u64,
}

impl Table {
    pub(super) fn new(random: u64) -> Self {
        Self {
            entries: Vec::new(),
            free: VecDeque::new(),
            free_classic: VecDeque::new(),
            first_generation: random,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len() - self.free.len() - self.free_classic.len()
    }

    /// Adds a session. The caller has checked that a number is left.
    pub(super) fn insert(&mut self, now: Instant, entry: Entry) -> SessionId {
        let exhausted = self.entries.len() == usize::from(NO_SESSION);
        let free = self
            .free
            .pop_front_if(|(_, from)| *from <= now || exhausted);
        let number = free.map(|(number, _)| number);
        if let Some(number) = number.or_else(|| self.free_classic.pop_front_if(|_| exhausted)) {
            let place = &mut self.entries[usize::from(number)];
            *place = (place.0.successor(), Ok(entry));
            return place.0;
        }
        let id = SessionId::first(self.entries.len() as u16, self.first_generation);
        self.entries.push((id, Ok(entry)));
        id
    }

    pub(super) fn remove(
        &mut self,
        id: SessionId,
        reason: CloseReason,
        now: Instant,
    ) -> Option<Entry> {
        if self.get(id).ok()?.is_classic {
            self.free_classic.push_back(id.number());
        } else {
            self.free.push_back((id.number(), now.plus(REUSE_AFTER)));
        }
        core::mem::replace(&mut self.entries[usize::from(id.number())].1, Err(reason)).ok()
    }

    /// The session, or why there is none.
    pub(super) fn get(&self, id: SessionId) -> Result<&Entry, Error> {
        match self.entries.get(usize::from(id.number())) {
            Some((current, entry)) if *current == id => {
                entry.as_ref().map_err(|&reason| Error::Closed(reason))
            }
            _ => Err(Error::StaleSession),
        }
    }

    pub(super) fn get_mut(&mut self, id: SessionId) -> Option<&mut Entry> {
        let (current, entry) = self.entries.get_mut(usize::from(id.number()))?;
        entry.as_mut().ok().filter(|_| *current == id)
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = SessionId> + '_ {
        self.entries
            .iter()
            .filter(|entry| entry.1.is_ok())
            .map(|entry| entry.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classic_numbers_are_reused_oldest_first_once_no_other_is_left() {
        let mut table = Table::new(0);
        for (time, number) in (0..NO_SESSION).chain(0..3).enumerate() {
            let now = Instant(time as u64 * REUSE_AFTER);
            let entry = Entry {
                key: Key::client(0),
                open: None,
                credits: 0,
                is_classic: true,
            };
            let id = table.insert(now, entry);
            assert_eq!((id.number(), table.len()), (number, 1));
            table.remove(id, CloseReason::Local, now);
        }
    }
}
