//! The `erpc` command: a server, a client, benchmarks and a check of the machine.
#![forbid(unsafe_code)]

mod bench;
mod call;
mod checksum;
mod doctor;
mod endpoint;
mod serve;
mod settings;
mod units;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;

/// General-purpose datacenter RPCs at the speed of the hardware.
#[derive(Parser)]
#[command(name = "erpc", version)]
enum Command {
    Serve(serve::Args),
    Call(call::Args),
    Bench(bench::Args),
    Doctor(doctor::Args),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Serve(args) => serve::run(&args),
        Command::Call(args) => call::run(&args),
        Command::Bench(args) => bench::run(&args),
        Command::Doctor(args) => doctor::run(&args),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // A reader that has seen enough, such as `head`, needs no complaint.
    let io = error.downcast_ref::<std::io::Error>();
    if error.chain().count() > 1 || io.is_none_or(|io| io.kind() != ErrorKind::BrokenPipe) {
        eprintln!("erpc: {error:#}");
    }
    ExitCode::FAILURE
}
