//! The flags of `erpc bench`, and the runs that they ask for.

use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use clap::ValueEnum;

use crate::endpoint::EndpointArgs;
use crate::units;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Workload {
    /// 32-byte echoes, one at a time
    Latency,
    /// 32-byte echoes, 64 in flight
    Rate,
    /// The largest requests, one at a time, with 32-byte responses
    Bandwidth,
    /// The rate on 64 sessions among 20,000 idle ones, against the same with none idle
    Sessions,
    /// Both processes call and serve, each with 60 in flight in batches of 3
    Symmetric,
    /// 32-byte echoes that arrive at random at --rate; without that, a sweep up to saturation
    Load,
}

/// Measure latency, rate and bandwidth between two processes
///
/// Without --connect it starts its own server and pins both. Only responses that it has checked
/// are counted.
#[derive(clap::Args)]
pub struct Args {
    /// Without one, a short suite of the first three
    workload: Option<Workload>,
    #[command(flatten)]
    endpoint: EndpointArgs,
    /// Use the `erpc serve` at this address
    #[arg(long, value_name = "HOST:PORT")]
    pub connect: Option<String>,
    /// The size of a request
    #[arg(long, value_name = "N", value_parser = units::size)]
    size: Option<usize>,
    /// Calls in flight, on as many sessions as their slots need
    #[arg(long, short, value_name = "N", value_parser = units::count)]
    window: Option<usize>,
    /// The calls a second that `load` offers, such as 50000 or 2M
    #[arg(long, value_name = "N", value_parser = units::count)]
    rate: Option<usize>,
    /// Spare `bandwidth` the checksum of each request, to compare with programs that have none
    #[arg(long)]
    unchecked: bool,
    /// How long to measure [default: 2s, or 500ms each in the suite or a sweep]
    #[arg(long, short, value_name = "D", value_parser = units::duration)]
    duration: Option<Duration>,
    /// Drop this share of packets in each direction, such as 0.001 or 0.1%
    #[arg(long, value_name = "P", default_value = "0", value_parser = units::probability)]
    loss: f64,
    /// Sessions to open
    #[arg(long, value_name = "N", value_parser = units::count)]
    sessions: Option<usize>,
    /// Make random sessions the active ones, not the first that were opened
    #[arg(long)]
    scatter: bool,
    /// Start calls this many at a time
    #[arg(long, value_name = "N", value_parser = units::count)]
    batch: Option<usize>,
    /// Alternate with a bare packet echo on the same kind of device, frame size and window
    #[arg(long, conflicts_with_all = ["connect", "against"])]
    pub baseline: bool,
    /// Alternate with the same run but for this --set setting, or `loss`; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = units::assignment, conflicts_with = "connect")]
    against: Vec<(String, String)>,
    /// A transport setting for the server alone, such as its own device; may be repeated
    #[arg(long = "server-option", value_name = "KEY=VALUE", value_parser = units::assignment, conflicts_with = "connect")]
    server_options: Vec<(String, String)>,
    /// The cores of the client and the server [default: the last two]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    cores: Vec<usize>,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// Be the server of the run with this index, taking orders on stdin.
    #[arg(long, hide = true)]
    pub as_server: Option<usize>,
}

/// One run, with every default filled in.
#[derive(Clone)]
pub struct Plan {
    pub workload: Workload,
    pub endpoint: EndpointArgs,
    server_options: Vec<(String, String)>,
    pub size: usize,
    pub window: usize,
    pub batch: usize,
    pub sessions: usize,
    pub scatter: bool,
    pub duration: Duration,
    pub loss: f64,
    /// The calls a second that an open loop offers. Without one, it keeps its window full.
    pub rate: Option<f64>,
    pub unchecked: bool,
    pub against: Option<Box<Plan>>,
}

impl Args {
    pub fn is_sweep(&self) -> bool {
        self.workload == Some(Workload::Load) && self.rate.is_none()
    }

    fn check_load_flags(&self) -> Result<()> {
        if self.workload != Some(Workload::Load) {
            ensure!(self.rate.is_none(), "--rate is for `erpc bench load`");
            return Ok(());
        }
        ensure!(self.rate != Some(0), "--rate must be above 0");
        ensure!(
            !self.baseline && self.batch.is_none(),
            "load is an open loop, so it takes neither --baseline nor --batch"
        );
        ensure!(
            self.against.is_empty() || self.rate.is_some(),
            "load needs a --rate to use --against"
        );
        Ok(())
    }

    pub fn plans(&self) -> Result<Vec<Plan>> {
        self.check_load_flags()?;
        if let Some(workload) = self.workload {
            return Ok(vec![self.plan(workload, self.endpoint.clone())?]);
        }
        let mut endpoints = vec![self.endpoint.clone()];
        if self.endpoint.transport.is_none()
            && self.endpoint.options.is_empty()
            && self.connect.is_none()
        {
            endpoints.push(self.endpoint.clone());
            endpoints[1].transport = Some("shm".into());
        }
        let suite = [Workload::Latency, Workload::Rate, Workload::Bandwidth];
        let plans = endpoints
            .iter()
            .flat_map(|endpoint| suite.map(|workload| self.plan(workload, endpoint.clone())));
        plans.collect()
    }

    fn plan(&self, workload: Workload, endpoint: EndpointArgs) -> Result<Plan> {
        endpoint.transport_name().parse::<erpc::TransportChoice>()?;
        let config = endpoint.config()?;
        let is_classic = |(key, value): &(String, String)| key == "extensions" && value == "none";
        let (size, window, batch) = match workload {
            Workload::Latency => (32, 1, 1),
            Workload::Rate | Workload::Sessions | Workload::Load => (32, 64, 1),
            Workload::Symmetric => (32, 60, 3),
            // A classic session, which a remote server may turn out to need, carries less.
            Workload::Bandwidth
                if config.extensions.is_empty()
                    || self.connect.is_some()
                    || self.against.iter().any(is_classic) =>
            {
                (config.max_message.min(7_900_000), 1, 1)
            }
            Workload::Bandwidth => (config.max_message, 1, 1),
        };
        let window = self.window.unwrap_or(window);
        let needed = window.div_ceil(config.slots.max(1));
        let is_one_run = self.workload.is_some() && !self.is_sweep();
        let default_time = Duration::from_millis(if is_one_run { 2000 } else { 500 });
        let mut plan = Plan {
            workload,
            endpoint,
            server_options: self.server_options.clone(),
            size: self.size.unwrap_or(size),
            window,
            batch: self.batch.unwrap_or(batch.min(window)),
            sessions: self.sessions.unwrap_or(if workload == Workload::Sessions {
                20_000
            } else {
                needed
            }),
            duration: self.duration.unwrap_or(default_time),
            scatter: self.scatter,
            loss: self.loss,
            rate: self.rate.map(|rate| rate as f64),
            unchecked: self.unchecked,
            against: None,
        };
        ensure!(
            (1..=1 << 18).contains(&window),
            "--window must be from 1 to 262144"
        );
        ensure!(
            (1..=window).contains(&plan.batch),
            "--batch must be from 1 to the window"
        );
        ensure!(
            (1..=65_535).contains(&plan.sessions),
            "--sessions must be from 1 to 65535"
        );
        ensure!(!plan.duration.is_zero(), "--duration must be above 0");
        ensure!(
            plan.size <= config.max_message,
            erpc::Error::TooLarge {
                limit: config.max_message
            }
        );
        ensure!(
            plan.size >= 4 || workload != Workload::Bandwidth,
            "--size must be at least 4 for bandwidth"
        );
        ensure!(
            self.connect.is_none() || workload != Workload::Symmetric,
            "symmetric starts its own server"
        );

        let mut variant = plan.clone();
        for (key, value) in &self.against {
            match key.as_str() {
                "loss" => {
                    variant.loss = units::probability(value).map_err(|problem| anyhow!(problem))?
                }
                _ => variant.endpoint.settings.push((key.clone(), value.clone())),
            }
        }
        variant.endpoint.config()?;
        if !self.against.is_empty() {
            plan.against = Some(Box::new(variant));
        } else if workload == Workload::Sessions
            && self.connect.is_none()
            && !self.baseline
            && !plan.names_device()
        {
            variant.sessions = plan.active_sessions();
            plan.against = Some(Box::new(variant));
        }
        if plan.names_device() && (self.baseline || plan.against.is_some()) {
            bail!("on dpdk, --baseline and --against use memif pairs: name no device");
        }
        Ok(plan)
    }

    /// The cores of the client and the server, if there are two.
    pub fn cores(&self) -> Result<Option<(usize, usize)>> {
        match (&self.cores[..], &erpc::allowed_cores()?[..]) {
            // A server that someone else started may be on any core.
            ([], _) if self.connect.is_some() => Ok(None),
            ([], &[.., server, client]) | (&[client, server], _) => Ok(Some((client, server))),
            (&[client], _) if self.connect.is_some() => Ok(Some((client, client))),
            ([], _) => Ok(None),
            _ => bail!("--cores takes two cores, such as 2,3"),
        }
    }
}

impl Plan {
    pub fn workload_name(&self) -> String {
        format!("{:?}", self.workload).to_lowercase()
    }

    pub fn active_sessions(&self) -> usize {
        self.sessions.min(self.window)
    }

    fn names_device(&self) -> bool {
        #[cfg(feature = "dpdk")]
        if self.endpoint.transport_name() == "dpdk" {
            return self.dpdk().is_ok_and(|config| config.names_device());
        }
        false
    }

    #[cfg(feature = "dpdk")]
    pub fn dpdk(&self) -> Result<erpc::dpdk::DpdkConfig> {
        let mut config = erpc::dpdk::DpdkConfig::new();
        for (key, value) in &self.endpoint.options {
            config.set(key, value)?;
        }
        Ok(config)
    }

    /// The plan for one side of an arm. On dpdk with no device named, that side gets its end of a
    /// memif pair that is named after the server's `process`.
    pub fn linked(&self, process: Option<u32>, arm: usize, is_server: bool) -> Self {
        let mut plan = self.clone();
        if is_server {
            // The client drops packets in both directions.
            plan.loss = 0.0;
            plan.endpoint
                .options
                .extend(self.server_options.iter().cloned());
        }
        if let Some(process) = process
            && plan.endpoint.transport_name() == "dpdk"
            && !plan.names_device()
        {
            let role = if is_server {
                "memif-server"
            } else {
                "memif-client"
            };
            plan.endpoint
                .options
                .push((role.into(), format!("erpc-bench-{process}-{arm}")));
        }
        plan
    }
}
