//! Putting a thread to sleep on a descriptor, and waking it from another.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Wake;
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};

/// Locks a mutex and ignores poisoning. Use it only for data that a panic cannot leave invalid.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Wakes one thread. Ringing costs a system call only while that thread is asleep.
#[derive(Debug)]
pub(crate) struct Alarm {
    event: File,
    asleep: AtomicBool,
    rung: AtomicBool,
}

impl Alarm {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            event: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?.into(),
            asleep: AtomicBool::new(false),
            rung: AtomicBool::new(false),
        })
    }

    pub(crate) fn ring(&self) {
        self.rung.swap(true, Ordering::SeqCst);
        if self.asleep.swap(false, Ordering::SeqCst) {
            // It fails only if the counter is full, and then the sleeper wakes anyway.
            let _ = (&self.event).write(&1u64.to_ne_bytes());
        }
    }

    /// Whether it has been rung since this was last asked.
    #[inline]
    pub(crate) fn take(&self) -> bool {
        self.rung.load(Ordering::Relaxed) && self.rung.swap(false, Ordering::SeqCst)
    }

    /// Becomes readable if the alarm is rung between `begin_sleep` and `end_sleep`.
    pub(crate) fn fd(&self) -> RawFd {
        self.event.as_raw_fd()
    }

    /// Marks the thread as asleep. Returns false if the alarm has been rung already, in which
    /// case the thread must not block.
    pub(crate) fn begin_sleep(&self) -> bool {
        self.asleep.store(true, Ordering::SeqCst);
        !self.rung.load(Ordering::SeqCst)
    }

    /// Marks the thread as awake, and resets the eventfd if it may have been written.
    pub(crate) fn end_sleep(&self, may_be_readable: bool) {
        self.asleep.store(false, Ordering::SeqCst);
        if may_be_readable {
            let _ = (&self.event).read(&mut [0; 8]);
        }
    }

    /// Sleeps until rung, until `fd` is readable, or for `timeout`.
    pub(crate) fn sleep(&self, fd: RawFd, timeout: Duration) {
        let mut fds = self.watch(fd);
        if self.begin_sleep() {
            wait(&mut fds, timeout);
        }
        self.end_sleep(fds[0].revents != 0);
    }

    /// Like [`sleep`](Self::sleep), but any one of several alarms and descriptors ends it.
    pub(crate) fn sleep_together(sleepers: &[(&Self, RawFd)], timeout: Duration) {
        let mut fds: Vec<_> = sleepers
            .iter()
            .map(|(alarm, fd)| alarm.watch(*fd))
            .collect();
        if sleepers.iter().all(|(alarm, _)| alarm.begin_sleep()) {
            wait(fds.as_flattened_mut(), timeout);
        }
        for ((alarm, _), [own, _]) in sleepers.iter().zip(fds) {
            alarm.end_sleep(own.revents != 0);
        }
    }

    fn watch(&self, fd: RawFd) -> [libc::pollfd; 2] {
        [self.fd(), fd].map(|fd| libc::pollfd {
            fd,
            events: libc::POLLIN,
            revents: 0,
        })
    }
}

fn wait(fds: &mut [libc::pollfd], timeout: Duration) {
    let timeout = libc::timespec {
        tv_sec: timeout.as_secs().min(3600) as _,
        tv_nsec: timeout.subsec_nanos().into(),
    };
    // SAFETY: both pointers are to live values, and the count is the slice's.
    unsafe { libc::ppoll(fds.as_mut_ptr(), fds.len() as _, &timeout, ptr::null()) };
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.ring();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.ring();
    }
}

/// The sending end of a thread's queue, which wakes the thread.
pub(crate) struct Postbox<T> {
    pub(crate) sender: crossbeam_channel::Sender<T>,
    pub(crate) alarm: Arc<Alarm>,
}

impl<T> Postbox<T> {
    /// Never waits. The item comes back if the queue is full or its thread has gone.
    pub(crate) fn post(&self, item: T) -> Result<(), crossbeam_channel::TrySendError<T>> {
        self.sender.try_send(item).inspect(|()| self.alarm.ring())
    }
}

impl<T> Clone for Postbox<T> {
    fn clone(&self) -> Self {
        Self {
            sender: self.sender.clone(),
            alarm: self.alarm.clone(),
        }
    }
}

impl<T> std::fmt::Debug for Postbox<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Postbox({} waiting)", self.sender.len())
    }
}
