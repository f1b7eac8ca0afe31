//! `erpc bench`.
//!
//! A run has one or two *arms*: the calls being measured, and what they are compared with. Arms
//! take turns in short rounds, since a machine's speed can change from one second to the next.

mod args;
mod bare;
mod child;
mod load;
mod report;
mod rpc_arm;

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use erpc::Nexus;

pub use self::args::Args;
use self::args::{Plan, Workload};
use self::child::Child;
use self::report::{Measured, Report, Scale};
use self::rpc_arm::RpcArm;
use crate::endpoint::{client_nexus, resolve};

/// The length of a round, when there are arms to alternate.
const ROUND: Duration = Duration::from_millis(50);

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
    let out = &mut io::stdout();
    let mut reports = Vec::new();
    for (index, plan) in plans.iter().enumerate() {
        // Each run pins a thread of its own, which leaves this one free to start the next.
        let run = std::thread::scope(|scope| scope.spawn(|| measure(args, plan, index)).join());
        let report = run.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        if !args.json {
            report.print(out, index == 0)?;
        }
        reports.push(report);
    }
    if args.json {
        writeln!(out, "{}", report::json(&reports))?;
    }
    let errors: u64 = reports.iter().map(Report::errors).sum();
    ensure!(
        errors == 0,
        "{errors} calls failed, or drew a wrong response"
    );
    Ok(())
}

fn measure(args: &Args, plan: &Plan, index: usize) -> Result<Report> {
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
    for _ in 0..rounds {
        for (index, arm) in arms.iter_mut().enumerate() {
            select(index)?;
            arm.run(plan.duration / rounds, &mut results[index])?;
        }
    }
    let mut report = Report::new(plan, terms, results, args.baseline);
    // This also learns whether the server's own calls, if it made any, went well.
    select(0)?;
    if let Some(scale) = scale {
        main.use_all_sessions();
        let mut all_active = Measured::new();
        main.run(ROUND.min(plan.duration), &mut Measured::new())?;
        main.run(plan.duration, &mut all_active)?;
        report.scale = Some((scale, all_active));
    }
    Ok(report)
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
