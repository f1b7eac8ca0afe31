//! Size classes over the caller's regions, within a budget.
//!
//! The endpoint's thread allocates and frees without atomics. A buffer that is simply dropped, on
//! any thread, goes onto a lock-free stack that the pool empties when it runs short.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;
use core::ptr::NonNull;

use super::home::Home;
use super::msgbuf::{MsgBuf, Tag};
use super::region::{CLASSES, Region, capacity, class_of, least_size};
use super::source::MemorySource;
use crate::error::Error;
use crate::transport::{MemoryKey, Transport};
use crate::wire::terms::MAX_MESSAGE;

const MIN_REGION: usize = 16 << 10;
/// Regions double in size up to a hugepage.
const MAX_REGION: usize = 2 << 20;
/// Classes up to this one keep one region for good, so that a rare small call finds it ready.
const LAST_KEPT_CLASS: usize = class_of(4096);
const NO_REGION: usize = usize::MAX;

struct Class {
    /// The region that allocations come from. They stay there while they can, so that the others
    /// can empty.
    current: usize,
    /// The other regions that have a free block.
    others: Vec<usize>,
    /// Bytes in all of its regions.
    reserved: usize,
}

/// An endpoint's message memory.
pub(crate) struct Pool {
    home: *const Home,
    classes: [Class; CLASSES],
    regions: Vec<Region>,
    /// Regions that the transport has not been offered yet.
    unregistered: Vec<usize>,
    /// Unused regions that the transport must let go of before they drop.
    retired: Vec<Region>,
    needs_sync: bool,
    any_registered: bool,
    clears: bool,
    ran_out: bool,
    source: Box<dyn MemorySource>,
    budget: usize,
    /// Bytes in regions, and in the buffers from elsewhere that have been adopted.
    reserved: usize,
}

impl Pool {
    /// With `clears`, every buffer is handed out as zeros.
    pub(crate) fn new(source: Box<dyn MemorySource>, budget: usize, clears: bool) -> Self {
        Self {
            home: Home::leak(),
            classes: core::array::from_fn(|_| Class {
                current: NO_REGION,
                others: Vec::new(),
                reserved: 0,
            }),
            regions: Vec::new(),
            unregistered: Vec::new(),
            retired: Vec::new(),
            needs_sync: false,
            any_registered: false,
            clears,
            ran_out: false,
            source,
            budget,
            reserved: 0,
        }
    }

    /// A buffer of `len` bytes.
    #[inline]
    pub(crate) fn alloc(&mut self, len: usize) -> Result<MsgBuf, Error> {
        self.alloc_leaving(len, 0)
    }

    /// An [`alloc`](Self::alloc) that takes no new region from the last `spare` bytes of the budget.
    #[inline]
    pub(crate) fn alloc_leaving(&mut self, len: usize, spare: usize) -> Result<MsgBuf, Error> {
        if len > MAX_MESSAGE {
            return Err(Error::TooLarge { limit: MAX_MESSAGE });
        }
        let class = class_of(len);
        let block = match self.pop(class) {
            Some(block) => block,
            None => self.refill(class, spare).ok_or(Error::OutOfMemory)?,
        };
        // SAFETY: the block has a valid tag and its class's capacity, and is nobody else's. Its
        // region was initialised as a slice.
        let mut buffer = unsafe { MsgBuf::from_block(block, len, capacity(class)) };
        if self.clears {
            buffer.clear_all();
        }
        Ok(buffer)
    }

    /// Takes a buffer back, without the atomic operation that dropping it costs.
    #[inline]
    pub(crate) fn free(&mut self, buffer: MsgBuf) {
        if buffer.tag().home == self.home {
            let block = buffer.block();
            mem::forget(buffer);
            // SAFETY: the block is from this pool, and its only owner has just been forgotten.
            unsafe { self.push(block) };
        }
    }

    /// Counts a buffer from the heap or another pool against the budget, if there is room for it.
    /// It must leave through [`free_adopted`](Self::free_adopted).
    #[inline]
    pub(crate) fn adopt(&mut self, buffer: &MsgBuf) -> bool {
        if buffer.tag().home == self.home {
            return true;
        }
        let fits = self.make_room(buffer.capacity());
        self.reserved += if fits { buffer.capacity() } else { 0 };
        fits
    }

    /// Frees a buffer that was allocated here or adopted.
    #[inline]
    pub(crate) fn free_adopted(&mut self, buffer: MsgBuf) {
        if buffer.tag().home != self.home {
            self.reserved -= buffer.capacity();
        }
        self.free(buffer);
    }

    /// The key under which the transport can read `buffer`.
    #[inline]
    pub(crate) fn key(&self, buffer: &MsgBuf) -> Option<MemoryKey> {
        self.key_of(|| buffer.tag())
    }

    #[inline]
    pub(super) fn key_of(&self, tag: impl FnOnce() -> Tag) -> Option<MemoryKey> {
        let tag = self
            .any_registered
            .then(tag)
            .filter(|tag| tag.home == self.home)?;
        self.regions[tag.region as usize].key
    }

    /// What would be left of the budget if a buffer of `len` bytes were all that it held.
    pub(crate) fn spare_beside(&self, len: usize) -> Option<usize> {
        self.budget.checked_sub(least_size(class_of(len)))
    }

    /// The part of the budget that is free, or in regions that could be given up.
    pub(crate) fn room(&self) -> usize {
        let unused = self.regions.iter().filter(|region| region.is_unused());
        self.budget - self.reserved + unused.map(|region| region.bytes.len()).sum::<usize>()
    }

    /// Whether over a quarter of the budget is taken.
    pub(crate) fn is_filling(&self) -> bool {
        self.reserved > self.budget / 4
    }

    pub(crate) fn budget(&self) -> usize {
        self.budget
    }

    /// Whether an allocation has failed since this was last asked.
    pub(crate) fn take_ran_out(&mut self) -> bool {
        mem::take(&mut self.ran_out)
    }

    #[inline]
    fn pop(&mut self, class: usize) -> Option<NonNull<u8>> {
        self.regions.get_mut(self.classes[class].current)?.pop()
    }

    /// # Safety
    ///
    /// `block` was handed out by this pool, and nothing else uses it.
    #[inline]
    unsafe fn push(&mut self, block: NonNull<u8>) {
        // SAFETY: every block starts with its tag.
        let tag: Tag = unsafe { block.cast().read() };
        let region = &mut self.regions[tag.region as usize];
        // SAFETY: the tag names the region that the block came from.
        unsafe { region.push(block) };
        if !region.listed {
            region.listed = true;
            self.classes[region.class].others.push(tag.region as usize);
        }
    }

    /// Moves the buffers that have been dropped to the free lists.
    fn collect(&mut self) {
        // SAFETY: the home lives at least as long as the pool.
        for block in unsafe { &*self.home }.take_returned() {
            // SAFETY: only this pool's blocks go to its home, and their owners have gone.
            unsafe { self.push(block) };
        }
    }

    /// Finds a block when the current region of `class` has none on its free list.
    #[inline(never)]
    fn refill(&mut self, class: usize, spare: usize) -> Option<NonNull<u8>> {
        self.collect();
        loop {
            let current = self.classes[class].current;
            let tag = Tag {
                home: self.home,
                region: current as u32,
            };
            if let Some(region) = self.regions.get_mut(current) {
                if let Some(block) = region.pop().or_else(|| region.cut(tag)) {
                    return Some(block);
                }
                region.listed = false;
                self.classes[class].current = NO_REGION;
            }
            let next = self.classes[class].others.pop();
            self.classes[class].current = next.or_else(|| self.grow(class, spare))?;
        }
    }

    /// Adds a region to `class`, and returns its index.
    #[cold]
    fn grow(&mut self, class: usize, spare: usize) -> Option<usize> {
        let least = least_size(class);
        if !self.make_room(least + spare) {
            return None;
        }
        let region = self.new_region(class, spare).or_else(|| {
            // The system is short, and what we give back may be enough.
            self.retire_until(|_| false);
            self.new_region(class, spare)
        });
        self.ran_out |= region.is_none();
        let region = region?;
        self.reserved += region.bytes.len();
        self.classes[class].reserved += region.bytes.len();
        let index = self
            .regions
            .iter()
            .position(Region::is_vacant)
            .unwrap_or_else(|| {
                self.regions.push(Region::vacant());
                self.regions.len() - 1
            });
        self.regions[index] = region;
        // So that freeing a buffer never allocates.
        self.classes[class].others.reserve(self.regions.len());
        self.unregistered.push(index);
        self.needs_sync = true;
        Some(index)
    }

    fn new_region(&mut self, class: usize, spare: usize) -> Option<Region> {
        let (least, room) = (least_size(class), self.budget - self.reserved - spare);
        let doubled = self.classes[class].reserved.clamp(MIN_REGION, MAX_REGION);
        let memory = self.source.region(doubled.min(room / 4).max(least), room)?;
        Some(Region::new(memory, class))
            .filter(|region| (least..=room).contains(&region.bytes.len()))
    }

    /// Gives up unused regions until `bytes` of the budget are free, and says whether they are.
    fn make_room(&mut self, bytes: usize) -> bool {
        let has_room = |pool: &Self| bytes <= pool.budget - pool.reserved;
        if !has_room(self) {
            self.collect();
            self.retire_until(has_room);
            self.ran_out |= !has_room(self);
        }
        has_room(self)
    }

    fn retire_until(&mut self, is_enough: impl Fn(&Self) -> bool) {
        for index in 0..self.regions.len() {
            if self.regions[index].is_unused() && !is_enough(self) {
                self.retire(index);
            }
        }
    }

    /// Gives up an unused region. One that the transport has registered leaves the budget now, and
    /// is dropped by the next [`sync`](Self::sync).
    fn retire(&mut self, index: usize) {
        let region = mem::replace(&mut self.regions[index], Region::vacant());
        let class = &mut self.classes[region.class];
        class.reserved -= region.bytes.len();
        class.others.retain(|&other| other != index);
        if class.current == index {
            class.current = NO_REGION;
        }
        self.reserved -= region.bytes.len();
        self.unregistered.retain(|&other| other != index);
        if region.key.is_some() {
            self.retired.push(region);
            self.needs_sync = true;
        }
    }

    fn may_return(&self, index: usize) -> bool {
        let region = &self.regions[index];
        let is_kept =
            region.class <= LAST_KEPT_CLASS && self.classes[region.class].current == index;
        !region.is_vacant() && !is_kept
    }

    /// Notes which regions are unused. Says whether any is left that could ever go back.
    pub(crate) fn sweep(&mut self) -> bool {
        self.collect();
        for region in self.regions.iter_mut().filter(|region| region.is_unused()) {
            region.idle_sweeps = region.idle_sweeps.saturating_add(1);
        }
        (0..self.regions.len()).any(|index| self.may_return(index))
    }

    /// Gives back one region that lay unused between the last two sweeps, if there is one.
    pub(crate) fn return_idle_region(&mut self) -> bool {
        let is_idle = |region: &Region| region.is_unused() && region.idle_sweeps >= 2;
        let idle = (0..self.regions.len())
            .find(|&index| is_idle(&self.regions[index]) && self.may_return(index));
        idle.map(|index| self.retire(index)).is_some()
    }

    /// Whether [`sync`](Self::sync) has work to do.
    #[inline]
    pub(crate) fn needs_sync(&self) -> bool {
        self.needs_sync
    }

    /// Tells the transport of the regions that came and went.
    ///
    /// # Safety
    ///
    /// It is always the same transport, and it is dropped before the pool.
    #[cold]
    pub(crate) unsafe fn sync(&mut self, transport: &mut impl Transport) {
        if !self.retired.is_empty() {
            transport.flush();
        }
        while let Some(key) = self.retired.last().and_then(|region| region.key) {
            transport.deregister(key);
            self.retired.pop();
        }
        while let Some(index) = self.unregistered.pop() {
            let region = &mut self.regions[index];
            // SAFETY: a region with a key drops only above, or after the pool does.
            region.key = unsafe { transport.register(region.bytes.cast(), region.bytes.len()) };
            self.any_registered |= region.key.is_some();
        }
        self.needs_sync = false;
    }

    /// Buffers in use, and bytes held.
    pub(crate) fn usage(&mut self) -> (usize, usize) {
        self.collect();
        (self.live(), self.reserved)
    }

    fn live(&self) -> usize {
        self.regions.iter().map(|region| region.live).sum()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let live = self.live();
        // SAFETY: the home is this pool's, and this is its last use.
        unsafe { Home::close(self.home, mem::take(&mut self.regions), live) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::HeapMemory;

    fn pool(budget: usize) -> Pool {
        Pool::new(Box::new(HeapMemory), budget, false)
    }

    #[test]
    fn buffers_of_every_class_are_disjoint_and_aligned() {
        let mut pool = pool(64 << 20);
        let sizes = [0, 1, 32, 33, 968, 1024, 1025, 70_000, MAX_MESSAGE];
        let mut buffers: Vec<_> = [sizes, sizes]
            .concat()
            .iter()
            .map(|&n| pool.alloc(n).unwrap())
            .collect();
        for (i, buffer) in buffers.iter_mut().enumerate() {
            buffer.fill(i as u8);
            assert_eq!(buffer.block().addr().get() % 64, 0);
        }
        for (i, buffer) in buffers.iter().enumerate() {
            assert!(buffer.iter().all(|&byte| byte == i as u8));
        }
        assert_eq!(
            pool.alloc(MAX_MESSAGE + 1).unwrap_err(),
            Error::TooLarge { limit: MAX_MESSAGE }
        );
    }

    #[test]
    fn memory_that_one_class_gave_back_serves_another() {
        let mut pool = pool(1 << 20);
        for size in [100, 100_000, 3000, 500_000] {
            let held: Vec<_> = core::iter::from_fn(|| pool.alloc(size).ok()).collect();
            assert!(held.len() * held[0].capacity() >= 1 << 19, "{size}");
            assert!(pool.usage().1 <= 1 << 20);
        }
        assert_eq!(pool.usage().0, 0);
    }

    #[test]
    fn buffers_outlive_their_pool_on_other_threads() {
        let mut pool = pool(1 << 20);
        let buffers: Vec<_> = (0..1000).map(|_| pool.alloc(64).unwrap()).collect();
        let mut last = pool.alloc(3).unwrap();
        let thread = std::thread::spawn(move || drop(buffers));
        drop(pool);
        thread.join().unwrap();
        last.copy_from_slice(b"abc");
        assert_eq!(&last[..], b"abc");
    }
}
