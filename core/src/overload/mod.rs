//! Overload control: what a server does with more requests than it can answer in time.
//!
//! A [`RequestQueue`] stands in front of handlers whose queue is ours: those that run on the polling
//! thread, and a runtime's workers. A `Limiter` stands in front of handlers that defer their answers,
//! and so queue somewhere that we cannot see. Times are in nanoseconds.

mod limiter;
mod queue;
mod service_time;

pub(crate) use limiter::{Limiter, Trial};
pub use queue::{Arrival, Next, RequestQueue, Turn};
