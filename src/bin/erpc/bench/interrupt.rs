//! Ctrl-C, which ends a benchmark early with the figures that it has.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::SIGINT;

/// The status that a shell gives to a command that SIGINT has ended.
pub const STATUS: i32 = 128 + SIGINT;

static FLAG: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Whether there has been a Ctrl-C. It is cheap enough to ask before every poll.
#[derive(Clone, Copy)]
pub struct Flag(&'static AtomicBool);

impl Flag {
    pub fn is_set(self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

pub fn flag() -> Flag {
    Flag(&FLAG)
}

/// From now on the first Ctrl-C only sets the flag, and a second ends the process at once.
pub fn catch() -> io::Result<()> {
    signal_hook::flag::register_conditional_shutdown(SIGINT, STATUS, FLAG.clone())?;
    signal_hook::flag::register(SIGINT, FLAG.clone()).map(drop)
}
