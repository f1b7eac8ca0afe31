//! The settings of the verbs transport.

use erpc_net_core::transport::TransportError;
use erpc_net_core::transport::setting::{Problem, power_of_two, settings, within};

settings! {
    /// Settings for a [`Verbs`](super::Verbs), checked when it opens.
    #[derive(Clone, Debug, PartialEq, Eq)]
    #[must_use]
    pub struct VerbsConfig {
        device: Option<String> = None,
    }
    other_keys = ["device"];

    /// The device's port, from 1. By default, the first usable one.
    port(u8): Option<u8> = None;
    /// The index of the local GID. By default, the best in the port's table.
    gid_index(u8): Option<u8> = None;
    /// The largest datagram, for a path narrower than the port. By default, the port's MTU.
    mtu(u32): Option<u32> = None;
    /// The index of the partition key. The default is 0.
    pkey_index(u16): u16 = 0;
    /// The service level, up to 15. The default is 0.
    service_level(u8): u8 = 0;
    /// The differentiated-services code point, up to 63. The default is 0.
    dscp(u8): u8 = 0;
    /// How many sends may be outstanding: a power of two. The default is 256.
    send_queue(u32): u32 = 256;
    /// How many receive buffers there are. The default is 4096.
    receive_queue(u32): u32 = 4096;
    /// One send in this many asks for a completion: a power of two, at most half the send
    /// queue. The default is 64.
    signal_interval(u32): u32 = 64;
    /// The largest datagram that is copied into its work request, which saves the NIC a DMA.
    /// The default is 124, or less if the device refuses that.
    inline(u32): Option<u32> = None;
}

impl VerbsConfig {
    /// The device's name, such as `mlx5_0`. By default, the first with a usable port.
    pub fn device(mut self, name: impl Into<String>) -> Self {
        self.device = Some(name.into());
        self
    }

    /// Sets one setting from text. `key` is the name of its builder method, in which hyphens may
    /// stand for underscores.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), TransportError> {
        match key {
            "device" => self.device = Some(value.into()),
            _ => self.assign(key, value).map_err(|it| it.of("verbs", key))?,
        }
        Ok(())
    }

    /// Checks all that does not depend on the device.
    pub(super) fn validate(&self) -> Result<(), TransportError> {
        let check = |key, outcome: Result<(), Problem>| outcome.map_err(|it| it.of("verbs", key));
        let (sends, receives) = (self.send_queue as usize, self.receive_queue as usize);
        check("port", within(self.port.unwrap_or(1).into(), 1..=255))?;
        check("mtu", within(self.mtu.unwrap_or(256) as usize, 256..=4096))?;
        check("service_level", within(self.service_level.into(), 0..=15))?;
        check("dscp", within(self.dscp.into(), 0..=63))?;
        check("send_queue", power_of_two(sends, 2..=1 << 15))?;
        check("receive_queue", within(receives, 128..=1 << 20))?;
        let interval = self.signal_interval as usize;
        check("signal_interval", power_of_two(interval, 1..=sends / 2))?;
        let inline = self.inline.unwrap_or(0) as usize;
        check("inline", within(inline, 0..=1024))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_and_builder_agree() {
        let mut config = VerbsConfig::new();
        for (key, value) in [("device", "rxe0"), ("gid_index", "3"), ("dscp", "26")] {
            config.set(key, value).unwrap();
        }
        assert_eq!(
            config,
            VerbsConfig::new().device("rxe0").gid_index(3).dscp(26)
        );
        assert_eq!(config.validate(), Ok(()));
    }

    #[test]
    fn unknown_and_unfit_settings_are_refused_by_name() {
        for (key, value) in [
            ("gid", "1"),
            ("gid_index", "256"),
            ("port", "0"),
            ("mtu", "9000"),
            ("service_level", "16"),
            ("dscp", "64"),
            ("send_queue", "300"),
            ("receive_queue", "-1"),
            ("receive_queue", "64"),
            ("signal_interval", "256"),
            ("inline", "2000"),
        ] {
            let mut config = VerbsConfig::new();
            let error = config
                .set(key, value)
                .and_then(|()| config.validate())
                .unwrap_err();
            assert!(
                error.to_string().contains(&std::format!("`{key}`")),
                "{error}"
            );
        }
    }
}
