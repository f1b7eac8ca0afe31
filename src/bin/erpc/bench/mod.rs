//! `erpc bench`.
//!
//! A run has one or two *arms*: the calls being measured, and what they are compared with. Arms
//! take turns in short rounds, since a machine's speed can change from one second to the next.

mod args;
mod bare;
mod child;
mod contention;
mod interrupt;
mod load;
mod open_loop;
mod payload;
mod progress;
mod report;
mod rpc_arm;
mod sweep;

use std::io::{self, Write};
use std::sync::mpsc::{self, Sender};
use std::time::Duration;
use std::{panic, process, thread};

use anyhow::{Result, ensure};
use erpc::Nexus;

pub use self::args::Args;
use self::args::{Plan, Workload};
use self::child::Child;
use self::contention::Contention;
use self::progress::Update;
use self::report::{Measured, Report, Scale};
use self::rpc_arm::RpcArm;
use crate::endpoint::{client_nexus, resolve};

/// The length of a round, when there are arms to alternate.
const ROUND: Duration = Duration::from_millis(50);

/// A run in which a polling thread waited for its core for more than this share of the time is
/// reported with a warning.
const TOLERATED_WAIT: f64 = 0.05;

/// The client's side of something to measure.
trait Arm {
    /// Runs for `duration`, waits for what is in flight, and adds a round to `measured`.
    fn run(&mut self, duration: Duration, measured: &mut Measured) -> Result<()>;
}

pub fn run(args: &Args) -> Result<()> {
    let plans = args.plans()?;
    if let Some(index) = args.as_server {
        ensure!(index < plans.len(), "there is no such run");
        return child::serve(args, &plans[index]);
    }
    interrupt::catch()?;
    let interrupted = interrupt::flag();
    let out = &mut io::stdout();
    let mut reports = Vec::new();
    for (index, plan) in plans.iter().enumerate() {
        // Each run pins a thread of its own, which leaves this one free to print and start the next.
        let outcome = thread::scope(|scope| {
            let (sender, updates) = mpsc::channel();
            let run = scope.spawn(move || measure(args, plan, index, &sender));
            while let Some(report) = progress::next_report(&updates) {
                if !args.json {
                    report.print(out, reports.is_empty())?;
                }
                reports.push(report);
            }
            run.join()
                .unwrap_or_else(|panic| panic::resume_unwind(panic))
        });
        // Ctrl-C may have cut a run's setting up short, which is no failure.
        if interrupted.is_set() {
            break;
        }
        outcome?;
    }
    if args.json && !reports.is_empty() {
        let mut object = if args.is_sweep() {
            report::sweep_json(&reports)
        } else {
            report::json(&reports)
        };
        object["interrupted"] = interrupted.is_set().into();
        writeln!(out, "{object}")?;
    }
    let waits = reports.iter().filter_map(|report| report.core_wait);
    if let Some(wait) = waits.reduce(f64::max).filter(|&wait| wait > TOLERATED_WAIT) {
        eprintln!(
            "erpc: warning: the benchmark did not have its cores to itself, and waited for one {:.0}% \
             of the time: stop other work, or choose idle cores with --cores",
            100.0 * wait
        );
    }
    let errors: u64 = reports.iter().map(Report::errors).sum();
    ensure!(
        errors == 0,
        "{errors} calls failed, or drew a wrong response"
    );
    if interrupted.is_set() {
        eprintln!("erpc: interrupted");
        process::exit(interrupt::STATUS);
    }
    Ok(())
}

/// Tells the progress line what a run is doing now.
fn announce(updates: &Sender<Update>, plan: &Plan, stage: &str, length: Option<Duration>) {
    let (transport, workload) = (plan.endpoint.transport_name(), plan.workload_name());
    let _ = updates.send(Update::Stage(
        format!("{transport} {workload}, {stage}"),
        length,
    ));
}

/// Carries out one plan, and sends its report, or for a sweep, its reports.
fn measure(args: &Args, plan: &Plan, index: usize, updates: &Sender<Update>) -> Result<()> {
    announce(updates, plan, "connecting", None);
    let cores = args.cores()?;
    let (mut child, server) = match &args.connect {
        Some(address) => (None, resolve(address)?),
        None => Child::start(index).map(|(child, address)| (Some(child), address))?,
    };
    let nexus = client_nexus(server)?;
    let link = child.as_ref().map(Child::id);
    let mut main = RpcArm::open(&plan.linked(link, 0, false), &nexus, 0)?;
    let scale = connect(&mut main, plan, &nexus, server, &mut child)?;
    let terms = main.terms()?;
    let mut other: Option<Box<dyn Arm>> = None;
    if let Some(child) = &mut child {
        if let Some(variant) = &plan.against {
            child.select(1)?;
            let mut arm = RpcArm::open(&variant.linked(link, 1, false), &nexus, 1)?;
            arm.connect(server, 1)?;
            child.connect_back(&mut arm, &nexus)?;
            other = Some(Box::new(arm));
        } else if args.baseline {
            other = Some(bare::client(
                &plan.linked(link, 1, false),
                &nexus,
                terms.mtu,
                child,
            )?);
        }
    }
    if let Some((client, _)) = cores {
        erpc::pin_to_core(client)?;
    }
    if args.is_sweep() {
        return sweep::run(&mut main, link, updates);
    }

    let rounds = if other.is_some() {
        (plan.duration.div_duration_f64(ROUND) as u32).max(1)
    } else {
        1
    };
    let mut select = |arm: usize| child.as_mut().map_or(Ok(()), |child| child.select(arm));
    let mut arms: Vec<&mut dyn Arm> = vec![&mut main];
    if let Some(other) = &mut other {
        arms.push(&mut **other);
    }
    let mut results = vec![Measured::new(); arms.len()];
    for (index, arm) in arms.iter_mut().enumerate() {
        select(index)?;
        arm.run(ROUND.min(plan.duration), &mut Measured::new())?;
    }
    let length = plan.duration * arms.len() as u32;
    announce(updates, plan, "measuring", Some(length));
    let contention = Contention::watch(link);
    for _ in 0..rounds {
        for (index, arm) in arms.iter_mut().enumerate() {
            select(index)?;
            arm.run(plan.duration / rounds, &mut results[index])?;
        }
        if interrupt::flag().is_set() {
            break;
        }
    }
    let mut report = Report::new(plan, terms, results, args.baseline);
    report.core_wait = contention.share();
    report.payload_checked = main.checks_payload();
    // This also learns whether the server's own calls, if it made any, went well.
    select(0)?;
    if let Some(scale) = scale.filter(|_| !interrupt::flag().is_set()) {
        announce(updates, plan, "all sessions active", Some(plan.duration));
        main.use_all_sessions();
        let mut all_active = Measured::new();
        main.run(ROUND.min(plan.duration), &mut Measured::new())?;
        main.run(plan.duration, &mut all_active)?;
        report.scale = Some((scale, all_active));
    }
    let _ = updates.send(Update::Report(Box::new(report)));
    Ok(())
}

/// Opens the main arm's sessions, and for the `sessions` workload, measures what they cost.
fn connect(
    arm: &mut RpcArm,
    plan: &Plan,
    nexus: &Nexus,
    server: std::net::SocketAddr,
    child: &mut Option<Child>,
) -> Result<Option<Scale>> {
    let processes = [Some(std::process::id()), child.as_ref().map(Child::id)];
    let before = processes.map(|process| process.and_then(resident_bytes));
    let started = std::time::Instant::now();
    arm.connect(server, 0)?;
    let connect_time = started.elapsed();
    if let Some(child) = child {
        child.connect_back(arm, nexus)?;
    }
    let grown = |side: usize| {
        let bytes = resident_bytes(processes[side]?)?.saturating_sub(before[side]?);
        Some(bytes / plan.sessions as u64)
    };
    Ok((plan.workload == Workload::Sessions).then(|| Scale {
        connect_time,
        client_bytes: grown(0),
        server_bytes: grown(1),
    }))
}

/// A process's resident memory, hugepages included.
fn resident_bytes(process: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kib = |field: &str| {
        status.lines().find_map(|line| {
            line.strip_prefix(field)?
                .trim()
                .strip_suffix(" kB")?
                .parse::<u64>()
                .ok()
        })
    };
    Some((kib("VmRSS:")? + kib("HugetlbPages:").unwrap_or(0)) * 1024)
}
