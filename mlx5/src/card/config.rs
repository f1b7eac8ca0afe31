//! Which card to use, and how.

use std::net::Ipv4Addr;
use std::time::Duration;

use erpc_net_core::transport::setting::{self, settings};

use super::Mlx5Error;
use crate::datapath::{SettingError, Tuning};

pub(super) fn names() -> String {
    [Mlx5Config::KEYS, Tuning::KEYS].concat().join(", ")
}

settings! {
    /// The settings of an [`Mlx5`](super::Mlx5) transport, checked against the card when it opens.
    /// By default it takes the first Ethernet port that is up and has an IPv4 address.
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
        device: Option<String> = None,
        tuning: Tuning = Tuning::new(),
    }
    other_keys = ["device"];

    /// The card's port, from 1.
    #[must_use]
    port(u8): Option<u8> = None;
    /// Which of the interface's addresses to use. Default: its first.
    #[must_use]
    address(Ipv4Addr): Option<Ipv4Addr> = None;
    /// The UDP port for data packets. Default: 0, for any free one.
    #[must_use]
    udp_port(u16): u16 = 0;
    /// The path's MTU, where it is less than the interface's.
    #[must_use]
    mtu(u32): Option<u32> = None;
    /// The differentiated-services code point of outgoing packets, below 64. Default: 0.
    #[must_use]
    dscp(u8): u8 = 0;
    /// How long a flush waits for the card before it resets the send queue. Default: 500 ms.
    #[must_use]
    flush_timeout(Duration): Duration = Duration::from_millis(500);
}

impl Mlx5Config {
    /// The card, by its RDMA name (`mlx5_0`) or that of its network interface (`eth2`).
    #[must_use]
    pub fn device(mut self, name: impl Into<String>) -> Self {
        self.device = Some(name.into());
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
            name if Self::KEYS.contains(&name) => (self.assign(name, value))
                .map_err(|problem| SettingError::new(Self::KEYS, name, problem))?,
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
        for name in Mlx5Config::KEYS[1..].iter().chain(Tuning::KEYS) {
            let error = Mlx5Config::new().set(name, "-1s").unwrap_err().to_string();
            assert!(error.contains(&format!("`{name}` must be")), "{error}");
        }
        let error = Mlx5Config::new().set("ring", "1").unwrap_err().to_string();
        assert!(error.contains("`ring`") && error.contains("tx_ring"));
        let error = crate::Mlx5::open(&Mlx5Config::new().dscp(64)).unwrap_err();
        assert!(error.to_string().contains("`dscp`"));
    }
}
