//! Goodput and the 99th percentile of answered calls, against the load that a server is offered.
//!
//! Real endpoints talk over loopback. Calls arrive in a Poisson process, each with a deadline. The
//! handlers sleep, so the figures depend little on the machine. `docs/overload.md` has the method.
//!
//! `cargo bench --bench overload [-- --help]`

mod client;
mod server;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};
use erpc::transport::setting::{self, Problem};
use erpc::{Config, Nexus, Rpc, TransportChoice};
use serde_json::{Value, json};

use self::server::{Handler, Server, Work};

#[derive(Parser)]
struct Args {
    /// The kinds of handler
    #[arg(long, value_delimiter = ',', default_value = "worker,inline,async")]
    handlers: Vec<Handler>,
    /// The offered loads, as multiples of capacity
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "0.5,0.8,1,1.2,1.5,2,3,5,10"
    )]
    loads: Vec<f64>,
    /// The values of the servers' `load_shedding`
    #[arg(long, value_delimiter = ',', default_value = "true,false")]
    shedding: Vec<bool>,
    /// The client's sessions, which take the calls in turn
    #[arg(long, default_value_t = 64)]
    sessions: usize,
    /// udp or shm
    #[arg(long, default_value = "udp")]
    transport: String,
    /// The time from when a call is due until its caller gives up
    #[arg(long, default_value = "100ms", value_parser = duration)]
    deadline: Duration,
    /// The mean time that a handler takes
    #[arg(long, default_value = "10ms", value_parser = duration)]
    service: Duration,
    /// Draw the handlers' times from an exponential distribution
    #[arg(long)]
    exponential: bool,
    /// Make each call from a tokio task
    #[cfg(feature = "tokio")]
    #[arg(long)]
    tokio: bool,
    /// How long each point runs before it is measured
    #[arg(long, default_value = "1s", value_parser = duration)]
    warm_up: Duration,
    /// How long each point is measured
    #[arg(long, default_value = "3s", value_parser = duration)]
    duration: Duration,
    /// How many points are measured at once, each with its own endpoints
    #[arg(long, default_value_t = 3)]
    jobs: usize,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Cargo passes this to every benchmark.
    #[arg(long, hide = true)]
    bench: bool,
}

fn duration(text: &str) -> Result<Duration, Problem> {
    setting::parse(text)
}

/// A time from the exponential distribution with this mean.
fn exponential(mean: Duration) -> Duration {
    mean.mul_f64(-(1.0 - fastrand::f64()).ln())
}

/// One measurement.
#[derive(Clone, Copy)]
struct Point<'a> {
    args: &'a Args,
    handler: Handler,
    shedding: bool,
    load: f64,
}

impl Point<'_> {
    /// The calls a second that the server could answer if it lost no time between them.
    fn capacity(&self) -> f64 {
        self.handler.concurrency() as f64 / self.args.service.as_secs_f64()
    }

    fn measure(self) -> Result<Value> {
        let work = Arc::new(Work::new(self.args.service, self.args.exponential));
        let mut tally = thread::scope(|scope| {
            let server = Server::start(scope, self, self.handler, &work)?;
            client::run(self, server.address)
        })?;
        let share =
            |calls: usize| calls as f64 / self.args.duration.as_secs_f64() / self.capacity();
        tally.answered.sort();
        let p99 = tally.answered.get(tally.answered.len() * 99 / 100);
        Ok(json!({
            "handler": self.handler.to_possible_value().map(|value| value.get_name().to_owned()),
            "load_shedding": self.shedding,
            "load": self.load,
            "capacity_rps": self.capacity(),
            "goodput": share(tally.answered.len()),
            "refused": share(tally.refused),
            "late": share(tally.late),
            "mean_sleep_ms": work.mean_sleep().map(|time| time.as_secs_f64() * 1e3),
            "p99_ms": p99.map(|latency| latency.as_secs_f64() * 1e3),
        }))
    }
}

/// An endpoint that sleeps as soon as it is idle, on a nexus of its own.
fn endpoint(transport: &str, shedding: bool) -> Result<(Rpc, Nexus)> {
    let nexus = Nexus::bind("127.0.0.1:0")?;
    let mut config = Config::default();
    config.load_shedding = shedding;
    let mut choice: TransportChoice = transport.parse()?;
    if choice.name() == "udp" {
        choice.set("address", "127.0.0.1:0")?;
    }
    let builder = Rpc::builder(&nexus, 0).config(config).spin(Duration::ZERO);
    Ok((builder.transport(choice.open()?).build()?, nexus))
}

fn print(row: &Value) {
    let number = |key: &str| row[key].as_f64().unwrap_or(f64::NAN);
    println!(
        "{:<9} {:<8} {:>4}x {:>7.1}% {:>7.1}% {:>7.1}% {:>7.1} {:>9.2}",
        row["handler"].as_str().unwrap_or_default(),
        if row["load_shedding"] == true {
            "on"
        } else {
            "off"
        },
        number("load"),
        100.0 * number("goodput"),
        100.0 * number("refused"),
        100.0 * number("late"),
        number("p99_ms"),
        number("mean_sleep_ms"),
    );
}

fn main() -> Result<()> {
    let args = &Args::parse();
    ensure!(
        args.jobs != 0 && args.sessions != 0 && !args.service.min(args.duration).is_zero(),
        "--jobs, --sessions, --service and --duration must be above 0"
    );
    ensure!(
        args.loads.iter().all(|load| (0.01..=100.0).contains(load)),
        "--loads must be from 0.01 to 100"
    );
    let mut points = Vec::new();
    for &handler in &args.handlers {
        for &shedding in &args.shedding {
            points.extend(args.loads.iter().map(|&load| Point {
                args,
                handler,
                shedding,
                load,
            }));
        }
    }
    if !args.json {
        println!("handler   shedding  load  goodput  refused     late  p99 ms  sleep ms");
    }
    let mut rows = Vec::new();
    for group in points.chunks(args.jobs) {
        let measured: Vec<_> = thread::scope(|scope| {
            let threads = group.iter().map(|point| scope.spawn(|| point.measure()));
            let threads: Vec<_> = threads.collect();
            threads.into_iter().map(|thread| thread.join()).collect()
        });
        for row in measured {
            let row = row.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            if !args.json {
                print(&row);
            }
            rows.push(row);
        }
    }
    if args.json {
        let report = json!({
            "transport": args.transport,
            "sessions": args.sessions,
            "deadline_ms": args.deadline.as_secs_f64() * 1e3,
            "service_ms": args.service.as_secs_f64() * 1e3,
            "exponential": args.exponential,
            "points": rows,
        });
        println!("{report}");
    }
    Ok(())
}
