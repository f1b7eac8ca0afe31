//! Reading settings from text, for every transport and for the `erpc` command.

use alloc::format;
use alloc::string::String;
use core::net::{Ipv4Addr, SocketAddr};
use core::ops::RangeInclusive;

use parse_size::UnitSystem;

use super::TransportError;
pub use super::setting_macros::{settings, words};

/// Why a setting was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    /// No setting has the key. This lists the keys that exist.
    #[error("unknown; the settings are {}", .0.join(", "))]
    Unknown(&'static [&'static str]),
    /// The value breaks a rule, which reads "must be ...".
    #[error("{0}, not `{1}`")]
    Malformed(&'static str, String),
    /// The number is outside the range, or not of the kind named, such as "a power of two ".
    #[error("must be {1}from {min} to {max}, not `{0}`", min = .2.start(), max = .2.end())]
    Range(usize, &'static str, RangeInclusive<usize>),
}

impl Problem {
    /// The error for this problem with the setting `key` of `transport`.
    pub fn of(self, transport: &str, key: &str) -> TransportError {
        TransportError::new(format!("{transport} setting `{key}`: {self}"))
    }
}

/// The key with underscores, for which hyphens may stand.
pub fn key(text: &str) -> String {
    text.replace('-', "_")
}

/// A type that a setting's text can be read as.
pub trait Value: Sized {
    /// The rule for the text, which reads "must be ...".
    const RULE: &'static str;

    /// Reads text that follows the rule.
    fn from_text(text: &str) -> Option<Self>;
}

/// Reads the value of a setting.
pub fn parse<T: Value>(text: &str) -> Result<T, Problem> {
    T::from_text(text).ok_or_else(|| Problem::Malformed(T::RULE, text.into()))
}

/// Reads a number in which `k` is 1000 and `M` a million, where [`parse`] takes powers of 1024.
/// `Ki` and `Mi` are powers of 1024 in both.
pub fn decimal(text: &str) -> Result<usize, Problem> {
    number(text, UnitSystem::Decimal).ok_or_else(|| Problem::Malformed(usize::RULE, text.into()))
}

/// Checks that `value` is in `range`.
pub fn within(value: usize, range: RangeInclusive<usize>) -> Result<(), Problem> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Problem::Range(value, "", range))
}

/// Checks that `value` is a power of two in `range`.
pub fn power_of_two(value: usize, range: RangeInclusive<usize>) -> Result<(), Problem> {
    if range.contains(&value) && value.is_power_of_two() {
        return Ok(());
    }
    Err(Problem::Range(value, "a power of two ", range))
}

fn number<T: TryFrom<u64>>(text: &str, units: UnitSystem) -> Option<T> {
    let text = text.trim();
    let digits = text.strip_prefix('+').unwrap_or(text).replace(',', "");
    let parser = parse_size::Config::new().with_unit_system(units);
    parser.parse_size(digits).ok()?.try_into().ok()
}

macro_rules! numbers {
    ($($type:ty: $rule:literal,)*) => {$(
        impl Value for $type {
            const RULE: &'static str = $rule;

            fn from_text(text: &str) -> Option<Self> {
                number(text, UnitSystem::Binary)
            }
        }
    )*};
}

numbers! {
    u8: "must be a number up to 255",
    u16: "must be a number up to 65535",
    u32: "must be a number such as 512 or 4k",
    usize: "must be a number such as 32, 64k or 8MiB",
}

impl Value for bool {
    const RULE: &'static str = "must be on or off";

    fn from_text(text: &str) -> Option<Self> {
        match text {
            "on" | "true" | "yes" | "1" => Some(true),
            "off" | "false" | "no" | "0" => Some(false),
            _ => None,
        }
    }
}

impl Value for Ipv4Addr {
    const RULE: &'static str = "must be an IPv4 address";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl Value for SocketAddr {
    const RULE: &'static str = "must be IP or IP:PORT";

    fn from_text(text: &str) -> Option<Self> {
        let any_port = |_| text.parse().map(|ip| Self::new(ip, 0));
        text.parse().or_else(any_port).ok()
    }
}

#[cfg(feature = "humantime")]
impl Value for core::time::Duration {
    const RULE: &'static str = "must be a time such as 500ms or 2s";

    fn from_text(text: &str) -> Option<Self> {
        let text = text.trim().replace(['µ', 'μ'], "u");
        // A bare number is seconds. Unlike `humantime`, this also reads `.5s` and `1e3ms`.
        let float = || {
            let seconds = match text.strip_suffix("ms") {
                Some(millis) => millis.parse::<f64>().ok()? / 1e3,
                None => text.strip_suffix('s').unwrap_or(&text).parse().ok()?,
            };
            Self::try_from_secs_f64(seconds).ok()
        };
        humantime::parse_duration(&text).ok().or_else(float)
    }
}
