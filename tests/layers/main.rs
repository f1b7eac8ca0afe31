//! The layers above callbacks: tasks, typed methods, tokio, and what an operator can see.

mod allocation;
mod calls;
mod events;
mod handlers;
mod handles;
#[cfg(feature = "metrics")]
mod metrics;
mod rig;
mod running;
mod tasks;
#[cfg(feature = "tokio")]
mod tokio;
mod typed;
mod workers;
