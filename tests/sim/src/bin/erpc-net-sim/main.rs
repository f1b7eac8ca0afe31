//! Runs the simulator's experiments.

mod output;
mod plot;
mod report;

use std::error::Error;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, value_parser};
use erpc_net_sim::experiment::{AllToAll, Cc, Incast, LARGE, Load, Pair};
use output::{Row, outcome};
use serde_json::json;

/// The loss rates of the paper's table, and one beyond it.
const LOSSES: [f64; 6] = [1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2];

/// Runs eRPC's protocol engine on a simulated network. Every figure is simulated.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Congestion control: none, timely or dcqcn
    #[arg(long, global = true, default_value = "timely")]
    cc: Cc,
    /// Replays a run exactly
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    /// The simulated time to measure, such as 50ms [default: suits the experiment]
    #[arg(long, global = true, value_parser = duration)]
    duration: Option<Duration>,
    /// Prints one JSON object
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Many flows of large messages into one node of the paper's CX4 cluster
    Incast(IncastArgs),
    /// 8 MB requests at 100 Gbit/s under random loss, with go-back-N and selective recovery
    Loss {
        /// The share of packets lost each way [default: 1e-7 to 1e-2]
        #[arg(long, value_parser = probability)]
        loss: Vec<f64>,
    },
    /// Every node calls every other
    AllToAll {
        /// The number of nodes
        #[arg(long, default_value_t = 100, value_parser = value_parser!(u16).range(2..=200))]
        nodes: u16,
        /// The bytes in each request and response
        #[arg(long, default_value_t = 32, value_parser = value_parser!(u32).range(..=1 << 20))]
        size: u32,
        /// Calls in flight per node
        #[arg(long, default_value_t = 60, value_parser = value_parser!(u16).range(1..=256))]
        window: u16,
    },
    /// Throughput with and without congestion control where nothing competes
    Clean {
        /// Only the path with this name
        #[arg(long)]
        path: Option<String>,
    },
    /// Runs the experiments of the manual's congestion.md, and rewrites its tables and plots
    Report {
        /// The manual's directory
        docs: PathBuf,
        /// Only this part
        #[arg(long)]
        only: Vec<report::Part>,
    },
}

#[derive(Args)]
struct IncastArgs {
    /// The number of flows
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u16).range(1..200))]
    degree: u16,
    /// Adds a thread to each other node that makes 64 kB calls, one at a time
    #[arg(long)]
    background: bool,
    /// Makes the victim the client, and the flows responses
    #[arg(long)]
    responses: bool,
    /// Turns the protocol's extensions off
    #[arg(long)]
    classic: bool,
    /// The bytes in each message. The memory settings are raised if they cannot hold one message
    /// of every flow [default: 2000000]
    #[arg(long, value_parser = value_parser!(u32).range(64_000..=LARGE as i64))]
    size: Option<u32>,
    /// The bytes in a full packet: 1472 for an MTU of 1500, 8972 for 9000 [default: 982]
    #[arg(long, value_parser = value_parser!(u16).range(982..=8972))]
    packet: Option<u16>,
    /// The flows start at random within this time [default: 1ms]
    #[arg(long, value_parser = duration)]
    stagger: Option<Duration>,
    /// The time from then until measuring starts [default: 20ms]
    #[arg(long, value_parser = duration)]
    warm_up: Option<Duration>,
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let range = Duration::from_micros(1)..=Duration::from_secs(600);
    range
        .contains(&duration)
        .then_some(duration)
        .ok_or("expected 1us to 10min".into())
}

fn probability(text: &str) -> Result<f64, &'static str> {
    let number = text.parse().ok().filter(|p| (0.0..1.0).contains(p));
    number.ok_or("expected a number from 0 to below 1")
}

impl Cli {
    fn incast(&self, args: &IncastArgs) -> Result<Row, &'static str> {
        let mut incast = Incast::new(args.degree.into(), self.cc);
        if args.background {
            if args.degree < 2 {
                return Err("--background needs a --degree of 2 or more");
            }
            incast = incast.with_background();
        }
        (incast.responses, incast.classic) = (args.responses, args.classic);
        incast.size = args.size.map_or(incast.size, |size| size as usize);
        incast.packet = args.packet.map_or(incast.packet, usize::from);
        incast.stagger = args.stagger.unwrap_or(incast.stagger);
        incast.warm_up = args.warm_up.unwrap_or(incast.warm_up);
        incast.duration = self.duration.unwrap_or(incast.duration);
        let result = incast.run(self.seed);
        let mut row = vec![
            ("degree", json!(args.degree)),
            ("gbps", json!(result.gbps)),
            ("p50_us", json!(result.rtt.micros(0.5))),
            ("p99_us", json!(result.rtt.micros(0.99))),
            ("jain", json!(result.jain)),
            ("unsampled", json!(result.unsampled)),
            ("retransmits", json!(result.retransmits)),
            ("switch_drops", json!(result.switch_drops)),
            ("errors", json!(result.errors)),
        ];
        let raised = incast.raised_memory().into_iter();
        row.extend(raised.map(|(setting, bytes)| (setting, json!(bytes))));
        if let Some(calls) = result.background {
            row.extend([
                ("background_p50_us", json!(calls.latency.micros(0.5))),
                ("background_p99_us", json!(calls.latency.micros(0.99))),
                ("background_errors", json!(calls.errors)),
            ]);
        }
        Ok(row)
    }

    fn loss(&self, loss: f64, classic: bool) -> Row {
        let mut pair = Pair::loss_table(loss, classic);
        pair.duration = self.duration.unwrap_or(pair.duration);
        let recovery = if classic { "go-back-n" } else { "selective" };
        let mut row = vec![("loss", json!(loss)), ("recovery", json!(recovery))];
        row.extend(outcome(&pair.run(self.cc, self.seed)));
        row
    }

    fn clean(&self, only: Option<&str>) -> Result<Vec<Row>, String> {
        let mut paths = Pair::clean_paths();
        let names: Vec<_> = paths.iter().map(|path| path.0).collect();
        paths.retain(|path| only.is_none_or(|name| name == path.0));
        if paths.is_empty() {
            return Err(format!("--path must be one of {}", names.join(", ")));
        }
        let row = |(name, mut pair): (&str, Pair)| {
            pair.duration = self.duration.unwrap_or(pair.duration);
            let [without, with] = [Cc::None, self.cc].map(|cc| pair.run(cc, self.seed));
            let mut row = vec![
                ("path", json!(name)),
                ("kept", json!(with.gbps / without.gbps)),
                ("gbps_without", json!(without.gbps)),
            ];
            row.extend(outcome(&with));
            row
        };
        Ok(paths.into_iter().map(row).collect())
    }

    fn run(&self) -> Result<(), Box<dyn Error>> {
        let (rows, is_table) = match &self.command {
            Command::Incast(args) => (vec![self.incast(args)?], false),
            Command::Loss { loss } => {
                let losses = if loss.is_empty() { &LOSSES } else { &loss[..] };
                let both = |&loss: &f64| [true, false].map(|classic| self.loss(loss, classic));
                (losses.iter().flat_map(both).collect(), true)
            }
            &Command::AllToAll {
                nodes,
                size,
                window,
            } => {
                let mut all = AllToAll::new(self.cc);
                (all.nodes, all.load) = (nodes.into(), Load::echo(size as usize, window.into()));
                all.duration = self.duration.unwrap_or(all.duration);
                let mut row = vec![("nodes", json!(nodes))];
                row.extend(outcome(&all.run(self.seed)));
                (vec![row], false)
            }
            Command::Clean { path } => (self.clean(path.as_deref())?, true),
            Command::Report { docs, only } => return report::write(docs, only),
        };
        let (cc, seed) = (self.cc.name(), self.seed);
        let text = if self.json {
            output::json(
                vec![
                    ("simulated", json!(true)),
                    ("cc", json!(cc)),
                    ("seed", json!(seed)),
                ],
                rows,
                is_table,
            )
        } else {
            format!(
                "Simulated, with cc {cc} and seed {seed}.\n\n{}",
                output::table(&rows)
            )
        };
        Ok(writeln!(std::io::stdout(), "{text}")?)
    }
}

fn main() -> ExitCode {
    match Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
