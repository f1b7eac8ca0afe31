//! Setting up an endpoint.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use erpc_net_core::transport::Transport;
use erpc_net_core::{Config, ConfigError, Endpoint, Platform};

use crate::memory::PageMemory;
use crate::nexus::{invalid, seed};
use crate::wake::Alarm;
use crate::{Nexus, Rpc, Udp, UdpConfig, pin_to_core};

/// Describes an [`Rpc`]. Made by [`Rpc::builder`].
#[must_use]
pub struct RpcBuilder {
    nexus: Nexus,
    id: u8,
    transport: Option<Box<dyn Transport>>,
    config: Config,
    core: Option<usize>,
    memory: PageMemory,
    settings: Settings,
}

/// The settings that the runtime itself acts on.
pub(crate) struct Settings {
    pub(crate) spin: Duration,
    pub(crate) handle_queue: usize,
    pub(crate) max_async_handlers: usize,
    #[cfg(feature = "metrics")]
    pub(crate) metrics: Option<Duration>,
}

impl Settings {
    fn validate(&self) -> Result<(), ConfigError> {
        for (name, value) in [
            ("handle_queue", self.handle_queue),
            ("max_async_handlers", self.max_async_handlers),
        ] {
            if !(1..=1 << 20).contains(&value) {
                return Err(ConfigError::new(name, "from 1 to 1048576"));
            }
        }
        #[cfg(feature = "metrics")]
        if self
            .metrics
            .is_some_and(|period| period < Duration::from_millis(1))
        {
            return Err(ConfigError::new("metrics", "a period of at least 1 ms"));
        }
        Ok(())
    }
}

impl RpcBuilder {
    pub(crate) fn new(nexus: &Nexus, id: u8) -> Self {
        Self {
            nexus: nexus.clone(),
            id,
            transport: None,
            config: Config::default(),
            core: None,
            settings: Settings {
                spin: Duration::from_millis(1),
                handle_queue: 4096,
                max_async_handlers: 65_536,
                #[cfg(feature = "metrics")]
                metrics: None,
            },
            memory: PageMemory {
                hugepages: true,
                node: None,
            },
        }
    }

    /// What carries the packets. Default: [`Udp`] on a free port at the nexus's address.
    pub fn transport(mut self, transport: impl Transport + 'static) -> Self {
        self.transport = Some(Box::new(transport));
        self
    }

    /// The protocol's settings and limits.
    pub fn config(mut self, config: Config) -> Self {
        self.config = config;
        self
    }

    /// Pins the thread that calls [`build`](Self::build) to a core. Threads that it starts
    /// afterwards inherit that; the nexus's own do not.
    pub fn pin(mut self, core: usize) -> Self {
        self.core = Some(core);
        self
    }

    /// How long the `run` methods go on polling an idle endpoint before they sleep on its
    /// descriptor. `Duration::MAX` never sleeps, nor does a transport that has no descriptor.
    /// Default: 1 ms.
    pub fn spin(mut self, spin: Duration) -> Self {
        self.settings.spin = spin;
        self
    }

    /// How many jobs and calls from [`Handle`](crate::Handle)s may wait for a poll. Default: 4096.
    pub fn handle_queue(mut self, jobs: usize) -> Self {
        self.settings.handle_queue = jobs;
        self
    }

    /// How many async handlers may be waiting at once. Further requests for them fail with
    /// [`Fault::Busy`](erpc_net_core::Fault::Busy), sooner for a session that has many, and classic
    /// ones wait. Default: 65,536.
    pub fn max_async_handlers(mut self, handlers: usize) -> Self {
        self.settings.max_async_handlers = handlers;
        self
    }

    /// Reports the counters of the endpoint, its sessions and its transport to the `metrics`
    /// crate's recorder: every `period` while it is polled, and when it is dropped. Default: never.
    #[cfg(feature = "metrics")]
    pub fn metrics(mut self, period: Duration) -> Self {
        self.settings.metrics = Some(period);
        self
    }

    /// Whether message memory takes hugepages while the system has some. Default: yes.
    pub fn hugepages(mut self, hugepages: bool) -> Self {
        self.memory.hugepages = hugepages;
        self
    }

    /// The NUMA node of message memory. Default: that of the polling thread.
    pub fn numa_node(mut self, node: u32) -> Self {
        self.memory.node = Some(node);
        self
    }

    /// Creates the endpoint, for the calling thread to poll.
    pub fn build(self) -> io::Result<Rpc> {
        self.settings.validate().map_err(invalid)?;
        if let Some(node) = self.memory.node {
            // Fail now, and by name, not at the first allocation.
            hugepage_alloc::Region::builder(1).node(node).allocate()?;
        }
        if let Some(core) = self.core {
            pin_to_core(core)?;
        }
        let transport = match self.transport {
            Some(transport) => transport,
            None => {
                let mut address: SocketAddr = self.nexus.local_addr();
                address.set_port(0);
                Box::new(Udp::open(&UdpConfig::new().address(address)).map_err(io::Error::other)?)
            }
        };
        let alarm = Arc::new(Alarm::new()?);
        let mut platform = Platform::new(seed());
        platform.memory = Box::new(self.memory);
        platform.waker = Some(alarm.clone().into());
        platform.panicking = std::thread::panicking;
        let endpoint = Endpoint::new(transport, self.config, platform).map_err(invalid)?;
        Rpc::attach(self.nexus, self.id, endpoint, alarm, self.settings)
    }
}
