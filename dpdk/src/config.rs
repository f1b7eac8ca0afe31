//! Which device to open, and how.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::time::Duration;

use erpc_net_core::transport::Properties;
use erpc_net_core::transport::ethernet::{IP_UDP_HEADER, RSS_QUEUES};
use erpc_net_core::transport::next_hop::is_host;
use erpc_net_core::transport::setting::{
    self, Problem, Value, power_of_two, settings, within, words,
};

use crate::{DpdkError, eal};

/// Who computes the UDP checksum of outgoing packets. Incoming ones are always checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Checksum {
    /// The device if it can, nobody on memif, and otherwise the CPU.
    #[default]
    Auto,
    /// The device. One that cannot is refused.
    Offload,
    /// The CPU.
    Software,
    /// Nobody: the field is 0, which IPv4 allows.
    None,
}

/// How a packet finds its endpoint's queue, on a device with several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Steering {
    /// [`Flow`](Self::Flow) if the device can, or else [`Rss`](Self::Rss). A device with neither
    /// gets one queue.
    #[default]
    Auto,
    /// An `rte_flow` rule for each endpoint's UDP port.
    Flow,
    /// Senders pick a source port that hashes to the right queue. Packets from those that cannot,
    /// such as kernel sockets, take the way of [`Software`](Self::Software).
    Rss,
    /// Whichever endpoint receives a packet copies it to the one that it is for.
    Software,
}

words!(Checksum, "must be auto, offload, software or none", {
    "auto" => Auto, "offload" => Offload, "software" => Software, "none" => None
});
words!(Steering, "must be auto, flow, rss or software", {
    "auto" => Auto, "flow" => Flow, "rss" => Rss, "software" => Software
});

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    First,
    Named(String),
    Memif { server: bool, socket: String },
    AfPacket(String),
}

settings! {
    /// The settings of a [`Dpdk`](crate::Dpdk), checked when it opens.
    ///
    /// Endpoints that open equal settings share the device, with a queue each.
    /// By default it is the first device that DPDK finds, which needs an
    /// [`address`](Self::address).
    #[derive(Clone, Debug, PartialEq, Eq)]
    #[must_use]
    pub struct DpdkConfig {
        target: Target = Target::First,
        eal: Vec<String> = Vec::new(),
        address: Option<(Ipv4Addr, u8)> = None,
    }
    other_keys = ["device", "memif_server", "memif_client", "af_packet", "eal", "address"];

    /// The router for peers outside the subnet.
    gateway(Ipv4Addr): Option<Ipv4Addr> = None;
    /// The UDP port of queue 0; queue *n* has this plus *n*. 10000 by default.
    udp_port(u16): u16 = 10_000;
    /// The largest IP packet, from 1010 to 16000. By default 1500, or a kernel interface's own.
    mtu(u16): Option<u16> = None;
    /// How many endpoints can share the device. 1 by default.
    queues(u16): u16 = 1;
    /// Frames in each receive ring, a power of two, within the device's limits. It bounds the
    /// credits of an endpoint's sessions, except on memif. By default 4096, or 1024 on memif.
    rx_ring(u16): Option<u16> = None;
    /// Frames in each transmit ring, a power of two, within the device's limits. 512 by default.
    tx_ring(u16): u16 = 512;
    /// Mbufs in each queue's pool. By default, enough for full rings.
    mbufs(u32): Option<u32> = None;
    /// Who computes UDP checksums.
    checksum(Checksum): Checksum = Checksum::Auto;
    /// How packets find their queue.
    steering(Steering): Steering = Steering::Auto;
    /// The differentiated-services code point of outgoing packets, from 0 (the default) to 63.
    dscp(u8): u8 = 0;
    /// How long opening waits for the link, 10 s by default. Zero opens without a link.
    link_timeout(Duration): Duration = Duration::from_secs(10);
}

/// A link must carry a classic packet, and a frame must fit in one mbuf.
pub(crate) const MTUS: RangeInclusive<u16> =
    (Properties::CLASSIC_UDP_PACKET + IP_UDP_HEADER) as u16..=16_000;

impl DpdkConfig {
    /// The server and the client side of a fresh memif link. Open the server first, or both at
    /// once on two threads.
    pub fn memif_pair() -> (Self, Self) {
        let socket = crate::memif::fresh_socket_name();
        let server = Self::new().memif_server(&socket);
        (server, Self::new().memif_client(socket))
    }

    /// A device in DPDK's syntax, with any arguments of its driver: `0000:3b:00.0`, or
    /// `net_tap0,iface=tap0`. It is hot-plugged if EAL has not found it.
    pub fn device(mut self, device: impl Into<String>) -> Self {
        self.target = Target::Named(device.into());
        self
    }

    /// The listening side of a shared-memory link, which needs no NIC, root or hugepages.
    ///
    /// `socket` is an abstract Unix socket's name, as DPDK's `socket=` is by default, so no file
    /// is made. It opens at once, and takes one client after another.
    pub fn memif_server(self, socket: impl Into<String>) -> Self {
        self.memif(true, socket.into())
    }

    /// The other side of [`memif_server`](Self::memif_server). It waits for the server when it
    /// opens, and connects again if the server restarts. Its ring size and MTU shape the link.
    pub fn memif_client(self, socket: impl Into<String>) -> Self {
        self.memif(false, socket.into())
    }

    fn memif(mut self, server: bool, socket: String) -> Self {
        self.target = Target::Memif { server, socket };
        self
    }

    /// A kernel interface in the opening thread's network namespace, through a packet socket.
    pub fn af_packet(mut self, interface: impl Into<String>) -> Self {
        self.target = Target::AfPacket(interface.into());
        self
    }

    /// Arguments for EAL, in place of the defaults. The first transport that a process opens
    /// starts EAL; later ones must give the same arguments or none.
    pub fn eal_args(mut self, args: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.eal = args.into_iter().map(Into::into).collect();
        self
    }

    /// The device's IPv4 address and the length of its subnet's prefix. Only memif has a default.
    pub fn address(mut self, address: Ipv4Addr, prefix_len: u8) -> Self {
        self.address = Some((address, prefix_len));
        self
    }

    /// Whether a device has been chosen, by name or through arguments for EAL.
    pub fn names_device(&self) -> bool {
        let adds_device = |arg: &String| {
            ["-a", "--allow", "--vdev"]
                .iter()
                .any(|o| arg.starts_with(o))
        };
        self.target != Target::First || self.eal.iter().any(adds_device)
    }

    /// Changes a setting given as text, as from a command line.
    ///
    /// Each key is a builder method's name, with `-` or `_`. `eal` is short for `eal-args`, and
    /// is split at white space. `address` is like `10.0.0.2/24`, and `link-timeout` like `500ms`.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), DpdkError> {
        let changed = self.clone().with(key, value);
        *self = changed.map_err(|problem| match problem {
            Problem::Unknown(_) => DpdkError::setting(key, problem),
            _ => DpdkError::setting(&key.replace('_', "-"), problem),
        })?;
        Ok(())
    }

    fn with(mut self, key: &str, value: &str) -> Result<Self, Problem> {
        Ok(match setting::key(key).as_str() {
            "device" => self.device(value),
            "memif_server" => self.memif_server(value),
            "memif_client" => self.memif_client(value),
            "af_packet" => self.af_packet(value),
            "eal" | "eal_args" => self.eal_args(value.split_whitespace()),
            "address" => {
                let (ip, prefix_len) = value.split_once('/').unwrap_or((value, "24"));
                let parsed = Value::from_text(ip).zip(Value::from_text(prefix_len));
                let malformed = || Problem::Malformed("must be like 10.0.0.2/24", value.into());
                let (ip, prefix_len) = parsed.ok_or_else(malformed)?;
                self.address(ip, prefix_len)
            }
            _ => self.assign(key, value).map(|()| self)?,
        })
    }

    /// Refuses what no device could do.
    pub(crate) fn validate(&self) -> Result<(), DpdkError> {
        let check = |name, outcome: Result<(), Problem>| {
            outcome.map_err(|problem| DpdkError::setting(name, problem))
        };
        let require = |holds: bool, name, rule, value: &dyn ToString| match holds {
            true => Ok(()),
            false => check(name, Err(Problem::Malformed(rule, value.to_string()))),
        };
        let fits = |text: &str, most| (1..=most).contains(&text.len()) && !text.contains('\0');
        let queues = usize::from(self.queues);
        match &self.target {
            Target::First => {}
            Target::Named(name) => require(fits(name, 1024), "device", "must name a device", name)?,
            Target::Memif { server, socket } => {
                let name = if *server {
                    "memif-server"
                } else {
                    "memif-client"
                };
                require(fits(socket, 107), name, "must be 1 to 107 bytes", socket)?;
                let rule = "must be 1 on memif, where each endpoint opens its own link";
                require(queues == 1, "queues", rule, &queues)?;
            }
            Target::AfPacket(interface) => {
                let valid = fits(interface, 15) && !interface.contains([',', '=']);
                require(valid, "af-packet", "must name an interface", interface)?;
            }
        }
        if let Some((ip, prefix_len)) = self.address {
            require(is_host(ip), "address", "must be a host's address", &ip)?;
            let rule = "must have a prefix of at most 32 bits";
            require(prefix_len <= 32, "address", rule, &prefix_len)?;
        }
        if let Some((subnet, gateway)) = self.address.zip(self.gateway) {
            let rule = "must be in the subnet of `address`";
            require(in_subnet(subnet, gateway), "gateway", rule, &gateway)?;
        }
        if let Some(mtu) = self.mtu {
            let mtus = usize::from(*MTUS.start())..=usize::from(*MTUS.end());
            check("mtu", within(mtu.into(), mtus))?;
        }
        check("queues", within(queues, 1..=256))?;
        let rss_fits = self.steering != Steering::Rss || self.queues <= RSS_QUEUES;
        require(rss_fits, "queues", "must be at most 16 under RSS", &queues)?;
        // Each further queue takes the next port.
        let ports = 1..=65_536 - queues;
        check("udp-port", within(self.udp_port.into(), ports))?;
        if let Some(frames) = self.rx_ring {
            check("rx-ring", power_of_two(frames.into(), 8..=16_384))?;
        }
        check("tx-ring", power_of_two(self.tx_ring.into(), 8..=16_384))?;
        if let Some(mbufs) = self.mbufs {
            check("mbufs", within(mbufs as usize, 8..=1 << 24))?;
        }
        check("dscp", within(self.dscp.into(), 0..=63))
    }

    /// The device's address and prefix length.
    pub(crate) fn subnet(&self) -> Result<(Ipv4Addr, u8), DpdkError> {
        match (self.address, &self.target) {
            (Some(subnet), _) => Ok(subnet),
            // From the range kept for documentation: these frames reach no network.
            (None, Target::Memif { server, .. }) => {
                Ok((Ipv4Addr::new(192, 0, 2, if *server { 1 } else { 2 }), 24))
            }
            (None, _) => Err(DpdkError::setting(
                "address",
                "the device needs one, like 10.0.0.2/24",
            )),
        }
    }

    /// Starts EAL with arguments that suit the device, unless it runs already.
    pub(crate) fn start_eal(&self) -> Result<(), DpdkError> {
        // The memory is address space, and costs nothing until it is touched.
        let without_hardware = [
            "--no-huge",
            "-m2048",
            "--no-shconf",
            "--no-pci",
            "--iova-mode=va",
        ];
        match &self.target {
            Target::First => eal::start(&self.eal, &["--in-memory"]),
            Target::Named(device) if is_pci(device) => {
                eal::start(&self.eal, &["--in-memory", "-a", device])
            }
            // Other virtual devices may share their mbufs with a kernel or another process.
            Target::Named(device) if !device.starts_with("net_null") => {
                eal::start(&self.eal, &["--in-memory", "--no-pci"])
            }
            _ => eal::start(&self.eal, &without_hardware),
        }
    }
}

/// Whether a device in DPDK's syntax starts with a PCI address.
pub(crate) fn is_pci(device: &str) -> bool {
    let name = device.split(',').next().unwrap_or_default();
    name.contains(':')
        && name
            .chars()
            .all(|c| c.is_ascii_hexdigit() || ":.".contains(c))
}

pub(crate) fn in_subnet((own, prefix_len): (Ipv4Addr, u8), other: Ipv4Addr) -> bool {
    (own.to_bits() ^ other.to_bits()).leading_zeros() >= prefix_len.into()
}
