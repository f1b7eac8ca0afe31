//! `erpc serve`.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use erpc::{Event, Fault, Nexus, NexusConfig, Rpc};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::checksum::{Checksum, MARK};
use crate::endpoint::{EndpointArgs, resolve};
use crate::units;

pub const SIZED: u8 = 1;
pub const ECHO: u8 = 2;
const SLEEP: u8 = 3;
const COUNT: u8 = 4;

/// Serve four test request types on endpoint 0
///
/// Type 1 replies with as many bytes as the request's first four say (little-endian): zeros, after
/// a 16-byte checksum of the request if its next four are `csum`. Type 2 echoes.
/// Type 3 sleeps on a worker for as many ms as the first four bytes say, then echoes.
/// Type 4 adds one to a counter and returns it (8 bytes, little-endian).
#[derive(clap::Args)]
pub struct Args {
    /// The management address; port 0 picks a free port
    #[arg(
        long,
        short,
        value_name = "HOST:PORT",
        default_value = "127.0.0.1:31850"
    )]
    listen: String,
    #[command(flatten)]
    endpoint: EndpointArgs,
    /// Threads for type 3
    #[arg(long, value_name = "N", default_value_t = 8)]
    workers: usize,
    /// Pin the polling thread to this core
    #[arg(long, value_name = "CORE")]
    pin: Option<usize>,
    /// Go on polling for this long when idle, before sleeping (udp and shm)
    #[arg(long, value_name = "D", default_value = "1ms", value_parser = units::duration)]
    spin: Duration,
    /// Report sessions opening and closing on stderr
    #[arg(long, short)]
    verbose: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let mut shared = NexusConfig::default();
    shared.workers = args.workers;
    let config = args.endpoint.config()?;
    let nexus = Nexus::with_config(resolve(&args.listen)?, shared)
        .with_context(|| format!("cannot listen on {}", args.listen))?;
    let mut builder = Rpc::builder(&nexus, 0).config(config).spin(args.spin);
    if let Some(core) = args.pin {
        builder = builder.pin(core);
    }
    let mut rpc = builder.transport(args.endpoint.open(&nexus)?).build()?;
    register_short(&mut rpc)?;
    rpc.register_worker(SLEEP, |request, responder| match leading_number(&request) {
        Some(millis) => {
            std::thread::sleep(Duration::from_millis(millis.into()));
            responder.send_buf(request);
        }
        None => responder.fail(Fault::BadRequest),
    })?;
    let verbose = args.verbose;
    rpc.on_event(move |_, event| {
        let line = match event {
            Event::TransportError(error) => error.to_string(),
            Event::Accepted(session, peer) if verbose => {
                format!("{session:?} from {}", peer.address)
            }
            Event::Closed(session, reason) if verbose => format!("{session:?}: {reason}"),
            _ => return,
        };
        // A server goes on when its log has no reader.
        let _ = writeln!(io::stderr(), "erpc: {line}");
    });

    // Ending in good order tells the clients at once.
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let transport = args.endpoint.transport_name();
    writeln!(
        io::stdout(),
        "listening on {} ({transport})",
        nexus.local_addr()
    )?;
    rpc.run_until(|_| stop.load(Ordering::Relaxed));
    Ok(())
}

/// Registers the types that run on the polling thread.
pub fn register_short(rpc: &mut Rpc) -> Result<()> {
    rpc.register(SIZED, |request, reply| match leading_number(&request) {
        Some(len) => reply.send_with(len as usize, |response| {
            response.fill(0);
            if request[4..].starts_with(&MARK)
                && let Some(checksum) = response.first_chunk_mut()
            {
                *checksum = Checksum::of(&request).to_bytes();
            }
        }),
        None => reply.fail(Fault::BadRequest),
    })?;
    rpc.register(ECHO, |request, mut reply| {
        // A long request has a buffer of its own already, which can go back as it is.
        if request.len() <= 1 << 16 {
            return reply.send(&request);
        }
        match request.keep(reply.context()) {
            Ok(buffer) => reply.send_buf(buffer),
            Err(_) => reply.fail(Fault::NoResponseMemory),
        }
    })?;
    let mut counter = 0u64;
    rpc.register(COUNT, move |_, reply| {
        counter += 1;
        reply.send(&counter.to_le_bytes());
    })?;
    Ok(())
}

fn leading_number(request: &[u8]) -> Option<u32> {
    request.first_chunk().copied().map(u32::from_le_bytes)
}
