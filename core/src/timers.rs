//! One hierarchical timing wheel, for resends, deadlines and pacing.
//!
//! Timers are lazy. An owner moves its timer only to make it earlier, and works out what is really
//! due when it fires. So a call that is answered in time costs one comparison, and a timer that
//! waits costs nothing.

use alloc::vec::Vec;

use crate::time::Instant;

/// A tick is 512 ns, which is fine enough for pacing.
const TICK_BITS: u32 = 9;
/// Each level has 64 buckets, each as long as the whole level below.
const LEVEL_BITS: u32 = 6;
const LEVELS: usize = (u64::BITS - TICK_BITS + 1).div_ceil(LEVEL_BITS) as usize;
/// The first nodes head circular lists: one per bucket, then this one, of the timers whose bucket's
/// time has come. Each of those is either due, or moves down to a finer level.
const REACHED: u32 = (LEVELS as u32) << LEVEL_BITS;

/// Whom a timer wakes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    /// A client's call record: its deadline, or its next resend.
    Call(u32),
    /// A paced client session, by number.
    Pace(u16),
    /// A server session, by number.
    Server(u16),
    /// The sweep for unused message memory.
    Memory,
}

/// An owner's handle on its timer.
pub(crate) struct Timer {
    at: Instant,
    node: u32,
}

impl Timer {
    /// Whether it is set for `at` or earlier.
    #[inline(always)]
    pub(crate) fn fires_by(&self, at: Instant) -> bool {
        self.at <= at
    }

    pub(crate) fn is_running(&self) -> bool {
        self.at != Instant::NEVER
    }

    /// Notes that the wheel has fired this timer.
    pub(crate) fn fired(&mut self) {
        self.at = Instant::NEVER;
    }
}

/// A node that is on no list links to itself.
struct Node {
    tick: u64,
    previous: u32,
    next: u32,
    owner: Owner,
}

pub(crate) struct Timers {
    /// No timer fires before this.
    next_due: Instant,
    /// The earlier of that and the times given to [`wake_by`](Self::wake_by).
    next_wake: Instant,
    /// No bucket starts before this tick.
    tick: u64,
    /// One bit per bucket that may hold timers.
    occupied: [u64; LEVELS],
    nodes: Vec<Node>,
    vacant: Vec<u32>,
}

impl Timers {
    pub(crate) fn new() -> Self {
        let mut timers = Self {
            next_due: Instant::NEVER,
            next_wake: Instant::default(),
            tick: 0,
            occupied: [0; LEVELS],
            nodes: Vec::new(),
            vacant: Vec::new(),
        };
        (0..=REACHED).for_each(|_| _ = timers.create(Owner::Memory));
        timers
    }

    /// A timer that is not running.
    pub(crate) fn create(&mut self, owner: Owner) -> Timer {
        let node = self.vacant.pop().unwrap_or(self.nodes.len() as u32);
        let unlinked = Node {
            tick: 0,
            previous: node,
            next: node,
            owner,
        };
        match self.nodes.get_mut(node as usize) {
            Some(place) => *place = unlinked,
            None => self.nodes.push(unlinked),
        }
        Timer {
            at: Instant::NEVER,
            node,
        }
    }

    /// Stops a timer whose owner is going away.
    pub(crate) fn destroy(&mut self, timer: &Timer) {
        self.unlink(timer.node);
        self.vacant.push(timer.node);
    }

    /// Makes sure that `timer` fires by `at`.
    #[inline(always)]
    pub(crate) fn fire_by(&mut self, timer: &mut Timer, at: Instant) {
        if !timer.fires_by(at) {
            self.set(timer, at);
        }
    }

    #[cold]
    fn set(&mut self, timer: &mut Timer, at: Instant) {
        timer.at = at;
        self.unlink(timer.node);
        let tick = at.0.div_ceil(1 << TICK_BITS);
        self.nodes[timer.node as usize].tick = tick;
        self.next_due = self.next_due.min(start_of(tick));
        self.wake_by(self.next_due);
        self.insert(timer.node);
    }

    /// No timer fires before this. It may be earlier than any timer's own time.
    #[inline]
    pub(crate) fn next_due(&self) -> Instant {
        self.next_due
    }

    /// Asks for the slow part of a poll by `at`, for work that has no timer of its own. So one
    /// comparison, with [`next_wake`](Self::next_wake), tells a poll whether it has anything more to do.
    #[inline]
    pub(crate) fn wake_by(&mut self, at: Instant) {
        self.next_wake = self.next_wake.min(at);
    }

    #[inline]
    pub(crate) fn next_wake(&self) -> Instant {
        self.next_wake
    }

    /// Forgets the times given to `wake_by`, whose work has been done.
    pub(crate) fn reset_wake(&mut self) {
        self.next_wake = self.next_due;
    }

    /// The owner of a timer that is due, which must call [`Timer::fired`].
    ///
    /// Each timer that is looked at takes one from `budget`, so that no poll takes long.
    pub(crate) fn pop(&mut self, now: Instant, budget: &mut u32) -> Option<Owner> {
        let now = now.0 >> TICK_BITS;
        while *budget != 0 {
            let node = self.nodes[REACHED as usize].next;
            if node != REACHED {
                *budget -= 1;
                self.unlink(node);
                if self.nodes[node as usize].tick <= now {
                    return Some(self.nodes[node as usize].owner);
                }
                self.insert(node);
                continue;
            }
            match self.first_bucket() {
                Some((bucket, start)) if start <= now => {
                    self.tick = start;
                    self.reach(bucket);
                }
                first => {
                    self.tick = self.tick.max(now);
                    self.next_due = first.map_or(Instant::NEVER, |(_, start)| start_of(start));
                    break;
                }
            }
        }
        None
    }

    /// The earliest bucket that holds a timer, and its first tick.
    fn first_bucket(&mut self) -> Option<(u32, u64)> {
        loop {
            let level = self.occupied.iter().position(|&bits| bits != 0)?;
            let index = self.occupied[level].trailing_zeros();
            let bucket = (level as u32) << LEVEL_BITS | index;
            if self.nodes[bucket as usize].next != bucket {
                let shift = level as u32 * LEVEL_BITS;
                let start = (self.tick >> shift & !63 | u64::from(index)) << shift;
                return Some((bucket, start));
            }
            self.occupied[level] &= !(1 << index);
        }
    }

    /// Moves a bucket's timers, all at once, to the empty list of those that have been reached.
    fn reach(&mut self, bucket: u32) {
        let Node { previous, next, .. } = self.nodes[bucket as usize];
        self.join(bucket, bucket);
        self.join(REACHED, next);
        self.join(previous, REACHED);
    }

    /// Puts a node in the finest level at which its tick differs from the wheel's.
    fn insert(&mut self, node: u32) {
        let tick = self.nodes[node as usize].tick.max(self.tick);
        let level = (tick ^ self.tick | 1).ilog2() / LEVEL_BITS;
        let index = (tick >> (level * LEVEL_BITS)) as u32 & 63;
        self.occupied[level as usize] |= 1 << index;
        let bucket = level << LEVEL_BITS | index;
        self.join(self.nodes[bucket as usize].previous, node);
        self.join(node, bucket);
    }

    fn unlink(&mut self, node: u32) {
        let Node { previous, next, .. } = self.nodes[node as usize];
        self.join(previous, next);
        self.join(node, node);
    }

    fn join(&mut self, first: u32, second: u32) {
        self.nodes[first as usize].next = second;
        self.nodes[second as usize].previous = first;
    }
}

fn start_of(tick: u64) -> Instant {
    Instant(tick.saturating_mul(1 << TICK_BITS))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    #[test]
    fn each_timer_fires_once_within_a_tick_of_its_earliest_time() {
        let (mut timers, mut random) = (Timers::new(), Random::new(1));
        let mut now = Instant(123_456_789);
        let mut all: Vec<_> = (0..200).map(|n| timers.create(Owner::Call(n))).collect();
        let mut fired = 0;
        for round in 0..20_000 {
            if round < 10_000 {
                let wait = 1 + (random.next() >> (16 + random.next() % 48));
                timers.fire_by(&mut all[random.next() as usize % 200], now.plus(wait));
            }
            if timers.next_due() == Instant::NEVER {
                continue;
            }
            now = now.max(timers.next_due());
            while let Some(Owner::Call(n)) = timers.pop(now, &mut 1000) {
                let timer = &mut all[n as usize];
                assert!(timer.at <= now && now.since(timer.at) < 512);
                timer.fired();
                fired += 1;
            }
        }
        assert!(fired > 1000 && all.iter().all(|timer| timer.at == Instant::NEVER));
    }

    #[test]
    fn a_destroyed_timer_never_fires_and_a_crowd_fires_in_bounded_steps() {
        let mut timers = Timers::new();
        let mut all: Vec<_> = (0..100).map(|n| timers.create(Owner::Pace(n))).collect();
        all.iter_mut()
            .for_each(|timer| timers.fire_by(timer, Instant(1 << 30)));
        timers.destroy(&all[0]);
        let mut budget = 10;
        let first: Vec<_> =
            core::iter::from_fn(|| timers.pop(Instant(1 << 31), &mut budget)).collect();
        assert_eq!(first, (1..=10).map(Owner::Pace).collect::<Vec<_>>());
        assert!(timers.next_due() <= Instant(1 << 31));
    }
}
