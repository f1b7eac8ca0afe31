//! The mlx5 send and receive queues, driven through their memory alone.
//!
//! This module needs neither `std` nor a C library, reads no clock, and allocates only to read a
//! setting from text. Whoever uses it creates the queues, through verbs or otherwise, and hands
//! over their addresses:
//!
//! 1. [`Tuning::plan`] checks the settings against the card's [`Capabilities`]. The [`Plan`] says
//!    how large each queue and buffer must be.
//! 2. [`TxQueue::new`] and [`RxQueue::new`] take the queues' memory and a [`Bus`].
//! 3. Each poll calls [`RxQueue::receive`], [`TxQueue::transmit`] and [`RxQueue::release`].
//! 4. A queue that reports a [`Fault`] touches its rings no more, until it is restarted on new ones.
//!
//! A *WQE* is a work queue entry, a *CQE* a completion queue entry, a *block* 64 bytes of the send
//! ring, and a *record* a doorbell record: a counter in host memory that the NIC reads.

mod bus;
mod cq;
mod fault;
mod frame;
mod layout;
mod memory;
mod overrun;
mod plan;
mod rx;
mod send_ring;
mod tuning;
mod tx;
mod wqe;

pub use bus::{Bus, Pcie};
pub use fault::Fault;
pub use memory::{CqMemory, MemoryError, Region, RqMemory, SqMemory};
pub use plan::{Capabilities, Plan, RxMode};
pub use rx::RxQueue;
pub use tuning::{CqMode, RqMode, SettingError, Tuning};
pub use tx::TxQueue;
pub use wqe::Destination;
