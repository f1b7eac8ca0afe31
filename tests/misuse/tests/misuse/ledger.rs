//! What was sent, and the checks of what arrives.
//!
//! Checks run inside callbacks, whose panics the test survives. So they record a violation rather
//! than assert.

use std::cell::RefCell;

/// A request starts with the number of its call.
pub const MIN_REQUEST: usize = size_of::<u32>();

struct Record {
    request_len: usize,
    response_len: usize,
    /// The endpoint that accepted the call, for as long as it owes a completion.
    owed_by: Option<usize>,
    handled: bool,
    completed: bool,
    continuation_dropped: bool,
}

#[derive(Default)]
struct Ledger {
    calls: Vec<Record>,
    responses: usize,
    first_violation: Option<String>,
}

thread_local! {
    static LEDGER: RefCell<Ledger> = RefCell::default();
}

pub fn violation(description: String) {
    LEDGER.with_borrow_mut(|ledger| _ = ledger.first_violation.get_or_insert(description));
}

pub fn first_violation() -> Option<String> {
    LEDGER.with_borrow(|ledger| ledger.first_violation.clone())
}

/// How many responses arrived intact.
pub fn responses() -> usize {
    LEDGER.with_borrow(|ledger| ledger.responses)
}

/// `len` bytes that are particular to `seed`.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Mostly one packet, sometimes several, and now and then more than a session has credits for.
pub fn random_len() -> usize {
    match fastrand::u8(..20) {
        0 => fastrand::usize(..50_000),
        1..6 => fastrand::usize(..5000),
        _ => fastrand::usize(..200),
    }
}

/// Notes that an endpoint was dropped, which drops its continuations without running them.
pub fn forgive(host: usize) {
    LEDGER.with_borrow_mut(|ledger| {
        for record in &mut ledger.calls {
            record.owed_by.take_if(|owner| *owner == host);
        }
    });
}

/// Checks that an endpoint which has shut down has completed all of its calls.
pub fn check_all_completed(host: usize) {
    let is_lost = |record: &Record| record.owed_by == Some(host);
    if let Some(call) = LEDGER.with_borrow(|ledger| ledger.calls.iter().position(is_lost)) {
        violation(format!("call {call} never completed"));
    }
}

/// A call's number in the ledger, from which the bytes of both of its messages follow.
#[derive(Clone, Copy)]
pub struct CallNumber(u32);

impl CallNumber {
    pub fn new(request_len: usize) -> Self {
        LEDGER.with_borrow_mut(|ledger| {
            ledger.calls.push(Record {
                request_len,
                response_len: random_len().max(1),
                owed_by: None,
                handled: false,
                completed: false,
                continuation_dropped: false,
            });
            Self(ledger.calls.len() as u32 - 1)
        })
    }

    fn with<T>(self, action: impl FnOnce(&mut Record) -> T) -> T {
        LEDGER.with_borrow_mut(|ledger| action(&mut ledger.calls[self.0 as usize]))
    }

    fn check(self, holds: bool, problem: &str) {
        if !holds {
            violation(format!("call {} {problem}", self.0));
        }
    }

    fn check_once(self, flag: fn(&mut Record) -> &mut bool, problem: &str) {
        let was_set = self.with(|record| std::mem::replace(flag(record), true));
        self.check(!was_set, problem);
    }

    pub fn request(self) -> Vec<u8> {
        let mut bytes = pattern(2 * u64::from(self.0), self.with(|call| call.request_len));
        bytes[..MIN_REQUEST].copy_from_slice(&self.0.to_le_bytes());
        bytes
    }

    pub fn response(self) -> Vec<u8> {
        pattern(
            2 * u64::from(self.0) + 1,
            self.with(|call| call.response_len),
        )
    }

    pub fn accepted_by(self, host: usize) {
        self.with(|record| record.owed_by = Some(host));
    }

    /// Checks a request that has reached a handler, and returns its call if it is intact.
    pub fn handled(request: &[u8]) -> Option<Self> {
        let count = LEDGER.with_borrow(|ledger| ledger.calls.len());
        let call = request.first_chunk().copied().map(u32::from_le_bytes);
        let call = call.filter(|&call| (call as usize) < count).map(Self);
        let Some(call) = call.filter(|call| call.request() == request) else {
            violation(format!(
                "a handler got {} bytes that nobody sent",
                request.len()
            ));
            return None;
        };
        call.check_once(|record| &mut record.handled, "ran its handler twice");
        Some(call)
    }

    /// Checks what a continuation is given: the request, and the response if there is one.
    pub fn completed(self, request: &[u8], response: Option<&[u8]>) {
        self.check_once(|record| &mut record.completed, "completed twice");
        self.with(|record| record.owed_by = None);
        self.check(request == self.request(), "got back a changed request");
        if let Some(response) = response {
            self.check(response == self.response(), "got a wrong response");
            LEDGER.with_borrow_mut(|ledger| ledger.responses += 1);
        }
    }

    pub fn continuation_dropped(self) {
        let problem = "had its continuation dropped twice";
        self.check_once(|record| &mut record.continuation_dropped, problem);
    }
}
