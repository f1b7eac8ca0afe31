//! General-purpose datacenter RPCs at the speed of the hardware.
//!
//! ```
//! use erpc::{Nexus, Rpc};
//!
//! let nexus = Nexus::bind("127.0.0.1:0")?;
//! let mut rpc = Rpc::new(&nexus, 0)?;
//! rpc.register(1, |request, reply| reply.send(&request))?;
//!
//! let session = rpc.connect(nexus.local_addr(), 0)?;
//! assert_eq!(&rpc.call_and_wait(session, 1, "ping")?[..], b"ping");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | To | Start at |
//! |---|---|
//! | Serve, and run the event loop | [`Nexus`], [`Rpc`], [`Reply`] |
//! | Connect and call, with callbacks | [`Context`], which an `Rpc` derefs to |
//! | Await calls | [`task`], or `tokio` with that feature |
//! | Send values in place of bytes | [`typed`] |
//! | Call from other threads | [`Handle`] |
//! | Change limits and timeouts | [`Config`], [`congestion`] |
//! | Choose what carries the packets | [`RpcBuilder::transport`], [`TransportChoice`] |
//!
//! | Feature | Adds |
//! |---|---|
//! | `cli` (default) | The `erpc` command. A program that only uses the library can turn it off. |
//! | `dpdk`, `mlx5`, `verbs` | Those transports, which need DPDK or rdma-core. |
//! | `tokio` | A client and a server for tokio programs. |
//! | `postcard`, `prost` | Codecs for [`typed`]. |
//! | `metrics` | Counters, exported through the `metrics` crate. |
#![forbid(unsafe_code)]

mod choice;
#[cfg(doctest)]
mod manual;
pub mod typed;

pub use choice::TransportChoice;
pub use erpc_net_core::{
    CallError, CallId, Clock, CloseReason, Config, ConfigError, Context, DropReason, Drops, Error,
    Event, Extensions, Fault, Instant, MAX_MESSAGE, ManagerConfig, Message, MsgBuf, Optimizations,
    Payload, Peer, Refusal, Rejected, Reply, Responder, SessionId, SessionState, SessionStats,
    Stats, congestion, transport,
};
#[cfg(feature = "dpdk")]
pub use erpc_net_dpdk as dpdk;
#[cfg(feature = "mlx5")]
pub use erpc_net_mlx5 as mlx5;
#[cfg(feature = "verbs")]
pub use erpc_net_mlx5::verbs;
pub use erpc_net_runtime::*;
