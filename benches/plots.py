#!/usr/bin/env python3
"""Runs benchmarks, and draws the plots of docs/performance.md and docs/overload.md.

    cargo build --release --bin erpc --features dpdk && benches/plots.py target/release/erpc docs/plots

Name plots after the directory to draw only those. Needs matplotlib.
"""

import argparse
import json
import statistics
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib

matplotlib.use("svg")
from matplotlib import pyplot
from matplotlib.figure import Figure

Report = dict[str, Any]

# Each point from `erpc bench` is the median of this many short runs, taken in turn with the others.
REPEATS: int = 5
SERIES: dict[str, list[str]] = {
    "shm": ["--transport", "shm"],
    "dpdk (memif)": ["--transport", "dpdk"],
    "dpdk (memif), classic": ["--transport", "dpdk", "--classic"],
    "udp (loopback)": ["--transport", "udp"],
}
PERCENTILES: dict[str, str] = {
    "p50_us": "median",
    "p99_us": "99%",
    "p999_us": "99.9%",
    "p9999_us": "99.99%",
}
MARKERS: str = "os^D"


def report_of(command: list[str]) -> Report:
    return json.loads(subprocess.run([*command, "--json"], check=True, stdout=subprocess.PIPE).stdout)


def sweep(erpc: str, workload: list[str], values: list[str], figure: str) -> dict[str, list[float]]:
    """The median `figure` of each series, with each of `values` as the workload's last argument."""
    samples: dict[str, list[list[float]]] = {name: [[] for _ in values] for name in SERIES}
    for _ in range(REPEATS):
        for place, value in enumerate(values):
            for name, flags in SERIES.items():
                report = report_of([erpc, "bench", *workload, value, *flags, "--duration", "100ms"])
                samples[name][place].append(report[figure])
    return {name: [statistics.median(runs) for runs in points] for name, points in samples.items()}


def draw(values: list[str], lines: dict[str, list[float]], labels: tuple[str, str]) -> Figure:
    figure, axes = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")
    for (name, points), marker in zip(lines.items(), MARKERS):
        axes.plot(values, points, marker=marker, label=name)
    axes.set(xlabel=labels[0], ylabel=labels[1], ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def rate(erpc: str) -> Figure:
    windows = ["1", "4", "16", "64", "256"]
    rates = sweep(erpc, ["rate", "--window"], windows, "rps")
    millions = {name: [rate / 1e6 for rate in points] for name, points in rates.items()}
    return draw(windows, millions, ("32-byte calls in flight", "Million calls per second"))


def bandwidth(erpc: str) -> Figure:
    sizes = ["1KiB", "8KiB", "64KiB", "512KiB", "4MiB"]
    bandwidths = sweep(erpc, ["bandwidth", "--size"], sizes, "gbps")
    return draw(sizes, bandwidths, ("Request size, one in flight", "Gbit/s"))


def load(erpc: str, transport: str) -> Figure:
    """Latency against throughput. One sweep chooses the rates, and the other runs repeat them."""
    command = [erpc, "bench", "load", "--transport", transport, "--duration", "200ms"]
    points = [[run] for run in report_of(command)["runs"]]
    for _ in range(REPEATS - 1):
        for runs in points:
            runs.append(report_of([*command, "--rate", str(round(runs[0]["offered_rps"]))]))

    def medians(key: str) -> list[float]:
        return [statistics.median(run[key] for run in runs) for runs in points]

    figure, axes = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")
    millions = [rate / 1e6 for rate in medians("rps")]
    for (key, name), marker in zip(PERCENTILES.items(), MARKERS):
        axes.plot(millions, medians(key), marker=marker, label=name)
    axes.set(xlabel=f"Million calls per second on {transport}", xlim=(0, None))
    axes.set(ylabel="Latency from when a call was due, µs", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(PERCENTILES))
    return figure


def overload(report: Report) -> Figure:
    """Goodput above p99, with a column for each kind of handler."""
    handlers = list(dict.fromkeys(point["handler"] for point in report["points"]))
    figure, grid = pyplot.subplots(
        2, len(handlers), figsize=(8.4, 5), sharex=True, sharey="row", squeeze=False, layout="constrained"
    )
    for handler, goodput, latency in zip(handlers, *grid):
        for is_shedding, name, style in [(True, "Load shedding on", "o-"), (False, "Load shedding off", "s--")]:
            points = [p for p in report["points"] if (p["handler"], p["load_shedding"]) == (handler, is_shedding)]
            loads = [point["load"] for point in points]
            goodput.plot(loads, [100 * point["goodput"] for point in points], style, markersize=4, label=name)
            latency.plot(loads, [point["p99_ms"] for point in points], style, markersize=4)
        latency.axhline(report["deadline_ms"], color="gray", linestyle=":")
        goodput.set(title=f"{handler.capitalize()} handler", ylim=(-3, 105))
        latency.set(xscale="log", ylim=(0, 1.1 * report["deadline_ms"]))
        latency.set_xticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
        latency.minorticks_off()
        goodput.grid(alpha=0.3)
        latency.grid(alpha=0.3)
    grid[0][0].set(ylabel="Goodput, % of capacity")
    grid[1][0].set(ylabel="p99 of answered calls, ms")
    figure.supxlabel("Offered load, times capacity", fontsize="medium")
    figure.legend(*grid[0][0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("erpc", help="the erpc command")
    parser.add_argument("directory", type=Path)
    parser.add_argument("plots", nargs="*", help="rate, bandwidth, load-udp, load-shm, load-dpdk or overload")
    parser.add_argument("--overload-report", type=Path, help="draw this output of the overload benchmark's --json")
    args = parser.parse_args()

    def overload_report() -> Report:
        if args.overload_report:
            return json.loads(args.overload_report.read_text())
        manifest = Path(__file__).resolve().parent.with_name("Cargo.toml")
        return report_of(["cargo", "bench", f"--manifest-path={manifest}", "--bench=overload", "--"])

    plots: dict[str, Callable[[], Figure]] = {
        "rate": lambda: rate(args.erpc),
        "bandwidth": lambda: bandwidth(args.erpc),
        "load-udp": lambda: load(args.erpc, "udp"),
        "load-shm": lambda: load(args.erpc, "shm"),
        "load-dpdk": lambda: load(args.erpc, "dpdk"),
        "overload": lambda: overload(overload_report()),
    }
    if unknown := set(args.plots) - set(plots):
        parser.error(f"there is no plot called {unknown.pop()}")
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "erpc"})
    for name in args.plots or plots:
        plots[name]().savefig(args.directory / f"{name}.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
