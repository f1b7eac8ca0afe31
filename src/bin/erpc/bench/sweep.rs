//! `erpc bench load` without a rate: rising loads, up to the one that saturates the path.

use std::sync::mpsc::Sender;

use anyhow::{Result, ensure};

use super::contention::Contention;
use super::progress::Update;
use super::report::{Measured, Report};
use super::rpc_arm::RpcArm;
use super::{Arm, ROUND, announce, interrupt};

/// The loads, as percentages of the rate with a full window. Those above 100 are for when the
/// machine has become faster since that was measured.
const LOADS: [u8; 15] = [
    1, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100, 110, 125, 150, 200,
];

/// Sends a report for each load. `server` is the id of the server process, if that is our child.
pub fn run(arm: &mut RpcArm, server: Option<u32>, updates: &Sender<Update>) -> Result<()> {
    let (terms, duration) = (arm.terms()?, arm.plan.duration);
    arm.plan.rate = None;
    announce(updates, &arm.plan, "finding the peak rate", Some(duration));
    let mut warm_up = Measured::new();
    arm.run(ROUND.min(duration), &mut warm_up)?;
    let mut peak = Measured::new();
    arm.run(duration, &mut peak)?;
    let errors = warm_up.errors() + peak.errors();
    ensure!(
        errors == 0,
        "{errors} calls failed, or drew a wrong response"
    );

    for load in LOADS {
        if interrupt::flag().is_set() {
            break;
        }
        let rate = (peak.rps() * f64::from(load) / 100.0).round().max(1.0);
        arm.plan.rate = Some(rate);
        announce(
            updates,
            &arm.plan,
            &format!("{rate} calls/s"),
            Some(duration),
        );
        let (contention, mut measured) = (Contention::watch(server), Measured::new());
        arm.run(duration, &mut measured)?;
        let mut report = Report::new(&arm.plan, terms, vec![measured], false);
        report.core_wait = contention.share();
        let is_last = report.errors() != 0 || (load >= 100 && report.is_saturated());
        if updates.send(Update::Report(Box::new(report))).is_err() || is_last {
            break;
        }
    }
    Ok(())
}
