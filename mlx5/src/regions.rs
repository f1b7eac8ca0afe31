//! The message memory that a device may read.

use std::collections::HashMap;
use std::ptr::NonNull;

use erpc_net_core::transport::MemoryKey;
use mlx5_sys::{MemoryRegion, ProtectionDomain};

/// The regions that an endpoint has registered, by their local keys.
#[derive(Debug, Default)]
pub struct Regions {
    by_key: HashMap<u32, MemoryRegion>,
    /// How many registrations the device has refused.
    pub failures: u64,
}

impl Regions {
    /// Registers a region, or returns the fault to report.
    ///
    /// # Safety
    ///
    /// The region stays mapped until it is deregistered, or `self` is dropped.
    pub unsafe fn register(
        &mut self,
        pd: &ProtectionDomain,
        start: NonNull<u8>,
        len: usize,
    ) -> Result<MemoryKey, String> {
        // SAFETY: our caller keeps the memory mapped for as long as we hold the registration.
        let region = unsafe { pd.register(start, len) }.map_err(|error| {
            self.failures += 1;
            format!("{len} bytes of messages will be copied, as {error}")
        })?;
        let key = region.lkey();
        self.by_key.insert(key, region);
        Ok(MemoryKey(key))
    }

    pub fn deregister(&mut self, key: MemoryKey) {
        self.by_key.remove(&key.0);
    }
}
