//! The eRPC protocol, with no I/O, clock or threads. It needs only `alloc`.
//!
//! Most programs use the `erpc-net` crate, which adds a runtime. Use this one to run eRPC on a
//! runtime of your own. You supply:
//!
//! - a [`Transport`](transport::Transport) for the data path, and a [`Clock`];
//! - an [`Endpoint`] per thread, which you [`poll`](Endpoint::poll);
//! - a [`Manager`] per management address, whose UDP datagrams you carry;
//! - a way for [`Command`]s to get from each endpoint to its manager, and [`Notice`]s back.
#![no_std]

extern crate alloc;
#[cfg(test)]
extern crate std;

// Each module imports only from those below it, which `tests/imports.rs` checks.
mod endpoint;

mod packet;

mod reply;

mod context;

mod client;
mod server;

mod shared;

mod tx;

mod session;

mod manager;
#[doc(hidden)]
pub mod overload;
mod platform;
mod timers;

mod config;
mod memory;

pub mod congestion;
mod error;
mod stats;
pub mod transport;

mod bitmap;
mod hint;
mod identity;
mod random;
mod setting;
mod time;

mod wire;

pub use client::CallId;
pub use config::{Config, Optimizations};
pub use context::Context;
pub use endpoint::Endpoint;
pub use error::{CallError, CloseReason, Error, Rejected};
pub use identity::{Peer, SessionId, SessionState};
pub use manager::{Command, Lookup, Manager, ManagerConfig, Notice, Output};
pub use memory::{HeapMemory, MemoryRegion, MemorySource, Message, MsgBuf, Payload};
pub use platform::Platform;
pub use reply::Reply;
pub use server::Responder;
pub use session::Event;
pub use setting::ConfigError;
pub use stats::{DropReason, Drops, SessionStats, Stats};
pub use time::{Clock, Instant};
pub use wire::fault::Fault;
pub use wire::refusal::Refusal;
pub use wire::terms::{Extensions, MAX_MESSAGE};
