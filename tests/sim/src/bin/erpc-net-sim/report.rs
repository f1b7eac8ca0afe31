//! The tables and plots of the manual's `congestion.md`.

use std::error::Error;
use std::fs;
use std::path::Path;

use clap::ValueEnum;
use erpc_net_sim::experiment::{AllToAll, Cc, Incast, IncastResult, LARGE, Pair};
use plotters::prelude::{IntoLogRange, SeriesLabelPosition};
use serde_json::{Value, json};

use crate::LOSSES;
use crate::output::{Row, figure, table};
use crate::plot::{Chart, Series};

type Rows = Result<Vec<Row>, Box<dyn Error>>;

const SEEDS: [u64; 3] = [1, 2, 3];
const DEGREES: [usize; 3] = [20, 50, 100];
/// The paper's incast table (§6.5), without congestion control and with Timely: for each degree,
/// Gbit/s and the median and 99th percentile RTT in µs.
const PAPER_INCAST: [[[f64; 3]; 3]; 2] = [
    [
        [23.1, 202.0, 204.0],
        [23.0, 524.0, 524.0],
        [23.0, 1056.0, 1060.0],
    ],
    [
        [21.8, 39.0, 67.0],
        [18.4, 34.0, 174.0],
        [22.8, 349.0, 969.0],
    ],
];
/// The paper's loss table (§6.4), in Gbit/s.
const PAPER_LOSS: [f64; 5] = [73.0, 71.0, 57.0, 18.0, 2.5];
/// The paper's 99th percentile of background calls (§6.5), and its median among 100 nodes (§6.3).
const PAPER_BACKGROUND: u32 = 274;
const PAPER_ALL_TO_ALL: f64 = 12.7;

/// A table, which stands between `<!-- name -->` and `<!-- end -->` in the page.
#[derive(Clone, Copy, ValueEnum)]
pub enum Part {
    Incast,
    Variants,
    Packets,
    Background,
    Loss,
    AllToAll,
    Clean,
}

pub fn write(docs: &Path, only: &[Part]) -> Result<(), Box<dyn Error>> {
    let (page, plots) = (docs.join("congestion.md"), docs.join("plots"));
    let read = || fs::read_to_string(&page).map_err(|error| format!("{}: {error}", page.display()));
    read()?;
    fs::create_dir_all(&plots)?;
    for part in if only.is_empty() {
        Part::value_variants()
    } else {
        only
    } {
        let name = part.to_possible_value().ok_or("a part has no name")?;
        let marker = format!("<!-- {} -->\n", name.get_name());
        eprintln!("running {}", name.get_name());
        let rows = match part {
            Part::Incast => incast(&plots)?,
            Part::Variants => variants(),
            Part::Packets => packets(),
            Part::Background => background(),
            Part::Loss => loss(&plots)?,
            Part::AllToAll => all_to_all(),
            Part::Clean => clean(),
        };
        let text = read()?;
        let missing = || format!("{} has no place for {marker}", page.display());
        let (before, rest) = text.split_once(&marker).ok_or_else(missing)?;
        let after = &rest[rest.find("<!-- end -->").ok_or_else(missing)?..];
        fs::write(
            &page,
            format!("{before}{marker}\n{}\n\n{after}", table(&rows)),
        )?;
    }
    Ok(())
}

fn mean<T>(runs: &[T], value: impl Fn(&T) -> f64) -> f64 {
    runs.iter().map(value).sum::<f64>() / runs.len() as f64
}

/// The least and the most, or one figure if they read the same.
fn range<T>(runs: &[T], value: impl Fn(&T) -> f64) -> Value {
    let [least, most] =
        [f64::min, f64::max].map(|pick| runs.iter().map(&value).reduce(pick).map(figure));
    match (least, most) {
        (Some(least), Some(most)) if least != most => json!(format!("{least}–{most}")),
        (least, _) => json!(least),
    }
}

fn series(
    name: String,
    colour: usize,
    is_paper: bool,
    x: impl IntoIterator<Item = f64>,
    y: impl IntoIterator<Item = f64>,
) -> Series {
    let source = if is_paper { "paper" } else { "simulated" };
    Series {
        name: format!("{name}, {source}"),
        colour,
        is_paper,
        points: x.into_iter().zip(y).collect(),
    }
}

fn incast_columns(runs: &[IncastResult]) -> Row {
    vec![
        ("Simulated Gbit/s", range(runs, |run| run.gbps)),
        ("p50 µs", range(runs, |run| run.rtt.micros(0.5))),
        ("p99 µs", range(runs, |run| run.rtt.micros(0.99))),
        ("Jain", range(runs, |run| run.jain)),
    ]
}

fn incast(plots: &Path) -> Rows {
    let (mut rows, mut tails, mut traces) = (Vec::new(), Vec::new(), Vec::new());
    for (colour, cc) in Cc::ALL.into_iter().enumerate() {
        let paper = PAPER_INCAST.get(colour);
        let runs = DEGREES.map(|degree| SEEDS.map(|seed| Incast::new(degree, cc).run(seed)));
        for (index, runs) in runs.iter().enumerate() {
            let mut row = vec![
                ("Control", json!(cc.name())),
                ("Flows", json!(DEGREES[index])),
            ];
            row.extend(incast_columns(runs));
            let theirs = paper.map(|paper| paper[index].map(|value| value.to_string()).join(" / "));
            row.push(("Paper's Gbit/s / p50 / p99", json!(theirs)));
            rows.push(row);
        }
        let degrees = DEGREES.map(|degree| degree as f64);
        let ours = runs
            .iter()
            .map(|runs| mean(runs, |run| run.rtt.micros(0.99)));
        tails.push(series(cc.name().into(), colour, false, degrees, ours));
        let theirs = paper.map(|paper| paper.map(|row| row[2]));
        tails.extend(theirs.map(|theirs| series(cc.name().into(), colour, true, degrees, theirs)));
        // A step in which no packet was answered has no round trip.
        let steps = (1..).map(|step| (Incast::TRACE_STEP * step).as_secs_f64() * 1e3);
        let peaks = steps
            .zip(&runs[2][0].trace)
            .filter(|(_, peak)| !peak.is_zero());
        let (x, y): (Vec<_>, Vec<_>) = peaks
            .map(|(at, peak)| (at, peak.as_secs_f64() * 1e6))
            .unzip();
        traces.push(series(cc.name().into(), colour, false, x, y));
    }
    Chart {
        title: "Incast: 99th percentile RTT, simulated and in the paper",
        x_label: "Flows",
        y_label: "Per-packet RTT (µs)",
        legend: SeriesLabelPosition::UpperLeft,
        series: tails,
    }
    .draw(&plots.join("incast.svg"), 10.0..110.0, 0.0..1200.0)?;
    Chart {
        title: "The start of a 100-way incast, simulated",
        x_label: "Time (ms)",
        y_label: "Longest RTT in each 50 µs (µs)",
        legend: SeriesLabelPosition::MiddleRight,
        series: traces,
    }
    .draw(&plots.join("incast-start.svg"), 0.0..21.0, 0.0..1200.0)?;
    Ok(rows)
}

fn variants() -> Vec<Row> {
    let row = |name: &str, incast: &Incast| {
        let mut row = vec![("Variant", json!(name))];
        row.extend(incast_columns(&SEEDS.map(|seed| incast.run(seed))));
        row
    };
    let mut incast = Incast::new(100, Cc::Timely);
    let variants = incast.variants();
    let mut rows: Vec<_> = variants
        .iter()
        .map(|(name, incast)| row(name, incast))
        .collect();
    incast.size = LARGE;
    let mut name = String::from("The paper's 8 MB requests");
    for (setting, bytes) in incast.raised_memory() {
        name += &format!(", `{setting}` {} MiB", bytes >> 20);
    }
    rows.push(row(&name, &incast));
    rows
}

fn packets() -> Vec<Row> {
    let mut rows = Vec::new();
    for cc in [Cc::Timely, Cc::Dcqcn] {
        for &packet in &Incast::PACKETS[1..] {
            for degree in [8, 20, 50, 100] {
                let mut incast = Incast::new(degree, cc);
                incast.packet = packet;
                let mut row = vec![
                    ("Control", json!(cc.name())),
                    ("Packet", json!(packet)),
                    ("Flows", json!(degree)),
                ];
                row.extend(incast_columns(&SEEDS.map(|seed| incast.run(seed))));
                rows.push(row);
            }
        }
    }
    rows
}

fn background() -> Vec<Row> {
    let [paper, standard, _, jumbo] = Incast::PACKETS;
    let row = |(cc, packet): (Cc, usize)| {
        let mut incast = Incast::new(100, cc).with_background();
        incast.packet = packet;
        let run = incast.run(SEEDS[0]);
        let calls = |quantile| {
            json!(
                run.background
                    .as_ref()
                    .map(|calls| calls.latency.micros(quantile))
            )
        };
        vec![
            ("Control", json!(cc.name())),
            ("Packet", json!(packet)),
            ("Simulated incast Gbit/s", json!(run.gbps)),
            ("Incast p99 RTT µs", json!(run.rtt.micros(0.99))),
            ("Calls' p50 µs", calls(0.5)),
            ("Calls' p99 µs", calls(0.99)),
            (
                "Paper's p99 µs",
                json!((cc == Cc::Timely && packet == paper).then_some(PAPER_BACKGROUND)),
            ),
        ]
    };
    let larger = [(Cc::Timely, standard), (Cc::Timely, jumbo)];
    let runs = Cc::ALL.map(|cc| (cc, paper)).into_iter().chain(larger);
    runs.map(row).collect()
}

fn loss(plots: &Path) -> Rows {
    let run = |classic| {
        LOSSES.map(|loss| {
            SEEDS.map(|seed| Pair::loss_table(loss, classic).run(Cc::Timely, seed).gbps)
        })
    };
    let [classic, selective] = [true, false].map(run);
    let means = |runs: [[f64; 3]; 6]| runs.map(|runs| mean(&runs, |&gbps| gbps));
    Chart {
        title: "8 MB requests under loss, simulated and in the paper",
        x_label: "Share of packets lost",
        y_label: "Gbit/s",
        legend: SeriesLabelPosition::LowerLeft,
        series: vec![
            series("selective".into(), 1, false, LOSSES, means(selective)),
            series("go-back-N".into(), 0, false, LOSSES, means(classic)),
            series("go-back-N".into(), 0, true, LOSSES, PAPER_LOSS),
        ],
    }
    .draw(
        &plots.join("loss.svg"),
        (5e-8..2e-2).log_scale(),
        0.0..100.0,
    )?;
    let row = |index: usize| {
        vec![
            ("Loss", json!(format!("{:e}", LOSSES[index]))),
            (
                "Paper's Gbit/s",
                json!(PAPER_LOSS.get(index).map(f64::to_string)),
            ),
            ("Go-back-N, simulated", range(&classic[index], |&gbps| gbps)),
            (
                "Selective, simulated",
                range(&selective[index], |&gbps| gbps),
            ),
        ]
    };
    Ok((0..LOSSES.len()).map(row).collect())
}

fn all_to_all() -> Vec<Row> {
    let row = |cc: Cc| {
        let all = AllToAll::new(cc);
        let run = all.run(SEEDS[0]);
        vec![
            ("Control", json!(cc.name())),
            (
                "Simulated M calls/s per node",
                json!(run.rps / 1e6 / all.nodes as f64),
            ),
            ("p50 µs", json!(run.latency.micros(0.5))),
            ("p99 µs", json!(run.latency.micros(0.99))),
            ("Resent", json!(run.retransmits)),
            (
                "Paper's p50 µs",
                json!((cc == Cc::Timely).then_some(PAPER_ALL_TO_ALL)),
            ),
        ]
    };
    Cc::ALL.map(row).into()
}

fn clean() -> Vec<Row> {
    let row = |(name, pair): (&str, Pair)| {
        let runs = SEEDS.map(|seed| Cc::ALL.map(|cc| pair.run(cc, seed).gbps));
        let kept = |cc: Cc| range(&runs, |run| 100.0 * run[cc as usize] / run[0]);
        vec![
            ("Path", json!(format!("`{name}`"))),
            ("Simulated Gbit/s with none", range(&runs, |run| run[0])),
            ("Timely keeps %", kept(Cc::Timely)),
            ("DCQCN keeps %", kept(Cc::Dcqcn)),
        ]
    };
    Pair::clean_paths().into_iter().map(row).collect()
}
