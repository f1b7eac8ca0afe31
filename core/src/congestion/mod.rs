//! Congestion control (paper §5.2). All of it runs at the client, one controller per session.
//!
//! [`Config::congestion`](crate::Config::congestion) takes [`Timely`], [`Dcqcn`] or an algorithm of
//! your own. This one halves a window on loss, and otherwise widens it by a packet per round trip:
//!
//! ```
//! use std::sync::Arc;
//! use erpc_net_core::Config;
//! use erpc_net_core::congestion::{CongestionControl, Controller, Feedback, Flow, Pace};
//!
//! #[derive(Debug)]
//! struct Aimd;
//!
//! impl CongestionControl for Aimd {
//!     fn start(&self, flow: &Flow) -> Box<dyn Controller> {
//!         let credits = flow.credits as f64;
//!         Box::new(Window { packets: credits, credits })
//!     }
//! }
//!
//! struct Window {
//!     packets: f64,
//!     credits: f64,
//! }
//!
//! impl Controller for Window {
//!     fn pace(&self) -> Pace {
//!         let mut pace = Pace::default();
//!         pace.window = Some(self.packets as usize);
//!         pace
//!     }
//!
//!     fn update(&mut self, feedback: &Feedback) {
//!         let next = match feedback.lost {
//!             0 => self.packets + feedback.packets as f64 / self.packets,
//!             _ => self.packets / 2.0,
//!         };
//!         self.packets = next.clamp(1.0, self.credits);
//!     }
//! }
//!
//! let mut config = Config::default();
//! config.congestion = Some(Arc::new(Aimd));
//! ```

mod dcqcn;
mod timely;

use alloc::boxed::Box;
use core::fmt::Debug;
use core::ops::RangeInclusive;
use core::time::Duration;

pub use dcqcn::Dcqcn;
pub use timely::Timely;

use crate::setting::ConfigError;
use crate::time::Instant;

/// The range of every rate setting, in bytes per second.
const RATES: RangeInclusive<u64> = 1000..=1 << 40;

/// An algorithm with its settings, for [`Config::congestion`](crate::Config::congestion).
pub trait CongestionControl: Debug + Send + Sync {
    /// The controller of a new session.
    fn start(&self, session: &Flow) -> Box<dyn Controller>;

    /// Whether packets should be ECN-capable, and their marks echoed.
    fn uses_ecn(&self) -> bool {
        false
    }

    /// Refuses unfit settings, when an endpoint is created.
    fn validate(&self) -> Result<(), ConfigError> {
        Ok(())
    }
}

/// Sets the pace of one session.
pub trait Controller {
    /// The pace until the next [`update`](Self::update).
    fn pace(&self) -> Pace;

    /// Takes in what a packet from the server, or a timeout, has shown.
    fn update(&mut self, feedback: &Feedback);
}

/// The session that a controller is for.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Flow {
    /// When it opened.
    pub now: Instant,
    /// Its credits, which bound the packets in flight whatever the controller says.
    pub credits: usize,
    /// The size of a full packet.
    pub mtu: usize,
    /// Whether ECN marks will be reported.
    pub ecn: bool,
    /// A random number of its own.
    pub seed: u64,
}

/// How fast a session may send. Request packets count with their own size, and
/// requests-for-response with the size of the response packets that they ask for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pace {
    /// Bytes per second. With `None`, packets bypass the rate limiter.
    pub rate: Option<u64>,
    /// The most packets in flight, if that is fewer than the credits.
    pub window: Option<usize>,
    /// The paper's Timely bypass: the controller need not be told of a packet with a shorter round
    /// trip, or with none. It is always told of a mark, a loss and a new base RTT. With zero it is
    /// told of every packet.
    pub ignore_below: Duration,
}

/// What a packet from the server, or a timeout, has shown.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Feedback {
    /// The current time.
    pub now: Instant,
    /// The round trip. `None` if the packet was sent twice, or waited in either host.
    pub rtt: Option<Duration>,
    /// The path's round trip without queueing: the least seen lately. `None` until one is seen.
    pub base_rtt: Option<Duration>,
    /// Bytes delivered in either direction since the session opened.
    pub delivered: u64,
    /// Packets that this feedback answers.
    pub packets: usize,
    /// Whether they, or their answer, had ECN's congestion-experienced mark.
    pub congested: bool,
    /// Packets newly taken for lost.
    pub lost: usize,
}
