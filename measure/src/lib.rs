//! What a benchmark needs from a [`Transport`](erpc_net_core::transport::Transport) itself, behind
//! safe interfaces. `erpc bench` uses [`Lossy`] for `--loss`, and [`RawLink`] for `--baseline`.

mod lossy;
mod raw_link;

pub use lossy::Lossy;
pub use raw_link::{Burst, RawLink};
