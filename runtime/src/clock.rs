//! The CPU's time-stamp counter as a clock.

use std::sync::OnceLock;
use std::time::{Duration, Instant as OsInstant};

use erpc_net_core::{Clock, Instant};

/// Fractional bits in [`TscClock::scale`].
const SHIFT: u32 = 32;

/// A monotonic clock that reads the CPU's counter: the TSC on x86-64, `CNTVCT_EL0` on AArch64.
///
/// Every `TscClock` in a process has the same origin, so readings from different threads can be
/// compared. Where the counter does not tick steadily, it reads the operating system's clock.
#[derive(Clone, Copy, Debug)]
pub struct TscClock {
    /// The counter at time zero.
    origin: u64,
    /// Nanoseconds per tick, in fixed point. Zero where the counter is not used.
    scale: u64,
}

impl TscClock {
    const OS: Self = Self {
        origin: 0,
        scale: 0,
    };

    /// The process's clock. The first call sleeps for 1 to 3 ms to measure the counter's rate.
    pub fn new() -> Self {
        static CLOCK: OnceLock<TscClock> = OnceLock::new();
        *CLOCK.get_or_init(|| {
            let calibrated = counter::is_steady().then(Self::calibrate);
            calibrated.flatten().unwrap_or(Self::OS)
        })
    }

    /// The counter's ticks per second, or `None` if this clock reads the operating system's.
    pub fn frequency(&self) -> Option<u64> {
        (1_000_000_000u64 << SHIFT).checked_div(self.scale)
    }

    /// Measures the counter against the OS clock, for longer if the samples are imprecise.
    fn calibrate() -> Option<Self> {
        let first = Sample::most_precise();
        let mut clock = None;
        for _ in 0..3 {
            std::thread::sleep(Duration::from_millis(1));
            let last = Sample::most_precise();
            let ticks = last.ticks.checked_sub(first.ticks)?;
            let one_part_in = ticks / first.error.saturating_add(last.error).max(1);
            if one_part_in >= 100 {
                let nanos = (last.time - first.time).as_nanos();
                clock = Some(Self {
                    origin: first.ticks,
                    scale: ((nanos << SHIFT) / u128::from(ticks)).try_into().ok()?,
                });
            }
            if one_part_in >= 10_000 {
                break;
            }
        }
        clock
    }
}

impl Default for TscClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for TscClock {
    #[inline]
    fn now(&self) -> Instant {
        if self.scale == 0 {
            return os_now();
        }
        // Another core's counter may be a few ticks behind the one that set the origin.
        let ticks = counter::read().saturating_sub(self.origin);
        Instant::from_nanos(((u128::from(ticks) * u128::from(self.scale)) >> SHIFT) as u64)
    }
}

#[cold]
fn os_now() -> Instant {
    static ORIGIN: OnceLock<OsInstant> = OnceLock::new();
    Instant::default() + ORIGIN.get_or_init(OsInstant::now).elapsed()
}

/// The counter and the OS clock at one moment.
struct Sample {
    ticks: u64,
    time: OsInstant,
    /// How far `ticks` may be from the moment of `time`.
    error: u64,
}

impl Sample {
    /// The best of several tries, since preemption or a cold cache may stretch any one of them.
    fn most_precise() -> Self {
        (0..32).fold(Self::take(), |best, _| {
            std::cmp::min_by_key(best, Self::take(), |sample| sample.error)
        })
    }

    fn take() -> Self {
        let before = counter::read_in_order();
        let time = OsInstant::now();
        let error = counter::read_in_order().wrapping_sub(before) / 2;
        let ticks = before.wrapping_add(error);
        Self { ticks, time, error }
    }
}

#[cfg(target_arch = "x86_64")]
mod counter {
    pub fn is_steady() -> bool {
        let power = x86::cpuid::CpuId::new().get_advanced_power_mgmt_info();
        // The kernel stops listing the TSC once it has seen it drift, or differ between sockets.
        let sources = "/sys/devices/system/clocksource/clocksource0/available_clocksource";
        let unlisted = std::fs::read_to_string(sources)
            .is_ok_and(|names| !names.split_whitespace().any(|name| name == "tsc"));
        power.is_some_and(|info| info.has_invariant_tsc()) && !unlisted
    }

    #[inline]
    pub fn read() -> u64 {
        // SAFETY: every x86-64 CPU has the instruction, and it touches no memory.
        unsafe { x86::time::rdtsc() }
    }

    pub fn read_in_order() -> u64 {
        x86::fence::lfence();
        read()
    }
}

#[cfg(target_arch = "aarch64")]
mod counter {
    use std::arch::asm;

    /// The architecture requires a fixed rate, and one count for all cores.
    pub fn is_steady() -> bool {
        true
    }

    #[inline]
    pub fn read() -> u64 {
        let ticks;
        // SAFETY: Linux lets user code read the virtual counter, which touches no memory.
        unsafe { asm!("mrs {}, cntvct_el0", out(reg) ticks, options(nomem, nostack)) };
        ticks
    }

    pub fn read_in_order() -> u64 {
        // SAFETY: the barrier only waits for earlier instructions.
        unsafe { asm!("isb", options(nostack)) };
        read()
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
mod counter {
    pub use self::read as read_in_order;

    pub fn is_steady() -> bool {
        false
    }

    pub fn read() -> u64 {
        0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_sources_keep_pace_with_the_os_clock() {
        for clock in [TscClock::new(), TscClock::OS] {
            // Preemption widens the bracket, but cannot put a right answer outside it.
            let outer = OsInstant::now();
            let start = clock.now();
            let inner = OsInstant::now();
            std::thread::sleep(Duration::from_millis(20));
            let least = inner.elapsed().mul_f64(0.99);
            let measured = clock.now() - start;
            let most = outer.elapsed().mul_f64(1.01);
            assert!((least..=most).contains(&measured), "{measured:?}");
        }
    }

    #[test]
    fn threads_share_one_origin() {
        let before = TscClock::new().now();
        let between = std::thread::spawn(|| TscClock::new().now()).join().unwrap();
        assert!(before <= between && between <= TscClock::new().now());
    }
}
