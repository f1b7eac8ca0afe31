//! The datapath's settings, as the user gives them.

use erpc_net_core::transport::setting::{self, Problem, settings, words};

use super::wqe::MAX_INLINE;

/// Which receive CQ to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CqMode {
    /// The overrunning one where the card and the RQ allow it, else the full one.
    #[default]
    Auto,
    /// Eight entries, which the NIC overwrites. Needs a striding RQ.
    Overrun,
    /// An entry for every stride. Keeps each frame's length and checksum verdict.
    Full,
}

/// Which receive queue to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RqMode {
    /// The striding one where the card has it, else the plain one.
    #[default]
    Auto,
    /// A multi-packet RQ: many strides to a WQE.
    Striding,
    /// One frame to a WQE.
    Plain,
}

/// A setting that is unknown, or that does not suit the others or the card.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SettingError {
    /// No setting has the name given.
    #[error("no such setting")]
    Unknown,
    /// The value is of the wrong kind, or the card cannot do it.
    #[error("`{name}` {reason}")]
    Unfit {
        /// The setting.
        name: &'static str,
        /// What is wrong, as the rest of a sentence.
        reason: &'static str,
    },
    /// The number is not among those allowed.
    #[error(
        "`{name}` is {value}, but must be {}from {min} to {max}",
        if *power_of_two { "a power of two " } else { "" }
    )]
    Range {
        /// The setting.
        name: &'static str,
        /// Its value.
        value: u32,
        /// The least that suits the other settings and the card.
        min: u32,
        /// The most that does.
        max: u32,
        /// Whether it must also be a power of two.
        power_of_two: bool,
    },
}

impl SettingError {
    /// The error for a problem with the text of `key`, which may be one of `keys`.
    pub(crate) fn new(keys: &[&'static str], key: &str, problem: Problem) -> Self {
        let name = keys.iter().find(|&&name| name == setting::key(key));
        match (name, problem) {
            (Some(name), Problem::Malformed(reason, _)) => Self::Unfit { name, reason },
            _ => Self::Unknown,
        }
    }
}

words!(CqMode, "must be auto, overrun or full", {
    "auto" => Auto, "overrun" => Overrun, "full" => Full
});
words!(RqMode, "must be auto, striding or plain", {
    "auto" => Auto, "striding" => Striding, "plain" => Plain
});

settings! {
    /// The datapath's settings. [`plan`](Self::plan) checks them together.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Tuning {}
    other_keys = [];

    /// The send ring's size in blocks of 64 bytes. Most packets take two. Default: 512.
    #[must_use]
    tx_ring(u32): u32 = 512;
    /// The most packets behind one doorbell. Default: 64.
    #[must_use]
    tx_batch(u32): u32 = 64;
    /// After how many blocks a batch asks for a completion. Default: a quarter of the ring.
    #[must_use]
    signal_interval(u32): Option<u32> = None;
    /// The largest packet that is copied into its WQE, at most 184 bytes. Default: 184.
    #[must_use]
    inline_limit(u32): u32 = MAX_INLINE as u32;
    /// Whether a lone WQE is written straight to the card, if it can take one. Default: on.
    #[must_use]
    blueflame(bool): bool = true;
    /// Whether the card fills in the IP and UDP checksums, if it can. Otherwise the driver does
    /// the first, and sends no UDP checksum. Default: on.
    #[must_use]
    checksum_offload(bool): bool = true;
    /// The receive ring's size in strides. Default: 4096.
    #[must_use]
    rx_ring(u32): u32 = 4096;
    /// The most packets from one `receive`. Default: 64, or a quarter of the ring if less.
    #[must_use]
    rx_batch(u32): Option<u32> = None;
    /// The bytes for each received frame. Default: the least that holds the MTU, up to 8192.
    #[must_use]
    stride_size(u32): Option<u32> = None;
    /// The strides in each WQE of a striding RQ. Default: 512.
    #[must_use]
    strides_per_wqe(u32): u32 = 512;
    /// Which receive queue to use.
    #[must_use]
    rq(RqMode): RqMode = RqMode::Auto;
    /// Which receive CQ to use.
    #[must_use]
    cq(CqMode): CqMode = CqMode::Auto;
    /// Whether to verify checksums in software under the overrunning CQ, which loses the card's
    /// verdicts. Without it, integrity rests on Ethernet's frame check. Default: off.
    #[must_use]
    verify_checksums(bool): bool = false;
}

impl Tuning {
    /// Changes a setting by its name: `set("cq", "full")`.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), SettingError> {
        let outcome = self.assign(name, value);
        outcome.map_err(|problem| SettingError::new(Self::KEYS, name, problem))
    }
}
