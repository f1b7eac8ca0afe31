//! The error for a setting with an unfit value.

use core::ops::RangeInclusive;
use core::time::Duration;

/// A setting with an unfit value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("setting `{setting}` must be {requirement}")]
#[non_exhaustive]
pub struct ConfigError {
    /// The name of the field.
    pub setting: &'static str,
    /// What it must be.
    pub requirement: alloc::string::String,
}

impl ConfigError {
    /// An error that reads "setting `setting` must be `requirement`".
    pub fn new(setting: &'static str, requirement: impl Into<alloc::string::String>) -> Self {
        Self {
            setting,
            requirement: requirement.into(),
        }
    }

    /// Refuses a `value` outside `range`.
    pub(crate) fn check<T: PartialOrd + core::fmt::Debug>(
        setting: &'static str,
        value: T,
        range: RangeInclusive<T>,
    ) -> Result<(), Self> {
        if range.contains(&value) {
            return Ok(());
        }
        let (low, high) = range.into_inner();
        Err(Self::new(
            setting,
            alloc::format!("from {low:?} to {high:?}, not {value:?}"),
        ))
    }
}

/// The range of every timeout setting.
pub(crate) const TIMEOUTS: RangeInclusive<Duration> =
    Duration::from_micros(1)..=Duration::from_secs(365 * 24 * 3600);
