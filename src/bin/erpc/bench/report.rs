//! What a benchmark measured, as a table or as JSON.

use std::io::{self, Write};
use std::time::Duration;

use erpc::SessionStats;
use hdrhistogram::Histogram;
use serde_json::{Value, json};

use super::args::{Plan, Workload};

const HEADING: &str =
    "transport  workload      size window     calls/s   Gbit/s    p50 µs    p99 µs resends errors";
const LOAD_HEADING: &str = "transport   size window    offered/s     calls/s    p50 µs    p99 µs  p99.9 µs p99.99 µs resends errors";

/// For latencies in nanoseconds, up to a minute.
pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(60_000_000_000, 3).expect("these bounds are valid")
}

/// One turn of one arm.
#[derive(Clone, Copy, Default)]
pub struct Round {
    pub elapsed: Duration,
    /// Responses that were checked and found right.
    pub replies: u64,
    /// The data in each request.
    pub bytes_each: usize,
    pub retransmits: u64,
    pub errors: u64,
    /// About how many calls of an open loop were still waiting for room when it ended.
    pub unsent: u64,
}

impl Round {
    fn rps(&self) -> f64 {
        self.replies as f64 / self.elapsed.as_secs_f64().max(1e-9)
    }

    fn gbps(&self) -> f64 {
        self.rps() * self.bytes_each as f64 * 8e-9
    }
}

/// A round, with its median latency in microseconds.
type Timed = (Round, f64);

/// Medians over pairs of rounds, of the main arm against the other.
struct Comparison {
    throughput: f64,
    /// The ratio of median latencies, and their difference, unless one arm times whole messages
    /// and the other their packets.
    p50: Option<(f64, f64)>,
}

/// All the turns of one arm.
#[derive(Clone)]
pub struct Measured {
    total: Round,
    latencies: Histogram<u64>,
    rounds: Vec<Timed>,
}

fn micros(latencies: &Histogram<u64>, quantile: f64) -> f64 {
    latencies.value_at_quantile(quantile) as f64 / 1e3
}

impl Measured {
    pub fn new() -> Self {
        Self {
            total: Round::default(),
            latencies: histogram(),
            rounds: Vec::new(),
        }
    }

    /// Adds a round, and empties its `latencies`.
    pub fn add(&mut self, round: Round, latencies: &mut Histogram<u64>) {
        self.total = Round {
            elapsed: self.total.elapsed + round.elapsed,
            replies: self.total.replies + round.replies,
            bytes_each: round.bytes_each,
            retransmits: self.total.retransmits + round.retransmits,
            errors: self.total.errors + round.errors,
            unsent: self.total.unsent + round.unsent,
        };
        self.rounds.push((round, micros(latencies, 0.5)));
        self.latencies += &*latencies;
        latencies.reset();
    }

    pub fn rps(&self) -> f64 {
        self.total.rps()
    }

    pub fn errors(&self) -> u64 {
        self.total.errors
    }

    fn json(&self) -> Value {
        json!({
            "rps": self.total.rps(),
            "gbps": self.total.gbps(),
            "p50_us": micros(&self.latencies, 0.5),
            "p99_us": micros(&self.latencies, 0.99),
            "p999_us": micros(&self.latencies, 0.999),
            "p9999_us": micros(&self.latencies, 0.9999),
            "retransmits": self.total.retransmits,
            "errors": self.total.errors,
            "responses": self.total.replies,
            "seconds": self.total.elapsed.as_secs_f64(),
        })
    }

    fn columns(&self, workload: Workload) -> String {
        let (total, latency) = (&self.total, |quantile| micros(&self.latencies, quantile));
        if workload == Workload::Load {
            let [p50, p99, p999, p9999] = [0.5, 0.99, 0.999, 0.9999].map(latency);
            let (rps, resends, errors) = (total.rps(), total.retransmits, total.errors);
            return format!(
                "{rps:>11.0} {p50:>9.2} {p99:>9.2} {p999:>9.2} {p9999:>9.2} {resends:>7} {errors:>6}"
            );
        }
        format!(
            "{:>11.0} {:>8.2} {:>9.2} {:>9.2} {:>7} {:>6}",
            total.rps(),
            total.gbps(),
            latency(0.5),
            latency(0.99),
            total.retransmits,
            total.errors
        )
    }
}

/// What the sessions of the `sessions` workload cost.
pub struct Scale {
    pub connect_time: Duration,
    /// The growth of each process's resident memory, per session.
    pub client_bytes: Option<u64>,
    pub server_bytes: Option<u64>,
}

/// One run.
pub struct Report {
    plan: Plan,
    terms: SessionStats,
    /// The main arm, and what it alternated with.
    arms: Vec<Measured>,
    other_name: &'static str,
    /// With the rate when calls go round all the sessions.
    pub scale: Option<(Scale, Measured)>,
    pub payload_checked: bool,
    /// The share of the time that a polling thread waited for its core, if that was noticeable.
    pub core_wait: Option<f64>,
}

impl Report {
    pub fn new(plan: &Plan, terms: SessionStats, arms: Vec<Measured>, baseline: bool) -> Self {
        Self {
            plan: plan.clone(),
            terms,
            arms,
            other_name: if baseline { "baseline" } else { "against" },
            scale: None,
            payload_checked: true,
            core_wait: None,
        }
    }

    /// A bare echo that loses a packet has not failed, so only the calls count.
    pub fn errors(&self) -> u64 {
        let calls = self
            .arms
            .iter()
            .take(if self.plan.against.is_some() { 2 } else { 1 });
        calls
            .chain(self.scale.iter().map(|scale| &scale.1))
            .map(|arm| arm.total.errors)
            .sum()
    }

    /// Whether an open loop fell more than 5% short of the rate that it was offered.
    pub fn is_saturated(&self) -> bool {
        let (total, planned) = (&self.arms[0].total, self.plan.duration);
        // It is judged by the calls that did arrive, since their number is random.
        let arrived = (total.replies + total.unsent) as f64;
        total.rps() < 0.95 * arrived / total.elapsed.min(planned).as_secs_f64()
    }

    fn comparison(&self) -> Option<Comparison> {
        let (ours, theirs) = (&self.arms[0], self.arms.get(1)?);
        let median = |figure: fn(&Timed, &Timed) -> f64| {
            let pairs = ours.rounds.iter().zip(&theirs.rounds);
            let mut values: Vec<f64> = pairs.map(|(ours, theirs)| figure(ours, theirs)).collect();
            values.sort_by(f64::total_cmp);
            (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
        };
        Some(match ours.total.bytes_each == theirs.total.bytes_each {
            true => Comparison {
                throughput: median(|ours, theirs| ours.0.rps() / theirs.0.rps()),
                p50: Some((
                    median(|ours, theirs| ours.1 / theirs.1),
                    median(|ours, theirs| ours.1 - theirs.1),
                )),
            },
            false => Comparison {
                throughput: median(|ours, theirs| ours.0.gbps() / theirs.0.gbps()),
                p50: None,
            },
        })
    }

    fn json(&self) -> Value {
        let plan = &self.plan;
        let mut object = self.arms[0].json();
        object["workload"] = plan.workload_name().into();
        object["transport"] = plan.endpoint.transport_name().into();
        object["classic"] = self.terms.extensions.is_empty().into();
        object["size"] = plan.size.into();
        object["window"] = plan.window.into();
        object["sessions"] = plan.sessions.into();
        object["loss"] = plan.loss.into();
        object["mtu"] = self.terms.mtu.into();
        object["payload_checked"] = self.payload_checked.into();
        object["core_wait"] = self.core_wait.into();
        if let Some(rate) = plan.rate {
            object["offered_rps"] = rate.into();
            object["unsent"] = self.arms[0].total.unsent.into();
            object["saturated"] = self.is_saturated().into();
        }
        if let Some(Comparison { throughput, p50 }) = self.comparison() {
            let (p50, p50_extra_us) = p50.unzip();
            object[self.other_name] = self.arms[1].json();
            object["ratio"] =
                json!({ "throughput": throughput, "p50": p50, "p50_extra_us": p50_extra_us });
            object["rounds"] = self.arms[0].rounds.len().into();
        }
        if let Some((scale, all_active)) = &self.scale {
            object["all_active"] = all_active.json();
            object["connect_seconds"] = scale.connect_time.as_secs_f64().into();
            object["bytes_per_session"] =
                json!({ "client": scale.client_bytes, "server": scale.server_bytes });
        }
        object
    }

    pub fn print(&self, out: &mut impl Write, with_heading: bool) -> io::Result<()> {
        let plan = &self.plan;
        let (transport, columns) = (
            plan.endpoint.transport_name(),
            self.arms[0].columns(plan.workload),
        );
        let (size, window) = (plan.size, plan.window);
        let (heading, label) = match plan.rate {
            Some(rate) => (LOAD_HEADING, format!("{size:>5} {window:>6} {rate:>12}")),
            None => (
                HEADING,
                format!("{:<9} {size:>8} {window:>6}", plan.workload_name()),
            ),
        };
        if with_heading {
            writeln!(out, "{heading}")?;
        }
        writeln!(out, "{transport:<10} {label} {columns}")?;
        if let Some(Comparison { throughput, p50 }) = self.comparison() {
            let name = match &plan.against {
                None => "bare echo, per packet",
                Some(other) if other.sessions != plan.sessions => "with no idle sessions",
                Some(_) => "against",
            };
            writeln!(out, "  {name:<34} {}", self.arms[1].columns(plan.workload))?;
            let rounds = self.arms[0].rounds.len();
            let p50 = p50.map_or(String::new(), |(ratio, _)| format!(", p50 {ratio:.2}x"));
            writeln!(
                out,
                "  median ratio of {rounds} rounds: throughput {throughput:.2}x{p50}"
            )?;
        }
        if let Some((scale, all_active)) = &self.scale {
            writeln!(
                out,
                "  {:<34} {}",
                "with all sessions active",
                all_active.columns(plan.workload)
            )?;
            write!(
                out,
                "  {} sessions opened in {:.2?}",
                plan.sessions, scale.connect_time
            )?;
            for (side, bytes) in [
                ("client", scale.client_bytes),
                ("server", scale.server_bytes),
            ] {
                bytes.map_or(Ok(()), |bytes| {
                    write!(out, "; {bytes} bytes each at the {side}")
                })?;
            }
            writeln!(out)?;
        }
        Ok(())
    }
}

/// One object that holds every run of a sweep, and at the top, the figures of the highest load that
/// was kept up with.
pub fn sweep_json(reports: &[Report]) -> Value {
    let sustained = reports.iter().rfind(|report| !report.is_saturated());
    let mut object = sustained.unwrap_or(&reports[0]).json();
    object["errors"] = reports.iter().map(Report::errors).sum::<u64>().into();
    object["runs"] = reports.iter().map(Report::json).collect();
    object
}

/// One object. For a suite it holds every run, and at the top, each headline figure of the first
/// transport from the workload that is meant for it.
pub fn json(reports: &[Report]) -> Value {
    let runs: Vec<Value> = reports.iter().map(Report::json).collect();
    if let [only] = &runs[..] {
        return only.clone();
    }
    let of = |workload: Workload| {
        // A suite that was interrupted may not have come to this workload.
        let place = reports
            .iter()
            .position(|report| report.plan.workload == workload);
        place.map_or(&Value::Null, |place| &runs[place])
    };
    let headlines = |part: fn(&Value) -> &Value| {
        let sum = |name: &str| {
            runs.iter()
                .filter_map(|run| part(run)[name].as_u64())
                .sum::<u64>()
        };
        json!({
            "rps": part(of(Workload::Rate))["rps"],
            "gbps": part(of(Workload::Bandwidth))["gbps"],
            "p50_us": part(of(Workload::Latency))["p50_us"],
            "p99_us": part(of(Workload::Latency))["p99_us"],
            "retransmits": sum("retransmits"),
            "errors": sum("errors"),
        })
    };
    let mut object = headlines(|run| run);
    if runs[0].get("baseline").is_some() {
        object["baseline"] = headlines(|run| &run["baseline"]);
    }
    object["runs"] = runs.into();
    object
}
