//! The std runtime for eRPC: management thread, workers, UDP and shared memory.

mod affinity;
mod builder;
mod call;
mod clock;
mod handle;
mod management;
mod memory;
#[cfg(feature = "metrics")]
mod metrics;
mod nexus;
mod rpc;
mod shm;
mod socket_option;
pub mod task;
#[cfg(feature = "tokio")]
pub mod tokio;
#[cfg(test)]
mod transport_harness;
mod udp;
mod wake;
mod workers;

pub use affinity::{allowed_cores, pin_to_core};
pub use builder::RpcBuilder;
pub use clock::TscClock;
pub use handle::Handle;
pub use nexus::{Nexus, NexusConfig};
pub use rpc::Rpc;
pub use shm::{Shm, ShmConfig};
pub use udp::{Udp, UdpConfig};
