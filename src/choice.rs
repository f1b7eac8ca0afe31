//! Choosing a transport at run time.

use std::str::FromStr;

use crate::transport::{Transport, TransportError};
use crate::{Shm, ShmConfig, Udp, UdpConfig};

/// A transport picked by name, with its settings, as from a command line or a file.
///
/// The names are `udp`, `shm`, `dpdk`, `mlx5` and `verbs`. The last three need the cargo feature
/// of the same name: without it they are an error, never another transport.
///
/// ```
/// use erpc::{Nexus, Rpc, TransportChoice};
///
/// let mut choice: TransportChoice = "udp".parse()?;
/// choice.set("address", "127.0.0.1:0")?;
/// let nexus = Nexus::bind("127.0.0.1:0")?;
/// let rpc = Rpc::builder(&nexus, 0).transport(choice.open()?).build()?;
/// assert_eq!(rpc.transport().properties().name, "udp");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct TransportChoice(Choice);

#[derive(Clone, Debug)]
enum Choice {
    Udp(UdpConfig),
    Shm(ShmConfig),
    #[cfg(feature = "dpdk")]
    Dpdk(crate::dpdk::DpdkConfig),
    #[cfg(feature = "mlx5")]
    Mlx5(crate::mlx5::Mlx5Config),
    #[cfg(feature = "verbs")]
    Verbs(crate::verbs::VerbsConfig),
}

impl FromStr for TransportChoice {
    type Err = TransportError;

    fn from_str(name: &str) -> Result<Self, TransportError> {
        Ok(Self(match name {
            "udp" => Choice::Udp(Default::default()),
            "shm" => Choice::Shm(Default::default()),
            #[cfg(feature = "dpdk")]
            "dpdk" => Choice::Dpdk(Default::default()),
            #[cfg(feature = "mlx5")]
            "mlx5" => Choice::Mlx5(Default::default()),
            #[cfg(feature = "verbs")]
            "verbs" => Choice::Verbs(Default::default()),
            _ if matches!(name, "dpdk" | "mlx5" | "verbs") => {
                return Err(described(format_args!(
                    "this build has no {name} transport: build with `--features {name}`"
                )));
            }
            _ => {
                return Err(described(format_args!(
                    "no transport is called `{name}`: use udp, shm, dpdk, mlx5 or verbs"
                )));
            }
        }))
    }
}

impl TransportChoice {
    /// The transport's name.
    pub fn name(&self) -> &'static str {
        match self.0 {
            Choice::Udp(_) => "udp",
            Choice::Shm(_) => "shm",
            #[cfg(feature = "dpdk")]
            Choice::Dpdk(_) => "dpdk",
            #[cfg(feature = "mlx5")]
            Choice::Mlx5(_) => "mlx5",
            #[cfg(feature = "verbs")]
            Choice::Verbs(_) => "verbs",
        }
    }

    /// Changes one of the transport's own settings. An unknown key is refused with the known ones.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), TransportError> {
        match &mut self.0 {
            Choice::Udp(config) => config.set(key, value),
            Choice::Shm(config) => config.set(key, value),
            #[cfg(feature = "dpdk")]
            Choice::Dpdk(config) => config.set(key, value).map_err(described),
            #[cfg(feature = "mlx5")]
            Choice::Mlx5(config) => config.set(key, value).map_err(|error| match error {
                // This error is `Copy`, so it cannot hold the text that was refused.
                crate::mlx5::Mlx5Error::Setting(_) => described(format!("{error}, not `{value}`")),
                _ => described(error),
            }),
            #[cfg(feature = "verbs")]
            Choice::Verbs(config) => config.set(key, value),
        }
    }

    /// Opens the transport, for one endpoint.
    pub fn open(&self) -> Result<Box<dyn Transport>, TransportError> {
        Ok(match &self.0 {
            Choice::Udp(config) => Box::new(Udp::open(config)?),
            Choice::Shm(config) => Box::new(Shm::open(config)?),
            #[cfg(feature = "dpdk")]
            Choice::Dpdk(config) => Box::new(crate::dpdk::Dpdk::open(config).map_err(described)?),
            #[cfg(feature = "mlx5")]
            Choice::Mlx5(config) => Box::new(crate::mlx5::Mlx5::open(config)?),
            #[cfg(feature = "verbs")]
            Choice::Verbs(config) => Box::new(crate::verbs::Verbs::open(config)?),
        })
    }
}

fn described(error: impl ToString) -> TransportError {
    TransportError::new(error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(transport: &str, assignment: &str) -> Result<TransportChoice, TransportError> {
        let (key, value) = assignment.split_once('=').unwrap();
        let mut choice: TransportChoice = transport.parse().unwrap();
        choice.set(key, value).map(|()| choice)
    }

    #[test]
    fn every_spelling_has_the_same_meaning_on_every_transport() {
        const NUMBER: &str = "2048;+2048;2,048;2_048;2k;+2K;2 KiB;2kB;2048B;2.0k;2.048e3";
        const OFF: &str = "off;false;no;0";
        #[cfg(any(feature = "dpdk", feature = "mlx5"))]
        const TIME: &str = "250ms;+250ms;2.5e2ms;0.25s;.25s;0.25;250000us;250000µs;200ms 50ms";
        #[cfg(any(feature = "dpdk", feature = "mlx5"))]
        let time = std::time::Duration::from_millis(250);
        let (udp, shm) = (UdpConfig::new, ShmConfig::new);
        #[cfg(feature = "dpdk")]
        let dpdk = crate::dpdk::DpdkConfig::new;
        #[cfg(feature = "mlx5")]
        let (mlx5, tuning) = (
            crate::mlx5::Mlx5Config::new,
            crate::mlx5::datapath::Tuning::new().blueflame(false),
        );
        #[cfg(feature = "verbs")]
        let verbs = crate::verbs::VerbsConfig::new;
        use Choice::*;
        for (key, values, expected) in [
            ("max_packet", NUMBER, Udp(udp().max_packet(2048))),
            ("gso", OFF, Udp(udp().gso(false))),
            ("gro", "on;true;yes;1", Udp(udp())),
            ("max_peers", NUMBER, Shm(shm().max_peers(2048))),
            ("ring_size", "1M;1MB;1MiB", Shm(shm().ring_size(1 << 20))),
            ("allow_user", "7;+7", Shm(shm().allow_user(7))),
            #[cfg(feature = "dpdk")]
            ("rx_ring", NUMBER, Dpdk(dpdk().rx_ring(2048))),
            #[cfg(feature = "dpdk")]
            ("link_timeout", TIME, Dpdk(dpdk().link_timeout(time))),
            #[cfg(feature = "dpdk")]
            ("eal_args", "-n  4", Dpdk(dpdk().eal_args(["-n", "4"]))),
            #[cfg(feature = "mlx5")]
            ("udp_port", NUMBER, Mlx5(mlx5().udp_port(2048))),
            #[cfg(feature = "mlx5")]
            ("blueflame", OFF, Mlx5(mlx5().tuning(tuning))),
            #[cfg(feature = "mlx5")]
            ("flush_timeout", TIME, Mlx5(mlx5().flush_timeout(time))),
            #[cfg(feature = "verbs")]
            ("send_queue", NUMBER, Verbs(verbs().send_queue(2048))),
        ] {
            let expected = TransportChoice(expected);
            let transport = expected.name();
            for key in [key, &key.replace('_', "-")] {
                for value in values.split(';') {
                    let choice = after(transport, &format!("{key}={value}")).unwrap();
                    assert_eq!(format!("{choice:?}"), format!("{expected:?}"), "{value}");
                }
            }
        }
    }

    #[test]
    fn a_refusal_names_the_transport_the_setting_and_the_value() {
        for (transport, assignment) in [
            ("udp", "gso=maybe"),
            ("udp", "max_packet=981"),
            ("shm", "ring_size=100000"),
            ("shm", "allow_user=1000,1001"),
            #[cfg(feature = "dpdk")]
            ("dpdk", "mtu=64k"),
            #[cfg(feature = "mlx5")]
            ("mlx5", "cq=half"),
            #[cfg(feature = "verbs")]
            ("verbs", "gid_index=-1"),
        ] {
            let error = after(transport, assignment).unwrap_err().to_string();
            let named = |part| error.contains(&format!("`{part}`"));
            assert!(error.to_lowercase().contains(transport), "{error}");
            assert!(assignment.split('=').all(named), "{error}");
        }
    }
}
