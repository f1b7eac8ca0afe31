//! A queue of requests that shares time between sessions, and sheds what would be answered too late.
//!
//! Sessions take turns by start-time fair queueing: the one that has had the least service goes next.
//! A request is shed on arrival if the work ahead of it would outlast its deadline, and otherwise
//! when too little of its time is left. Both judgements give it the benefit of the doubt until a
//! request has run and missed its deadline; for a while after that, they leave a margin.

use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::vec::Vec;

use super::service_time::ServiceTime;
use crate::time::Instant;

/// What a request is charged at least, so that handlers of unknown cost take turns too.
const MIN_CHARGE: u64 = 1000;
/// How many sessions are looked at to judge one request.
const LOOK_AHEAD: usize = 64;
/// For how long at least a missed deadline makes the queue leave a margin.
const CAUTION: u64 = 1_000_000_000;
/// So many requests of so many sessions can wait before the queue first allocates.
const PREALLOCATED: usize = 8;

/// What a queue needs to know about a request.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// Any number that tells its session from the others.
    pub session: u64,
    /// A small number that names its handler.
    pub handler: usize,
    /// When its caller will give up, if it said.
    pub deadline: Option<Instant>,
    /// It may have waited this long before it was seen, which `deadline` does not count.
    pub unseen_wait: u64,
    /// Whether it may be shed before its deadline has passed. Not if it will start at once.
    pub may_shed: bool,
}

/// A request that is being served, for [`RequestQueue::finish`].
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    request: Request,
    started: Instant,
}

/// What to do with the request that has left the queue.
pub enum Next<T> {
    /// Run its handler.
    Run(T, Turn),
    /// Refuse it: it is too late, or nobody waits for it.
    Shed(T),
}

#[derive(Clone, Copy, Debug)]
struct Request {
    arrival: Arrival,
    /// The time that it had left when it arrived.
    budget: u64,
    cost: Work,
}

/// Two estimates of the time that some requests will take.
#[derive(Clone, Copy, Debug, Default)]
struct Work {
    least: u64,
    mean: u64,
}

/// One session's requests. It is remembered for a while after the last, with its service.
struct Flow<T> {
    requests: VecDeque<(Request, T)>,
    /// The virtual time at which its next request starts.
    start: u64,
    /// Breaks ties in the order of arrival.
    order: u64,
}

/// A queue of requests of type `T`, for one or more threads to serve.
pub struct RequestQueue<T> {
    flows: BTreeMap<u64, Flow<T>>,
    /// The start, order and session of each flow that has requests.
    turns: BTreeSet<(u64, u64, u64)>,
    /// The service that a session has had if it has always had requests waiting.
    virtual_time: u64,
    next_order: u64,
    len: usize,
    work: Work,
    threads: u64,
    handlers: Vec<ServiceTime>,
    cautious_until: Instant,
    arrivals_since_purge: usize,
    /// Idle flows are forgotten when there are this many flows.
    forget_at: usize,
    spare: Vec<VecDeque<(Request, T)>>,
}

impl<T> RequestQueue<T> {
    /// An empty queue that `threads` threads serve, with room for the times of `handlers` handlers.
    pub fn new(threads: usize, handlers: usize) -> Self {
        let mut queue = Self {
            flows: BTreeMap::new(),
            turns: BTreeSet::new(),
            // Far enough from zero for a neglected session to start before it.
            virtual_time: 1 << 42,
            next_order: 0,
            len: 0,
            work: Work::default(),
            threads: threads.max(1) as u64,
            handlers: alloc::vec![ServiceTime::default(); handlers],
            cautious_until: Instant::default(),
            arrivals_since_purge: 0,
            forget_at: LOOK_AHEAD,
            spare: (0..=PREALLOCATED)
                .map(|_| VecDeque::with_capacity(PREALLOCATED))
                .collect(),
        };
        // A B-tree keeps its first node.
        queue.flow(0);
        queue.forget_flows(u64::MAX);
        queue.turns.insert((0, 0, 0));
        queue.turns.pop_first();
        queue
    }

    /// How many requests wait, including any that nobody awaits and that have not been purged.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether no request waits.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether running `handler`, and each request that waits, takes less time than queueing would.
    #[inline]
    pub(crate) fn is_futile_for(&self, handler: usize) -> bool {
        self.work.mean <= self.len as u64 * MIN_CHARGE
            && self
                .handlers
                .get(handler)
                .is_some_and(|time| time.is_below(MIN_CHARGE))
    }

    /// Decides whether a request should join the queue. If so, returns when to shed it if it is
    /// still waiting then, which may be never.
    pub fn judge(
        &mut self,
        now: Instant,
        arrival: &Arrival,
        is_awaited: impl Fn(&T) -> bool,
    ) -> Option<Instant> {
        self.arrivals_since_purge += 1;
        self.purge_session(arrival.session, &is_awaited);
        let Some(deadline) = arrival.deadline else {
            return Some(Instant::NEVER);
        };
        let request = self.describe(now, *arrival);
        if !arrival.may_shed {
            return (request.budget != 0).then_some(deadline);
        }
        let needed = self.time_needed(now, &request);
        // The work that may go first. With a margin, keep half of it for the turn itself.
        let margin = if now < self.cautious_until {
            request.budget / 32
        } else {
            0
        };
        let room = request
            .budget
            .saturating_sub(needed + margin)
            .saturating_mul(self.threads);
        if self.work_ahead(now, arrival.session, room) > room {
            self.purge(&is_awaited);
        }
        if request.budget <= request.cost.least
            || self.work_ahead(now, arrival.session, room) > room
        {
            self.note_shed(now, &request);
            return None;
        }
        // The refusal should reach the caller before its own timeout.
        let notice = (request.budget / 16).min(1_000_000);
        Some(Instant(deadline.0 - needed.max(notice).min(request.budget)))
    }

    /// Adds a request that [`judge`](Self::judge) has admitted.
    pub fn push(&mut self, now: Instant, arrival: Arrival, item: T) {
        let request = self.describe(now, arrival);
        if self.flows.len() >= self.forget_at {
            self.forget_flows(self.neglected_before());
        }
        let order = self.next_order;
        let flow = self.flow(arrival.session);
        flow.requests.push_back((request, item));
        if flow.requests.len() == 1 {
            flow.order = order;
            let turn = (flow.start, order, arrival.session);
            self.turns.insert(turn);
            self.next_order += 1;
        }
        self.len += 1;
        self.work.least += request.cost.least;
        self.work.mean += request.cost.mean;
    }

    /// Takes the request whose turn it is.
    pub fn pop(&mut self, now: Instant, is_awaited: impl Fn(&T) -> bool) -> Option<Next<T>> {
        let &(start, _, session) = self.turns.first()?;
        let (request, item) = self.take(session, VecDeque::pop_front)?;
        if !is_awaited(&item) {
            return Some(Next::Shed(item));
        }
        // The last request has nothing to make way for, so it needs no margin.
        let needed = match (request.arrival.may_shed, self.len) {
            (false, _) => 0,
            (true, 0) => self.handlers[request.arrival.handler].least(now),
            (true, _) => self.time_needed(now, &request),
        };
        if request
            .arrival
            .deadline
            .is_some_and(|deadline| deadline.since(now) <= needed)
        {
            self.note_shed(now, &request);
            return Some(Next::Shed(item));
        }
        let share = request.cost.mean / self.flows.len() as u64;
        self.virtual_time = start.max(self.virtual_time + share);
        self.charge(session, request.cost.mean, 0);
        Some(Next::Run(
            item,
            Turn {
                request,
                started: now,
            },
        ))
    }

    /// The turn of a request that starts at once, without joining the queue.
    pub fn bypass(&mut self, now: Instant, arrival: Arrival) -> Turn {
        Turn {
            request: self.describe(now, arrival),
            started: now,
        }
    }

    /// Notes that the response of this turn will take `time` more to reach its client.
    pub(crate) fn expect_fetch(&mut self, turn: &Turn, time: u64) {
        self.handlers[turn.request.arrival.handler].fetch = time;
    }

    /// Notes that a handler has returned.
    pub fn finish(&mut self, now: Instant, Turn { request, started }: Turn) {
        let took = now.since(started);
        self.handlers[request.arrival.handler].record(now, took);
        if self.len != 0 {
            self.charge(
                request.arrival.session,
                took.max(MIN_CHARGE),
                request.cost.mean,
            );
        } else if !self.flows.is_empty() {
            self.forget_flows(u64::MAX);
        }
        let fetch = self.handlers[request.arrival.handler].fetch;
        let answered = now.plus(request.arrival.unseen_wait + fetch + request.budget / 64);
        if request.arrival.may_shed
            && request
                .arrival
                .deadline
                .is_some_and(|deadline| answered >= deadline)
        {
            self.cautious_until = now.plus(CAUTION.max(request.budget));
        }
    }

    /// Makes room in a full queue for a request of `session`. Requests that nobody awaits go first.
    /// Failing that, a session with none waiting takes the place of a `may_refuse` request of a
    /// session with several, which is returned.
    pub fn make_room(
        &mut self,
        session: u64,
        is_awaited: impl Fn(&T) -> bool,
        may_refuse: impl Fn(&T) -> bool,
    ) -> Option<T> {
        let len = self.len;
        self.purge(&is_awaited);
        if self.len < len
            || self
                .flows
                .get(&session)
                .is_some_and(|flow| !flow.requests.is_empty())
        {
            return None;
        }
        let mut most_served = self.turns.iter().rev().take(LOOK_AHEAD).map(|turn| turn.2);
        let victim = most_served.find(|session| {
            let requests = &self.flows[session].requests;
            requests.len() > 1 && requests.back().is_some_and(|(_, item)| may_refuse(item))
        })?;
        self.take(victim, VecDeque::pop_back).map(|(_, item)| item)
    }

    fn describe(&mut self, now: Instant, arrival: Arrival) -> Request {
        if self.handlers.len() <= arrival.handler {
            self.handlers
                .resize(arrival.handler + 1, ServiceTime::default());
        }
        let time = &self.handlers[arrival.handler];
        Request {
            arrival,
            budget: arrival.deadline.map_or(0, |deadline| deadline.since(now)),
            cost: Work {
                least: time.least(now),
                mean: time.mean().max(MIN_CHARGE),
            },
        }
    }

    /// The time that a request must have left to be worth starting.
    fn time_needed(&self, now: Instant, request: &Request) -> u64 {
        let time = &self.handlers[request.arrival.handler];
        if now >= self.cautious_until {
            return time.least(now);
        }
        let likely = (time.most() + time.fetch + request.budget / 16).min(request.budget / 2);
        let with_margin = request.arrival.unseen_wait + likely.max(time.least(now));
        with_margin
            .min(request.budget - request.budget / 8)
            .max(time.least(now))
    }

    /// The overload goes on, so a margin that is being left stays.
    fn note_shed(&mut self, now: Instant, request: &Request) {
        if now < self.cautious_until {
            self.cautious_until = self
                .cautious_until
                .max(now.plus(CAUTION.max(request.budget)));
        }
    }

    /// The work that would be served before a new request of `session`. The answer is exact only in
    /// whether it exceeds `room`.
    fn work_ahead(&self, now: Instant, session: u64, room: u64) -> u64 {
        let time = |work: Work| {
            if now < self.cautious_until {
                work.mean
            } else {
                work.least
            }
        };
        let all = time(self.work);
        if all <= room {
            return all;
        }
        // Each of its own requests means a round of the other sessions.
        let start = self.start_of(session);
        let own = self
            .flows
            .get(&session)
            .map_or(0, |flow| flow.requests.len());
        let before = self.turns.range(..(start, u64::MAX, 0)).take(LOOK_AHEAD);
        let first_round: u64 = before
            .map(|turn| time(self.flows[&turn.2].requests[0].0.cost))
            .sum();
        let round = all / self.len as u64 * self.turns.len() as u64;
        all.min(first_round.saturating_add(round.saturating_mul(own as u64)))
    }

    /// The mean cost of the requests that wait.
    fn typical_cost(&self) -> u64 {
        self.work.mean / self.len.max(1) as u64
    }

    /// A session whose start is before this has missed two rounds.
    fn neglected_before(&self) -> u64 {
        self.virtual_time.saturating_sub(2 * self.typical_cost())
    }

    /// The virtual time at which the next request of `session` would start.
    ///
    /// A session that comes back is let off one request's service, so that sessions which have had
    /// about the same are served in the order of arrival, and a wait can be foretold. One that has
    /// been neglected goes before those.
    fn start_of(&self, session: u64) -> u64 {
        match self.flows.get(&session) {
            Some(flow) if !flow.requests.is_empty() => flow.start,
            Some(flow) if flow.start >= self.neglected_before() => flow
                .start
                .saturating_sub(self.typical_cost())
                .max(self.virtual_time),
            _ => self.neglected_before(),
        }
    }

    fn flow(&mut self, session: u64) -> &mut Flow<T> {
        let start = self.start_of(session);
        let flow = self.flows.entry(session).or_insert_with(|| Flow {
            requests: self.spare.pop().unwrap_or_default(),
            start,
            order: 0,
        });
        flow.start = start;
        flow
    }

    /// Forgets the flows that have no request, and whose start is not after `start`.
    fn forget_flows(&mut self, start: u64) {
        let is_idle = |_: &u64, flow: &mut Flow<T>| flow.requests.is_empty() && flow.start <= start;
        for (_, flow) in self.flows.extract_if(.., is_idle) {
            if self.spare.len() < self.spare.capacity() {
                self.spare.push(flow.requests);
            }
        }
        self.forget_at = LOOK_AHEAD.max(2 * self.flows.len());
    }

    /// Adds to a session's service what a request `took`, less what it has `paid` already.
    fn charge(&mut self, session: u64, took: u64, paid: u64) {
        let Some(flow) = self.flows.get_mut(&session) else {
            return;
        };
        let has_turn = self.turns.remove(&(flow.start, flow.order, session));
        flow.start = flow.start.saturating_add(took).saturating_sub(paid);
        if has_turn {
            self.turns.insert((flow.start, flow.order, session));
        }
    }

    fn take(
        &mut self,
        session: u64,
        pick: impl FnOnce(&mut VecDeque<(Request, T)>) -> Option<(Request, T)>,
    ) -> Option<(Request, T)> {
        let flow = self.flows.get_mut(&session)?;
        let (request, item) = pick(&mut flow.requests)?;
        if flow.requests.is_empty() {
            self.turns.remove(&(flow.start, flow.order, session));
        }
        self.len -= 1;
        self.work.least -= request.cost.least;
        self.work.mean -= request.cost.mean;
        Some((request, item))
    }

    fn purge_session(&mut self, session: u64, is_awaited: &impl Fn(&T) -> bool) {
        let unawaited = |requests: &mut VecDeque<(Request, T)>| {
            requests.remove(requests.iter().position(|(_, item)| !is_awaited(item))?)
        };
        while self.take(session, unawaited).is_some() {}
    }

    /// Drops the requests that nobody awaits, if enough have arrived to pay for the search.
    fn purge(&mut self, is_awaited: &impl Fn(&T) -> bool) {
        if self.arrivals_since_purge * 8 < self.len {
            return;
        }
        self.arrivals_since_purge = 0;
        for session in self.turns.iter().map(|turn| turn.2).collect::<Vec<_>>() {
            self.purge_session(session, is_awaited);
        }
    }
}
