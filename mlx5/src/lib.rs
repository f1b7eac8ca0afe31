//! A hand-written mlx5 driver and a verbs transport for eRPC.
//!
//! | Feature | Needs | Adds |
//! |---|---|---|
//! | none | nothing, not even `std` | [`datapath`]: the send and receive queues |
//! | `mlx5` | libibverbs, libmlx5 | `Mlx5`: the datapath on a card, as a transport |
//! | `verbs` | libibverbs | `verbs`: datagrams on InfiniBand and RoCE |
//!
//! The driver has run on a strict model of the card, and not yet on a real one.
#![cfg_attr(not(any(feature = "mlx5", feature = "verbs")), no_std)]

#[cfg(feature = "mlx5")]
mod card;
pub mod datapath;
#[cfg(any(feature = "mlx5", feature = "verbs"))]
mod regions;
#[cfg(feature = "verbs")]
pub mod verbs;

#[cfg(feature = "mlx5")]
pub use card::{Check, Mlx5, Mlx5Config, Mlx5Error, Mlx5Port, Mlx5Probe, Mlx5SelfTest, Outcome};
