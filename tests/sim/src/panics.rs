//! Panics that a test plants in user code, told apart from assertions that fail.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

struct Planted;

/// Panics as a bug in user code would, but without a message. A host survives this in a poll or a
/// notice, and polls again. Any other panic ends the simulation.
pub fn planted_panic() -> ! {
    resume_unwind(Box::new(Planted))
}

/// Runs `work`, and returns `None` if a [`planted_panic`] ends it. Any other panic goes on.
pub fn survive<T>(work: impl FnOnce() -> T) -> Option<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(value) => Some(value),
        Err(payload) if payload.is::<Planted>() => None,
        Err(payload) => resume_unwind(payload),
    }
}
