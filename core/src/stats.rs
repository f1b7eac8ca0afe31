//! Counters, cheap to keep and to read.

use core::time::Duration;

use crate::wire::header::Malformed;
use crate::wire::terms::Extensions;

/// Why a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DropReason {
    /// Its length and its size field disagree, or the size changed within a message.
    BadLength,
    /// Its magic is unknown, or belongs to an extension that the session lacks.
    BadMagic,
    /// It names no open session.
    UnknownSession,
    /// It is for a client but names a server session, or the reverse.
    WrongRole,
    /// It does not come from the session's peer.
    WrongSender,
    /// It repeats an earlier packet, or belongs to a call that is over.
    Duplicate,
    /// It answers or asks for something that was never sent, its call cannot start yet, or its
    /// client is owed too many packets already.
    OutOfSequence,
    /// It came early, on a session with go-back-N.
    Reordered,
    /// There was no memory for its message.
    NoMemory,
    /// Never counted: an outgoing packet waits until the transport has room for it.
    TxFull,
}

impl DropReason {
    const NAMED: [(Self, &'static str); 10] = [
        (Self::BadLength, "bad_length"),
        (Self::BadMagic, "bad_magic"),
        (Self::UnknownSession, "unknown_session"),
        (Self::WrongRole, "wrong_role"),
        (Self::WrongSender, "wrong_sender"),
        (Self::Duplicate, "duplicate"),
        (Self::OutOfSequence, "out_of_sequence"),
        (Self::Reordered, "reordered"),
        (Self::NoMemory, "no_memory"),
        (Self::TxFull, "tx_full"),
    ];

    /// The reason in `snake_case`, for metrics.
    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].1
    }
}

impl From<Malformed> for DropReason {
    fn from(malformed: Malformed) -> Self {
        match malformed {
            Malformed::Length => Self::BadLength,
            Malformed::Magic => Self::BadMagic,
        }
    }
}

/// Dropped packets, by reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drops([u64; DropReason::NAMED.len()]);

impl Drops {
    /// How many were dropped for `reason`.
    pub fn get(&self, reason: DropReason) -> u64 {
        self.0[reason as usize]
    }

    /// How many were dropped in all.
    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// Every reason with its count.
    pub fn iter(&self) -> impl Iterator<Item = (DropReason, u64)> + '_ {
        DropReason::NAMED
            .iter()
            .map(|&(reason, _)| (reason, self.get(reason)))
    }

    #[cold]
    pub(crate) fn add(&mut self, reason: DropReason, count: u64) {
        self.0[reason as usize] += count;
    }
}

/// A snapshot of an endpoint. Counts run from its creation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls started.
    pub calls: u64,
    /// Calls that completed with an error.
    pub failed_calls: u64,
    /// Requests received whole.
    pub requests: u64,
    /// Requests answered with a fault.
    pub faults: u64,
    /// Those of them that were refused for overload, with `Fault::Busy`, before their handler ran.
    pub shed: u64,
    /// Datagrams handed to the transport.
    pub tx_packets: u64,
    /// Datagrams taken from the transport.
    pub rx_packets: u64,
    /// Packets that clients sent again, tail-loss probes and polls of slow handlers included.
    pub retransmits: u64,
    /// Packets dropped.
    pub drops: Drops,
    /// Faults that the transport reported.
    pub transport_errors: u64,
    /// Sessions now, connecting ones included.
    pub sessions: usize,
    /// Calls now waiting or in progress.
    pub pending_calls: usize,
    /// Message buffers now in use, by the application or the endpoint.
    pub buffers: usize,
    /// Bytes of message memory now held, in use or not.
    pub message_memory: usize,
    /// Bytes now set aside for requests that are still arriving.
    pub reassembly_memory: usize,
}

/// A snapshot of an open session. Round trips, pacing and queues exist only at its client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionStats {
    /// The extensions in use.
    pub extensions: Extensions,
    /// The size of a full packet, header included.
    pub mtu: usize,
    /// The session's credits.
    pub credits: usize,
    /// The session's slots.
    pub slots: usize,
    /// The largest message.
    pub max_message: usize,
    /// Calls started, or at a server, requests received whole.
    pub calls: u64,
    /// Packets sent again.
    pub retransmits: u64,
    /// Credits now in use.
    pub in_flight: usize,
    /// Calls now waiting for a slot.
    pub backlog: usize,
    /// The smoothed round-trip time, once there is a sample.
    pub rtt: Option<Duration>,
    /// The rate that congestion control allows, in bytes per second, if it is limiting.
    pub rate: Option<u64>,
}
