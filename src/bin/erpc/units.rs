//! Values as people type them.

use std::time::Duration;

use erpc::transport::setting::{self, Problem};

/// Bytes: `32`, `7.9MB`, `8MiB`, `64k`. A unit that ends in a plain `B` is decimal; others are
/// powers of 1024.
pub fn size(text: &str) -> Result<usize, Problem> {
    if text.trim_end().ends_with(['b', 'B']) {
        setting::decimal(text)
    } else {
        setting::parse(text)
    }
}

/// A count, with any separators: `20000`, `20,000`, `20k`.
pub fn count(text: &str) -> Result<usize, Problem> {
    setting::decimal(text)
}

/// A time: `500ms`, `2s`, `1.5s`, `50us`. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, Problem> {
    setting::parse(text)
}

/// A probability below 1: `0.001`, `1e-3` or `0.1%`.
pub fn probability(text: &str) -> Result<f64, String> {
    let (number, scale) = text
        .strip_suffix('%')
        .map_or((text, 1.0), |number| (number, 100.0));
    let value = number
        .trim()
        .parse::<f64>()
        .map(|number| number / scale)
        .ok();
    let value = value.filter(|value| (0.0..1.0).contains(value));
    value.ok_or_else(|| format!("`{text}` is not a probability below 1, such as 0.001 or 0.1%"))
}

/// `KEY=VALUE`.
pub fn assignment(text: &str) -> Result<(String, String), String> {
    let (key, value) = text
        .split_once('=')
        .ok_or_else(|| format!("`{text}` is not KEY=VALUE"))?;
    Ok((key.to_owned(), value.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_as_people_type_them() {
        for (text, bytes) in [
            ("32", 32),
            ("64k", 65_536),
            ("8MiB", 8 << 20),
            ("7.9MB", 7_900_000),
            ("1 M", 1 << 20),
            ("32B", 32),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for (text, micros) in [
            ("500ms", 500_000),
            ("2", 2_000_000),
            ("1.5s", 1_500_000),
            ("50µs", 50),
            ("0", 0),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_micros(micros)), "{text}");
        }
        assert_eq!((count("20,000"), count("20k")), (Ok(20_000), Ok(20_000)));
        assert_eq!(
            (probability("1%"), probability("1e-2")),
            (Ok(0.01), Ok(0.01))
        );
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "-1", "x", "1x", "NaN", "inf", "1e400"] {
            assert!(size(text).is_err() && count(text).is_err(), "{text}");
            assert!(
                duration(text).is_err() && probability(text).is_err(),
                "{text}"
            );
        }
        assert!(probability("1").is_err());
    }
}
