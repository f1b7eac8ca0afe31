//! Shared memory that has no name, and that a peer cannot take away.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;

use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::mm::{self, MapFlags, ProtFlags};

/// A mapping that another process may write at any time. So it is only ever accessed through
/// atomics and raw copies, never through a reference to plain bytes.
pub(super) struct Shared {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a mapping belongs to the process, not to a thread, and this value alone owns it.
unsafe impl Send for Shared {}

/// A zeroed memory file whose size may yet be sealed. The kernel frees it with its last user.
pub(super) fn unsealed_file(name: &CStr, len: usize) -> io::Result<File> {
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    let file = File::from(fs::memfd_create(name, flags)?);
    file.set_len(len as u64)?;
    Ok(file)
}

/// A zeroed memory file whose size can never change.
pub(super) fn sealed_file(name: &CStr, len: usize) -> io::Result<File> {
    let file = unsealed_file(name, len)?;
    fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

impl Shared {
    /// Maps all of a file that may have come from a peer, if its length `fits`.
    pub fn map(file: &File, fits: impl Fn(usize) -> bool) -> io::Result<Self> {
        let sealed = fs::fcntl_get_seals(file)?.contains(SealFlags::SHRINK);
        let on_tmpfs = fs::fstatfs(file)?.f_type as u64 == libc::TMPFS_MAGIC as u64;
        // The length is read after the seals, so that the file cannot shrink in between.
        let len = usize::try_from(file.metadata()?.len()).unwrap_or(0);
        // Shrinking the file would make our next access a SIGBUS. So might a hole punched in a
        // file of hugepages, which no seal that allows writing prevents.
        if !sealed || !on_tmpfs || !fits(len) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks an unused address, so no existing memory changes.
        let start = unsafe { mm::mmap(ptr::null_mut(), len, access, MapFlags::SHARED, file, 0) }?;
        let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self { start, len })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The address of the byte at `offset`.
    #[inline]
    pub fn at(&self, offset: usize) -> *mut u8 {
        self.start.as_ptr().wrapping_add(offset)
    }

    /// The word at `offset`.
    ///
    /// # Safety
    ///
    /// `offset` is a multiple of 8, and the word lies inside the mapping.
    #[inline]
    pub unsafe fn word(&self, offset: usize) -> &AtomicU64 {
        debug_assert!(offset.is_multiple_of(8) && offset + 8 <= self.len);
        // SAFETY: it is aligned and stays mapped, and an atomic may change under a reference.
        unsafe { AtomicU64::from_ptr(self.at(offset).cast()) }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // SAFETY: this is exactly the range that `map` mapped, and no borrow of it outlives us.
        let _ = unsafe { mm::munmap(self.start.as_ptr().cast(), self.len) };
    }
}
