//! Loss recovery for one multi-packet message: a request going out, or a response being fetched.
//!
//! Either way the client sends one thing per packet and expects one answer. With go-back-N only
//! the next answer counts, and a timeout rewinds (paper §5.3). With selective recovery any answer
//! counts, and a packet is lost once enough later ones have been answered.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Range;

use super::pacer::Ack;
use crate::bitmap::Bitmap;
use crate::time::Instant;

/// Answers to this many later packets mean loss, not reordering.
const REORDERING: u8 = 3;
/// How many finished transfers are kept for their allocations.
const SPARES: usize = 64;

/// Finished transfers, still in the boxes that slots hold them in.
pub(super) type Spares = Vec<Box<Transfer>>;

#[derive(Clone, Copy, Debug)]
struct Sent {
    at: Instant,
    index: u32,
    resent: bool,
    /// Sent after a silence, so whatever is still unanswered when this is answered was lost.
    probe: bool,
    /// Later packets that have been answered.
    overtaken: u8,
}

#[derive(Default)]
pub(super) struct Transfer {
    /// The size of the message.
    pub(super) size: u32,
    pub(super) packets: u32,
    answered: Bitmap,
    /// The next packet in order that has no answer.
    next: u32,
    /// No packet from this one on has ever been sent.
    high: u32,
    /// Packets that hold a credit, oldest first.
    flight: VecDeque<Sent>,
    /// Packets to send again, ahead of `next`.
    lost: VecDeque<u32>,
    probing: bool,
    /// The server has no memory for the request yet, so only `lost` packets may go, as polls.
    paused: bool,
}

impl Transfer {
    /// A transfer whose packets below `first` need no sending.
    pub(super) fn start(spares: &mut Spares, size: u32, packets: u32, first: u32) -> Box<Self> {
        let mut this = spares.pop().unwrap_or_default();
        (this.size, this.packets, this.next, this.high) = (size, packets, first, first);
        this.answered.reset(packets);
        for index in 0..first {
            this.answered.insert(index);
        }
        this
    }

    /// Ends a transfer, and returns the credits that it held.
    #[inline(never)]
    pub(super) fn recycle(mut this: Box<Self>, spares: &mut Spares) -> u32 {
        let credits = this.flight.len() as u32;
        if spares.len() < SPARES {
            this.flight.clear();
            this.lost.clear();
            this.probing = false;
            this.paused = false;
            spares.push(this);
        }
        credits
    }

    pub(super) fn all_sent(&self) -> bool {
        self.high == self.packets
    }

    #[inline]
    pub(super) fn was_sent(&self, index: u32) -> bool {
        index < self.high
    }

    #[inline]
    pub(super) fn first_unanswered(&self) -> u32 {
        self.answered.first_missing()
    }

    #[inline]
    pub(super) fn wants(&self) -> bool {
        (self.next < self.packets && !self.paused) || !self.lost.is_empty()
    }

    #[inline]
    pub(super) fn is_waiting(&self) -> bool {
        !self.flight.is_empty()
    }

    /// When `index` left, if it is in flight and was sent only once.
    pub(super) fn sent_once(&self, index: u32) -> Option<Instant> {
        let sent = self.flight.iter().rev().find(|sent| sent.index == index)?;
        (!sent.resent).then_some(sent.at)
    }

    /// Puts up to `most` consecutive packets in flight, and says whether they were sent before.
    #[inline]
    pub(super) fn take(&mut self, most: u32, now: Instant) -> (Range<u32>, bool) {
        let (run, resent) = if let Some(index) = self.lost.pop_front() {
            (index..index + 1, true)
        } else {
            let resent = self.next < self.high;
            let mut run = self.next..self.packets.min(self.next + most);
            if resent {
                let has_no_answer =
                    |&index: &u32| index < self.high && !self.answered.contains(index);
                run.end = run.start + run.clone().take_while(has_no_answer).count() as u32;
            }
            self.next = run.end;
            self.high = self.high.max(run.end);
            if resent {
                self.skip_answered();
            }
            (run, resent)
        };
        let probe = core::mem::take(&mut self.probing);
        self.flight.extend(run.clone().map(|index| Sent {
            at: now,
            index,
            resent,
            probe,
            overtaken: 0,
        }));
        (run, resent)
    }

    /// Answers can come after a rewind. A second answer to such a packet would be no news, so it
    /// would stay in flight for good, and be no use as a probe.
    fn skip_answered(&mut self) {
        while self.next < self.high && self.answered.contains(self.next) {
            self.next += 1;
        }
    }

    /// Notes that packet `index`, which was sent, has been answered. Says whether that is news.
    /// [`settle`](Self::settle) must follow.
    #[inline]
    pub(super) fn answer(&mut self, index: u32) -> bool {
        self.resume();
        self.answered.insert(index)
    }

    /// Takes the `newly` answered packets out of flight, and with them those that they show lost.
    /// The two counts in the result add up to the credits that come back. `plausible` says whether
    /// a packet sent at some time could have been answered by now.
    #[inline]
    pub(super) fn settle(&mut self, newly: u32, plausible: impl Fn(Instant) -> bool) -> Ack {
        let mut ack = Ack::default();
        while let Some(sent) = self
            .flight
            .pop_front_if(|sent| self.answered.contains(sent.index))
        {
            ack.packets += 1;
            ack.sent = (!sent.resent).then_some(sent.at);
        }
        if ack.packets < newly {
            self.settle_out_of_order(&mut ack, &plausible);
        }
        ack
    }

    #[cold]
    fn settle_out_of_order(&mut self, ack: &mut Ack, plausible: &dyn Fn(Instant) -> bool) {
        self.skip_answered();
        let answered = &self.answered;
        self.lost.retain(|&index| !answered.contains(index));
        // With nothing left to send, no later answers will come to make up the count.
        let mut is_tail = !self.wants();
        let mut overtaken = 0u8;
        for sent in self.flight.iter_mut().rev() {
            if !answered.contains(sent.index) {
                sent.overtaken = sent.overtaken.saturating_add(overtaken);
            } else {
                if overtaken == 0 && !sent.resent {
                    ack.sent = Some(sent.at);
                }
                // An answer that comes too soon after a resend is for the first copy.
                if sent.probe || !sent.resent || plausible(sent.at) {
                    let weight = if sent.probe || is_tail { REORDERING } else { 1 };
                    overtaken = overtaken.saturating_add(weight);
                }
            }
            is_tail = false;
        }
        self.flight.retain(|sent| {
            if answered.contains(sent.index) {
                ack.packets += 1;
            } else if sent.overtaken >= REORDERING {
                ack.lost += 1;
                self.lost.push_back(sent.index);
            } else {
                return true;
            }
            false
        });
    }

    /// Go-back-N: forgets everything in flight, and returns its credits.
    pub(super) fn rewind(&mut self) -> u32 {
        self.next = self.answered.first_missing();
        self.lost.clear();
        self.flight.drain(..).count() as u32
    }

    /// Stops sending, and returns the credits of what the server has turned away. `None` if it has
    /// taken a packet since, so that its word is out of date.
    pub(super) fn pause(&mut self) -> Option<u32> {
        if !self.answered.is_empty() {
            return None;
        }
        self.paused = true;
        Some(self.rewind())
    }

    #[inline]
    pub(super) fn is_paused(&self) -> bool {
        self.paused
    }

    #[inline]
    pub(super) fn resume(&mut self) {
        self.paused = false;
    }

    /// Queues the first packet of a paused transfer, to ask whether there is memory now. Returns
    /// the credit of the last such poll.
    pub(super) fn poll_paused(&mut self) -> u32 {
        let credits = self.rewind();
        self.lost.push_back(0);
        self.next = 1;
        credits
    }

    /// Queues the newest packet in flight again, and returns its credit. The answer to either
    /// copy shows which of the earlier ones were lost, so a false alarm costs one packet.
    ///
    /// If the window has shrunk, `excess` more packets make way, or the probe could never leave.
    pub(super) fn probe(&mut self, excess: u32) -> u32 {
        let count = self.flight.len().min(excess as usize + 1);
        for sent in self.flight.drain(self.flight.len() - count..) {
            self.lost.push_front(sent.index);
        }
        self.probing = true;
        count as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_that_are_answered_after_a_pause_are_not_sent_again() {
        let now = Instant::default();
        for answered in 0..16 {
            let is_answered = |index: &u32| answered >> index & 1 != 0;
            let mut transfer = Transfer::start(&mut Spares::new(), 6000, 6, 0);
            transfer.take(4, now);
            assert_eq!(transfer.pause(), Some(4));
            transfer.resume();
            for index in (0..4).filter(is_answered) {
                assert!(transfer.answer(index));
                transfer.settle(1, |_| true);
            }
            let mut sent = Vec::new();
            while transfer.wants() {
                let (run, _) = transfer.take(8, now);
                assert!(!run.is_empty());
                sent.extend(run);
            }
            let unanswered = (0..6).filter(|index| !is_answered(index));
            assert_eq!(sent, unanswered.collect::<Vec<_>>());
        }
    }
}
