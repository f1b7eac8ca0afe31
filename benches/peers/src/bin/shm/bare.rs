//! The round trip of a bare cache line, which shows how far apart two cores are at the moment.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread;
use std::time::Duration;

use crate::{Result, Watchdog, time};

const BATCH: u64 = 64;
const DONE: u64 = u64::MAX;

/// Alone in its pair of cache lines, since some processors fetch lines in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Line(AtomicU64);

/// The nanoseconds that a counter takes to go from this thread to one on `core`, and back.
pub fn round_trip(core: usize) -> Result<f64> {
    // Odd values are this thread's, and the other thread answers each with the next.
    let Line(counter) = &Line::default();
    thread::scope(|scope| {
        let other = scope.spawn(|| {
            erpc::pin_to_core(core)?;
            loop {
                match counter.load(Acquire) {
                    DONE => return Result::Ok(()),
                    value if value % 2 == 1 => counter.store(value + 1, Release),
                    _ => {}
                }
            }
        });
        // The new thread starts on this thread's core, and needs it in order to move.
        thread::sleep(Duration::from_micros(200));
        let mut value = 0;
        let nanos = time(Duration::from_millis(2), BATCH, || {
            let mut watchdog = Watchdog::default();
            for _ in 0..BATCH {
                counter.store(value + 1, Release);
                value += 2;
                while counter.load(Acquire) != value {
                    watchdog.tick()?;
                }
            }
            Ok(())
        });
        counter.store(DONE, Release);
        other.join().map_err(|_| "the echo thread panicked")??;
        nanos
    })
}
