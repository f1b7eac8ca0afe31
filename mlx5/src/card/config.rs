//! Which card to use, and how.

use std::net::Ipv4Addr;
use std::time::Duration;

use erpc_net_core::transport::setting;

use super::Mlx5Error;
use crate::datapath::{SettingError, Tuning, parse};

const OWN_NAMES: [&str; 7] = [
    "device",
    "port",
    "address",
    "udp_port",
    "mtu",
    "dscp",
    "flush_timeout",
];

pub(super) fn names() -> String {
    [&OWN_NAMES, Tuning::NAMES].concat().join(", ")
}

/// The settings of an [`Mlx5`](super::Mlx5) transport, checked against the card when it opens.
///
/// ```no_run
/// use erpc_net_mlx5::datapath::{CqMode, Tuning};
/// use erpc_net_mlx5::{Mlx5, Mlx5Config};
///
/// let tuning = Tuning::new().cq(CqMode::Full).inline_limit(64);
/// let mut config = Mlx5Config::new().device("mlx5_0").tuning(tuning);
/// config.set("tx_batch", "16")?;
/// let transport = Mlx5::open(&config)?;
/// # Ok::<(), erpc_net_mlx5::Mlx5Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mlx5Config {
    pub(super) device: Option<String>,
    pub(super) port: Option<u8>,
    pub(super) address: Option<Ipv4Addr>,
    pub(super) udp_port: u16,
    pub(super) mtu: Option<u32>,
    pub(super) dscp: u8,
    pub(super) flush_timeout: Duration,
    pub(super) tuning: Tuning,
}

impl Default for Mlx5Config {
    fn default() -> Self {
        Self::new()
    }
}

impl Mlx5Config {
    /// The first Ethernet port that is up and has an IPv4 address, with the default tuning.
    pub const fn new() -> Self {
        Self {
            device: None,
            port: None,
            address: None,
            udp_port: 0,
            mtu: None,
            dscp: 0,
            flush_timeout: Duration::from_millis(500),
            tuning: Tuning::new(),
        }
    }

    /// The card, by its RDMA name (`mlx5_0`) or that of its network interface (`eth2`).
    #[must_use]
    pub fn device(mut self, name: impl Into<String>) -> Self {
        self.device = Some(name.into());
        self
    }

    /// The card's port, from 1.
    #[must_use]
    pub fn port(mut self, port: u8) -> Self {
        self.port = Some(port);
        self
    }

    /// Which of the interface's addresses to use. Default: its first.
    #[must_use]
    pub fn address(mut self, address: Ipv4Addr) -> Self {
        self.address = Some(address);
        self
    }

    /// The UDP port for data packets. Default: 0, for any free one.
    #[must_use]
    pub fn udp_port(mut self, port: u16) -> Self {
        self.udp_port = port;
        self
    }

    /// The path's MTU, where it is less than the interface's.
    #[must_use]
    pub fn mtu(mut self, mtu: u32) -> Self {
        self.mtu = Some(mtu);
        self
    }

    /// The differentiated-services code point of outgoing packets, below 64. Default: 0.
    #[must_use]
    pub fn dscp(mut self, dscp: u8) -> Self {
        self.dscp = dscp;
        self
    }

    /// How long a flush waits for the card before it resets the send queue. Default: 500 ms.
    #[must_use]
    pub fn flush_timeout(mut self, timeout: Duration) -> Self {
        self.flush_timeout = timeout;
        self
    }

    /// The datapath's settings.
    #[must_use]
    pub fn tuning(mut self, tuning: Tuning) -> Self {
        self.tuning = tuning;
        self
    }

    /// Changes a setting of this type or of [`Tuning`], by the name of its method. Hyphens may
    /// stand for underscores.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), Mlx5Error> {
        match setting::key(key).as_str() {
            "device" => self.device = Some(value.into()),
            "port" => self.port = Some(parse("port", value)?),
            "address" => self.address = Some(parse("address", value)?),
            "udp_port" => self.udp_port = parse("udp_port", value)?,
            "mtu" => self.mtu = Some(parse("mtu", value)?),
            "dscp" => self.dscp = parse("dscp", value)?,
            "flush_timeout" => self.flush_timeout = parse("flush_timeout", value)?,
            name => self.tuning.set(name, value).map_err(|error| match error {
                SettingError::Unknown => Mlx5Error::UnknownSetting(key.into()),
                error => error.into(),
            })?,
        }
        Ok(())
    }

    /// Checks all that does not depend on the card.
    pub(super) fn validate(&self) -> Result<(), SettingError> {
        if self.dscp >= 64 {
            return Err(SettingError::Range {
                name: "dscp",
                value: self.dscp.into(),
                min: 0,
                max: 63,
                power_of_two: false,
            });
        }
        if !(Duration::from_millis(1)..=Duration::from_secs(60)).contains(&self.flush_timeout) {
            let (name, reason) = ("flush_timeout", "must be a time from 1ms to 60s");
            return Err(SettingError::Unfit { name, reason });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_and_builder_give_the_same_settings() {
        let mut config = Mlx5Config::new();
        let text = "device=eth2 port=2 address=192.0.2.1 udp-port=4000 mtu=4k dscp=46 \
                    flush_timeout=1.5s inline-limit=64";
        for (key, value) in text.split(' ').filter_map(|pair| pair.split_once('=')) {
            config.set(key, value).unwrap();
        }
        let built = Mlx5Config::new()
            .device("eth2")
            .port(2)
            .address(Ipv4Addr::new(192, 0, 2, 1))
            .udp_port(4000)
            .mtu(4096)
            .dscp(46)
            .flush_timeout(Duration::from_millis(1500))
            .tuning(Tuning::new().inline_limit(64));
        assert_eq!(config, built);
    }

    #[test]
    fn a_bad_key_or_value_is_refused_by_name() {
        for name in OWN_NAMES[1..].iter().chain(Tuning::NAMES) {
            let error = Mlx5Config::new().set(name, "-1s").unwrap_err().to_string();
            assert!(error.contains(&format!("`{name}` must be")), "{error}");
        }
        let error = Mlx5Config::new().set("ring", "1").unwrap_err().to_string();
        assert!(error.contains("`ring`") && error.contains("tx_ring"));
        let error = crate::Mlx5::open(&Mlx5Config::new().dscp(64)).unwrap_err();
        assert!(error.to_string().contains("`dscp`"));
    }
}
