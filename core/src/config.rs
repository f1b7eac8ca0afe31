//! The run-time settings of an endpoint.

use alloc::sync::Arc;
use core::time::Duration;

use crate::congestion::{CongestionControl, Timely};
use crate::setting::{ConfigError, TIMEOUTS};
use crate::time::nanos;
use crate::wire::terms::{Extensions, MAX_CREDITS, MAX_MESSAGE, MAX_PACKET, MAX_SLOTS, MIN_PACKET};

bitflags::bitflags! {
    /// The paper's common-case optimisations (§6.2). Turn one off only to measure it.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Optimizations: u32 {
        /// Read the clock once per batch, not once per packet.
        const BATCHED_TIMESTAMPS = 1;
        /// Leave congestion control out while round trips are short.
        const TIMELY_BYPASS = 2;
        /// Leave the timing wheel out while a session is not paced.
        const RATE_LIMITER_BYPASS = 4;
        /// Lend a single-packet request to its handler straight from the receive ring.
        const ZERO_COPY_REQUESTS = 8;
    }
}

/// The settings of an endpoint. Start from [`Config::default`] and change fields.
///
/// Where two endpoints differ in `credits`, `slots`, `mtu` or `max_message`, their session uses
/// the lower value.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Which extensions to offer and accept. Default: all.
    pub extensions: Extensions,
    /// Unanswered packets per session, 1 to 4096. Default: 32.
    pub credits: usize,
    /// Concurrent calls per session: a power of two up to 64. Default: 8.
    pub slots: usize,
    /// The largest packet, header included, from 526 to 65,507 bytes. The transport and the path
    /// may lower it. Default: 65,507.
    pub mtu: usize,
    /// The largest request or response. Default and most: [`MAX_MESSAGE`].
    pub max_message: usize,
    /// Calls that may wait for a slot, per session. Default: 4096.
    pub max_backlog: usize,
    /// Client and server sessions together, up to 65,535. Default: 32,768.
    pub max_sessions: usize,
    /// Sessions that may be connecting at once. Default: 1024.
    pub max_pending_connects: usize,
    /// How many credits to hand out per entry of a fixed receive queue. Above 1, a burst on many
    /// sessions at once can overflow the queue, which costs retransmissions. Default: 1.
    pub oversubscription: usize,
    /// Bytes of message memory that the endpoint may hold, responses from other threads included.
    /// Default: 1 GiB.
    pub message_memory: usize,
    /// Bytes that requests still arriving may take of `message_memory`. Further requests wait for
    /// their turn. Default: 256 MiB.
    pub reassembly_memory: usize,
    /// How long message memory may lie unused before it goes back to the system. `Duration::MAX`
    /// keeps it for good. Each size class up to 4 KiB always keeps one region. Default: 2 s.
    pub memory_retention: Duration,
    /// Whether to zero each buffer as it is handed out, so that a handler which writes less than it
    /// sends cannot reveal an earlier message. Default: no.
    pub clear_buffers: bool,
    /// Whether an overloaded server refuses, with [`Fault::Busy`](crate::Fault::Busy), the calls
    /// that it expects to answer too late. Without this it skips only those that have expired.
    /// Default: yes.
    pub load_shedding: bool,
    /// The size of the response buffer that each server slot keeps; 0 for none. Default: 128.
    pub preallocated_response: usize,
    /// The most bytes of small packets that share a datagram, if the MTU allows. Fewer let the peer
    /// start sooner; more spread the cost of a datagram. Default: 1536.
    pub packing_limit: usize,
    /// After taking in this many packets, send the answers to them before going on. Default: `None`,
    /// for the transport's own [`tx_batch`](crate::transport::Properties::tx_batch).
    pub tx_batch: Option<usize>,
    /// How long a call that states no deadline may take. The server is not told. Default: 10 s.
    pub call_timeout: Duration,
    /// How long a connect may take. Default: 3 s.
    pub connect_timeout: Duration,
    /// How long the data path may stay silent while the peer's endpoint answers on the
    /// management path. Default: 2.5 s.
    pub path_timeout: Duration,
    /// The retransmission timeout of go-back-N, and of any session until it has measured a round
    /// trip. Default: 5 ms.
    pub rto: Duration,
    /// The least that a measured retransmission timeout can be. Default: 1 ms.
    pub min_rto: Duration,
    /// The least wait before a tail-loss probe in a multi-packet message. Default: 50 µs.
    pub min_probe: Duration,
    /// Where the doubling of timeouts stops. Default: 200 ms.
    pub max_rto: Duration,
    /// Sets the pace of each client session; `None` leaves only credits. Default: [`Timely`].
    pub congestion: Option<Arc<dyn CongestionControl>>,
    /// Default: all.
    pub optimizations: Optimizations,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            extensions: Extensions::all(),
            credits: 32,
            slots: 8,
            mtu: MAX_PACKET,
            max_message: MAX_MESSAGE,
            max_backlog: 4096,
            max_sessions: 32_768,
            max_pending_connects: 1024,
            oversubscription: 1,
            message_memory: 1 << 30,
            reassembly_memory: 256 << 20,
            memory_retention: Duration::from_secs(2),
            clear_buffers: false,
            load_shedding: true,
            preallocated_response: 128,
            packing_limit: 1536,
            tx_batch: None,
            call_timeout: Duration::from_secs(10),
            connect_timeout: Duration::from_secs(3),
            path_timeout: Duration::from_millis(2500),
            rto: Duration::from_millis(5),
            min_rto: Duration::from_millis(1),
            min_probe: Duration::from_micros(50),
            max_rto: Duration::from_millis(200),
            congestion: Some(Arc::new(Timely::default())),
            optimizations: Optimizations::all(),
        }
    }
}

impl Config {
    /// The defaults without extensions: the C++ library's protocol.
    pub fn classic() -> Self {
        Self {
            extensions: Extensions::empty(),
            ..Self::default()
        }
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        for (setting, value, range) in [
            ("credits", self.credits, 1..=MAX_CREDITS),
            ("slots", self.slots, 1..=MAX_SLOTS),
            ("mtu", self.mtu, MIN_PACKET..=MAX_PACKET),
            ("max_message", self.max_message, 0..=MAX_MESSAGE),
            ("max_backlog", self.max_backlog, 0..=1 << 24),
            ("max_sessions", self.max_sessions, 1..=65_535),
            (
                "max_pending_connects",
                self.max_pending_connects,
                1..=65_535,
            ),
            ("oversubscription", self.oversubscription, 1..=1 << 20),
            ("message_memory", self.message_memory, 1 << 16..=usize::MAX),
            (
                "preallocated_response",
                self.preallocated_response,
                0..=MAX_PACKET,
            ),
            ("tx_batch", self.tx_batch.unwrap_or(1), 1..=1 << 16),
            ("packing_limit", self.packing_limit, 64..=MAX_PACKET),
        ] {
            ConfigError::check(setting, value, range)?;
        }
        let below_max = *TIMEOUTS.start()..=self.max_rto;
        for (setting, value, range) in [
            ("call_timeout", self.call_timeout, TIMEOUTS),
            ("connect_timeout", self.connect_timeout, TIMEOUTS),
            ("path_timeout", self.path_timeout, TIMEOUTS),
            ("max_rto", self.max_rto, TIMEOUTS),
            (
                "memory_retention",
                self.memory_retention,
                Duration::from_millis(1)..=Duration::MAX,
            ),
            ("rto", self.rto, below_max.clone()),
            ("min_rto", self.min_rto, below_max.clone()),
            ("min_probe", self.min_probe, below_max),
        ] {
            ConfigError::check(setting, value, range)?;
        }
        if !self.slots.is_power_of_two() {
            return Err(ConfigError::new("slots", "a power of two"));
        }
        if self.extensions != self.extensions.usable() & Extensions::all() {
            let rule =
                "known ones, with CONTROL for SELECTIVE or ECN, and SELECTIVE for CUMULATIVE";
            return Err(ConfigError::new("extensions", rule));
        }
        if !Optimizations::all().contains(self.optimizations) {
            return Err(ConfigError::new("optimizations", "known ones"));
        }
        self.congestion.as_ref().map_or(Ok(()), |cc| cc.validate())
    }
}

/// The timeouts that the data path reads, in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timeouts {
    pub(crate) call: u64,
    pub(crate) path: u64,
    pub(crate) rto: u64,
    pub(crate) min_rto: u64,
    pub(crate) min_probe: u64,
    pub(crate) max_rto: u64,
}

impl From<&Config> for Timeouts {
    fn from(config: &Config) -> Self {
        Self {
            call: nanos(config.call_timeout),
            path: nanos(config.path_timeout),
            rto: nanos(config.rto),
            min_rto: nanos(config.min_rto),
            min_probe: nanos(config.min_probe),
            max_rto: nanos(config.max_rto),
        }
    }
}
