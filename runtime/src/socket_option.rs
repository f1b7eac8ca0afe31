//! The socket options that `socket2` and `rustix` lack.

use std::ffi::c_int;
use std::io;
use std::os::fd::AsRawFd;

pub(crate) fn set(
    socket: &impl AsRawFd,
    level: c_int,
    name: c_int,
    value: c_int,
) -> io::Result<()> {
    let (value, len) = ((&raw const value).cast(), size_of::<c_int>() as _);
    // SAFETY: the kernel reads the one integer that it is given.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Reads an option that is made of `N` 32-bit words.
pub(crate) fn get<const N: usize>(
    socket: &impl AsRawFd,
    level: c_int,
    name: c_int,
) -> io::Result<[u32; N]> {
    let mut words = [0; N];
    let (start, mut len) = (words.as_mut_ptr().cast(), size_of_val(&words) as _);
    // SAFETY: the kernel writes at most `len` bytes, and any bits are valid integers.
    match unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, start, &mut len) } {
        0 => Ok(words),
        _ => Err(io::Error::last_os_error()),
    }
}
