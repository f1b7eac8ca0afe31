//! Finding out whether the polling threads had their cores to themselves.

use std::fs;
use std::time::{Duration, Instant};

/// Waits that add up to less than this are ordinary, however short the run.
const NEGLIGIBLE: Duration = Duration::from_millis(20);

/// Watches the calling thread, and the main thread of the server if that is our child.
pub struct Contention {
    started: Instant,
    /// Each thread's `schedstat` file, and how long the thread had waited at the start.
    threads: Vec<(String, Duration)>,
}

impl Contention {
    pub fn watch(server: Option<u32>) -> Self {
        let own = "/proc/thread-self/schedstat".to_owned();
        let paths = server
            .map(|id| format!("/proc/{id}/schedstat"))
            .into_iter()
            .chain([own]);
        let threads = paths.filter_map(|path| waited(&path).map(|before| (path, before)));
        Self {
            started: Instant::now(),
            threads: threads.collect(),
        }
    }

    /// The largest share of the time that either thread was ready to run but had no core. `None`
    /// if the kernel does not say, or the waits were negligible.
    pub fn share(&self) -> Option<f64> {
        let threads = self.threads.iter();
        let waits = threads.filter_map(|(path, before)| waited(path)?.checked_sub(*before));
        let longest = waits.max().filter(|&wait| wait > NEGLIGIBLE)?;
        Some(longest.div_duration_f64(self.started.elapsed()).min(1.0))
    }
}

/// The time that a thread has spent on a run queue, which is the second field of its `schedstat`.
fn waited(path: &str) -> Option<Duration> {
    let fields = fs::read_to_string(path).ok()?;
    fields
        .split(' ')
        .nth(1)?
        .parse()
        .ok()
        .map(Duration::from_nanos)
}
