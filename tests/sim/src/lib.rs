//! A deterministic simulator. Each host runs the production [`Endpoint`](erpc_net_core::Endpoint) and
//! [`Manager`](erpc_net_core::Manager) on a virtual clock, and a seed replays a run exactly.
//!
//! ```
//! use std::{cell::Cell, rc::Rc, time::Duration};
//! use erpc_net_sim::{HostConfig, Topology, World};
//!
//! let mut world = World::new(Topology::small(), 7);
//! let server = world.add_host(HostConfig::default());
//! let client = world.add_host(HostConfig::default());
//! world.endpoint(server).register(1, |request, reply| reply.send(&request))?;
//! let session = world.connect(client, server)?;
//!
//! let echoed = Rc::new(Cell::new(false));
//! let result = echoed.clone();
//! let request = world.endpoint(client).alloc_copy(b"ping")?;
//! world.endpoint(client).call(session, 1, request, move |_, _, response| {
//!     result.set(response.is_ok_and(|response| *response == *b"ping"));
//! })?;
//! assert!(world.run_until(Duration::from_secs(1), |_| echoed.get()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cpu;
mod datagram;
mod events;
pub mod experiment;
mod host;
mod network;
mod nic;
mod panics;
mod queues;
mod rng;
mod topology;
mod world;

pub use cpu::{Cpu, Noise, Stalls};
pub use datagram::{Datagram, Fate, Plane};
pub use host::{HostConfig, HostId, Pause};
pub use network::NetworkStats;
pub use nic::SimTransport;
pub use panics::{planted_panic, survive};
pub use rng::Rng;
pub use topology::{Ecn, Link, Topology};
pub use world::World;

fn nanos(duration: std::time::Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}
