//! Which cores a thread runs on.

use std::ffi::c_ulong;
use std::io;

/// The most cores that Linux can be built for. The sets of `libc` and `rustix` stop at 1024, and
/// the kernel refuses to fill one that is too small for the machine.
const MAX_CORES: usize = 8192;
const WORD_BITS: usize = c_ulong::BITS as usize;

type Mask = [c_ulong; MAX_CORES / WORD_BITS];

/// The cores that the calling thread may run on, in ascending order.
///
/// A pinned thread sees only its own core, as do the threads and processes that it starts, so
/// ask before pinning.
///
/// # Errors
///
/// The system refuses to say.
pub fn allowed_cores() -> io::Result<Vec<usize>> {
    let mut mask: Mask = [0; _];
    // SAFETY: the kernel writes no more than the size that it is given.
    if unsafe { libc::sched_getaffinity(0, size_of::<Mask>(), mask.as_mut_ptr().cast()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let allowed = |core: &usize| mask[core / WORD_BITS] >> (core % WORD_BITS) & 1 != 0;
    Ok((0..MAX_CORES).filter(allowed).collect())
}

/// Keeps the calling thread on one core, numbered as in [`allowed_cores`].
///
/// # Errors
///
/// The core does not exist, or is outside the process's cpuset.
pub fn pin_to_core(core: usize) -> io::Result<()> {
    let Err(cause) = restrict_to(&[core]) else {
        return Ok(());
    };
    let allowed = allowed_cores()?;
    let message = format!("cannot pin to core {core} ({cause}); this thread runs on {allowed:?}");
    Err(io::Error::new(cause.kind(), message))
}

/// Lets the calling thread run on `cores` and no others.
pub(crate) fn restrict_to(cores: &[usize]) -> io::Result<()> {
    let mut mask: Mask = [0; _];
    // A core out of range is left out. If that leaves the mask empty, the kernel refuses it.
    for core in cores.iter().filter(|&&core| core < MAX_CORES) {
        mask[core / WORD_BITS] |= 1 << (core % WORD_BITS);
    }
    // SAFETY: the kernel reads no more than the size that it is given.
    match unsafe { libc::sched_setaffinity(0, size_of::<Mask>(), mask.as_ptr().cast()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pinning_narrows_only_the_calling_thread() {
        let all = allowed_cores().unwrap();
        let last = *all.last().unwrap();
        let pinned = std::thread::spawn(move || pin_to_core(last).and_then(|()| allowed_cores()));
        assert_eq!(pinned.join().unwrap().unwrap(), [last]);
        assert_eq!(allowed_cores().unwrap(), all);
    }

    #[test]
    fn a_missing_core_is_refused_by_number() {
        for core in [MAX_CORES - 1, usize::MAX] {
            let message = pin_to_core(core).unwrap_err().to_string();
            assert!(message.contains(&format!("core {core}")), "{message}");
        }
    }
}
