//! The [`Mlx5`] transport: the datapath on a card that rdma-core has set up.

mod config;
mod error;
mod next_hop;
mod port;
mod probe;
mod queues;
mod self_test;
mod transport;

pub use config::Mlx5Config;
pub use error::Mlx5Error;
pub use port::Mlx5Port;
pub use probe::Mlx5Probe;
pub use self_test::{Check, Mlx5SelfTest, Outcome};
pub use transport::Mlx5;
