//! The DPDK transport for eRPC: UDP over IPv4 on any DPDK device, without the kernel.
//!
//! The `libdpdk` feature links the system's DPDK, 22.11 or later. Without it this crate is empty.
//!
//! ```
//! # #[cfg(feature = "libdpdk")] {
//! use erpc_net_dpdk::{DpdkConfig, Dpdk};
//!
//! // A shared-memory link, which needs no NIC, root or hugepages.
//! let (server, client) = DpdkConfig::memif_pair();
//! let server = Dpdk::open(&server).unwrap();
//! let client = Dpdk::open(&client).unwrap();
//! assert_ne!(server.local_addr(), client.local_addr());
//! # }
//! ```
#![cfg(feature = "libdpdk")]

#[cfg(feature = "baseline")]
pub mod baseline;
mod config;
mod device;
mod eal;
mod error;
mod ffi;
mod memif;
mod neighbours;
mod port;
mod probe;
mod queue;
mod receiver;
mod routes;
mod sender;
mod transport;
mod views;

pub use config::{Checksum, DpdkConfig, Steering};
pub use device::leaked_mbufs;
pub use error::DpdkError;
pub use probe::{Nic, Probe, probe, version};
pub use transport::Dpdk;
