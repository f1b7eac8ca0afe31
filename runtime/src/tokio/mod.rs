//! Calling and serving from a tokio program.
//!
//! An endpoint is not `Send`, so it stays on one thread: either one of tokio's, with [`drive`], or
//! its own, with [`spawn`]. Either way its async handlers can use all of tokio, and any task calls
//! through a [`Client`]. The runtime needs its I/O and time drivers (`enable_all`).

mod call;
mod client;
mod driver;
mod relay;

pub use call::Call;
pub use client::Client;
pub use driver::{RpcThread, drive, spawn};
