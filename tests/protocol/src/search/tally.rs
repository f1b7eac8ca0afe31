//! The kinds of run, and counts of what runs have done.

use std::fmt;

use crate::dice::Dice;

/// What a run is made of. All but the first take long to simulate, and get few of the seeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A few sessions with small messages, under random faults.
    Small,
    /// Hundreds of sessions, under random faults.
    Crowd,
    /// Messages of several megabytes, under random faults.
    Bulk,
    /// Equal sessions that always have work compete for one resource.
    Contention,
    /// Calls with deadlines arrive faster than a server can answer them.
    Overload,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 5] = [
        Self::Small,
        Self::Crowd,
        Self::Bulk,
        Self::Contention,
        Self::Overload,
    ];

    pub(super) fn choose(dice: &mut Dice<'_>) -> Self {
        match dice.below(100) {
            0..76 => Self::Small,
            76..82 => Self::Crowd,
            82..88 => Self::Bulk,
            88..94 => Self::Contention,
            _ => Self::Overload,
        }
    }
}

/// What runs have done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// How many there were of each of [`Kind::ALL`].
    pub runs: [u64; Kind::ALL.len()],
    /// Calls completed.
    pub calls: u64,
    /// Those that completed with an error.
    pub failed: u64,
    /// Those that a server refused for overload.
    pub shed: u64,
    /// Panics in user code that an endpoint survived.
    pub panics: u64,
    /// Datagrams that reached a host.
    pub datagrams: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        for (sum, runs) in self.runs.iter_mut().zip(other.runs) {
            *sum += runs;
        }
        self.calls += other.calls;
        self.failed += other.failed;
        self.shed += other.shed;
        self.panics += other.panics;
        self.datagrams += other.datagrams;
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (kind, runs) in Kind::ALL.iter().zip(self.runs) {
            writeln!(f, "{runs:>12} runs of kind {kind:?}")?;
        }
        writeln!(
            f,
            "{:>12} calls, of which {} failed and {} of those were shed",
            self.calls, self.failed, self.shed
        )?;
        writeln!(f, "{:>12} panics in user code", self.panics)?;
        write!(f, "{:>12} datagrams", self.datagrams)
    }
}
