//! The protocol's settings, by name.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use bitflags::Flags;
use erpc::Config;
use erpc::congestion::{Dcqcn, Timely};
use erpc::transport::setting;

use crate::units;

enum Field<'a> {
    Count(&'a mut usize),
    Size(&'a mut usize),
    Time(&'a mut Duration),
    Switch(&'a mut bool),
}

fn fields(config: &mut Config) -> [(&'static str, Field<'_>); 22] {
    use Field::{Count, Size, Switch, Time};
    [
        ("credits", Count(&mut config.credits)),
        ("slots", Count(&mut config.slots)),
        ("mtu", Size(&mut config.mtu)),
        ("max_message", Size(&mut config.max_message)),
        ("max_backlog", Count(&mut config.max_backlog)),
        ("max_sessions", Count(&mut config.max_sessions)),
        (
            "max_pending_connects",
            Count(&mut config.max_pending_connects),
        ),
        ("oversubscription", Count(&mut config.oversubscription)),
        ("message_memory", Size(&mut config.message_memory)),
        ("reassembly_memory", Size(&mut config.reassembly_memory)),
        (
            "preallocated_response",
            Size(&mut config.preallocated_response),
        ),
        ("memory_retention", Time(&mut config.memory_retention)),
        ("clear_buffers", Switch(&mut config.clear_buffers)),
        ("load_shedding", Switch(&mut config.load_shedding)),
        ("packing_limit", Size(&mut config.packing_limit)),
        ("call_timeout", Time(&mut config.call_timeout)),
        ("connect_timeout", Time(&mut config.connect_timeout)),
        ("path_timeout", Time(&mut config.path_timeout)),
        ("rto", Time(&mut config.rto)),
        ("min_rto", Time(&mut config.min_rto)),
        ("min_probe", Time(&mut config.min_probe)),
        ("max_rto", Time(&mut config.max_rto)),
    ]
}

/// Sets the field of `config` that `key` names. The endpoint checks its range.
pub fn set(config: &mut Config, key: &str, value: &str) -> Result<()> {
    let key = setting::key(key);
    assign(config, &key, value).map_err(|problem| anyhow!("setting `{key}`: {problem}"))
}

fn assign(config: &mut Config, key: &str, value: &str) -> Result<()> {
    match key {
        "extensions" => config.extensions = flags(value)?,
        "optimizations" => config.optimizations = flags(value)?,
        "tx_batch" => config.tx_batch = Some(units::count(value)?),
        "congestion" | "cc" => congestion(config, value)?,
        _ => {
            let fields = fields(config);
            let known = fields.each_ref().map(|field| field.0).join(", ");
            match fields.into_iter().find(|field| field.0 == key) {
                Some((_, Field::Count(field))) => *field = units::count(value)?,
                Some((_, Field::Size(field))) => *field = units::size(value)?,
                Some((_, Field::Time(field))) => *field = units::duration(value)?,
                Some((_, Field::Switch(field))) => *field = setting::parse(value)?,
                None => bail!(
                    "unknown; the settings are {known}, tx_batch, congestion, extensions and optimizations"
                ),
            }
        }
    }
    Ok(())
}

fn congestion(config: &mut Config, name: &str) -> Result<()> {
    config.congestion = match name {
        "none" | "off" => None,
        "timely" => Some(Arc::new(Timely::default())),
        "dcqcn" => Some(Arc::new(Dcqcn::default())),
        _ => bail!("must be none, timely or dcqcn, not `{name}`"),
    };
    Ok(())
}

/// A list such as `control,heartbeats`, `none` or `all,-packing`. One that starts with a removal
/// starts from all.
fn flags<F: Flags>(list: &str) -> Result<F> {
    let mut flags = if list.starts_with('-') {
        F::all()
    } else {
        F::empty()
    };
    for item in list.split(',') {
        let name = setting::key(item.trim_start_matches('-')).to_uppercase();
        let flag = match name.as_str() {
            "ALL" => F::all(),
            "NONE" => F::empty(),
            _ => F::from_name(&name).ok_or_else(|| {
                let known: Vec<_> = F::FLAGS
                    .iter()
                    .map(|flag| flag.name().to_lowercase())
                    .collect();
                anyhow!(
                    "must be all, none or among {}, not `{item}`",
                    known.join(", ")
                )
            })?,
        };
        flags.set(flag, !item.starts_with('-'));
    }
    Ok(flags)
}

#[cfg(test)]
mod tests {
    use erpc::Extensions;

    use super::*;

    /// The settings that result from `KEY=VALUE`, as text that can be compared.
    fn after(assignment: &str) -> Result<String> {
        let (key, value) = assignment.split_once('=').unwrap();
        let mut config = Config::default();
        set(&mut config, key, value).map(|()| format!("{config:?}"))
    }

    #[test]
    fn every_spelling_has_its_meaning() {
        type Change = fn(&mut Config);
        let table: [(&str, Change); _] = [
            (
                "max-message=1MiB;max_message=1M;max_message= 1 m ;max_message=+1,048,576",
                |config| config.max_message = 1 << 20,
            ),
            ("mtu=2kB;mtu=2KB;mtu=2e3;mtu=2_000B", |config| {
                config.mtu = 2000;
            }),
            (
                "max_sessions=20k;max-sessions=20,000;max_sessions=+20000",
                |config| config.max_sessions = 20_000,
            ),
            ("tx-batch=1Ki", |config| config.tx_batch = Some(1024)),
            (
                "rto=2ms;rto=0.002;rto=2e-3s;rto=.002s;rto=2000µs;rto=1ms 1000us",
                |config| config.rto = Duration::from_millis(2),
            ),
            ("extensions=-packing;extensions=all,-PACKING", |config| {
                config.extensions = Extensions::all() - Extensions::PACKING;
            }),
            ("load_shedding=off;load-shedding=no", |config| {
                config.load_shedding = false
            }),
            ("cc=none;congestion=off", |config| config.congestion = None),
        ];
        for (spellings, change) in table {
            let mut expected = Config::default();
            change(&mut expected);
            assert_ne!(format!("{expected:?}"), format!("{:?}", Config::default()));
            for spelling in spellings.split(';') {
                assert_eq!(after(spelling).unwrap(), format!("{expected:?}"));
            }
        }
    }

    #[test]
    fn a_refusal_names_the_setting_and_the_value() {
        for key in ["credits", "mtu", "rto", "cc", "extensions"] {
            let error = after(&format!("{key}=magic")).unwrap_err().to_string();
            assert!(error.contains(&format!("`{key}`")), "{error}");
            assert!(error.contains("`magic`"), "{error}");
        }
        let error = after("credit=1").unwrap_err().to_string();
        assert!(error.contains("`credit`") && error.contains("credits"));
    }
}
