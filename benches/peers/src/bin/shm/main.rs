//! Compares eRPC's `shm` with UCX and iceoryx2: checked 32-byte echoes between two pinned processes.
//!
//! `shm [PAIRS]` alternates short runs of eRPC and of each peer that a feature has turned on. A
//! host may move the cores at any time, so a bare round trip is timed before and after each pair,
//! and pairs that ran with the cores near each other are reported apart from those with them far.

mod bare;
mod server;
mod with_erpc;
#[cfg(feature = "iceoryx2")]
mod with_iceoryx2;
#[cfg(feature = "ucx")]
mod with_ucx;

use std::env;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use self::server::Server;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;
type Bytes = [u8; 32];

const MAX_WINDOW: usize = 64;
/// The calls in flight, and how many calls are timed together so that no clock is read among them.
const WORKLOADS: [(usize, u64); 2] = [(1, 256), (MAX_WINDOW, 4096)];
const RUN: Duration = Duration::from_millis(20);
/// The cores are near if a cache line's round trip takes fewer nanoseconds than this.
const NEAR: f64 = 200.0;
/// A batch of calls that takes this long has failed.
const PATIENCE: Duration = Duration::from_secs(10);

/// One end of an echo service.
trait Endpoint {
    /// What the other end needs to find this one, as one word.
    fn address(&self) -> String;
    /// Connects the client to a server that is serving.
    fn connect(&mut self, server: &str) -> Result<()>;
    /// Echoes the requests of a client that has `window` in flight, until `stop` is set.
    fn serve(&mut self, window: usize, stop: &AtomicBool) -> Result<()>;
    /// Makes `calls` calls with `window` in flight, and checks every response.
    fn call(&mut self, window: usize, calls: u64) -> Result<()>;
}

/// Opens the client's end, or if it is given the client's address, the server's.
type Open = fn(client: Option<&str>) -> Result<Box<dyn Endpoint>>;

/// eRPC, and then its peers.
const SYSTEMS: &[(&str, Open)] = &[
    ("erpc", with_erpc::open),
    #[cfg(feature = "ucx")]
    ("ucx", with_ucx::open),
    #[cfg(feature = "iceoryx2")]
    ("iceoryx2", with_iceoryx2::open),
];

/// The bytes of call `number`, which differ from those of every other call.
fn request(number: u64) -> Bytes {
    let mut bytes = [7; 32];
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    bytes
}

/// Bounds a polling loop in time, and seldom reads the clock.
#[derive(Default)]
struct Watchdog {
    polls: u32,
    since: Option<Instant>,
}

impl Watchdog {
    fn tick(&mut self) -> Result<()> {
        self.polls = self.polls.wrapping_add(1);
        if self.polls.is_multiple_of(1 << 16)
            && self.since.get_or_insert_with(Instant::now).elapsed() > PATIENCE
        {
            return Err("the server does not answer".into());
        }
        Ok(())
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Repeats `batch`, which makes `calls` calls, for `duration`. Returns the nanoseconds per call of
/// the median batch. The first batch only warms up.
fn time(duration: Duration, calls: u64, mut batch: impl FnMut() -> Result<()>) -> Result<f64> {
    batch()?;
    let (mut times, end) = (Vec::new(), Instant::now() + duration);
    while times.is_empty() || Instant::now() < end {
        let started = Instant::now();
        batch()?;
        times.push(started.elapsed().as_nanos() as f64 / calls as f64);
    }
    Ok(median(times))
}

/// A client, and the process that serves it.
struct System {
    name: &'static str,
    client: Box<dyn Endpoint>,
    server: Server,
}

impl System {
    fn start(&(name, open): &(&'static str, Open)) -> Result<Self> {
        let mut client = open(None)?;
        let (mut server, address) = Server::start(name, &client.address())?;
        server.while_serving(MAX_WINDOW, || client.connect(&address))?;
        Ok(Self {
            name,
            client,
            server,
        })
    }

    /// The nanoseconds per call in one run.
    fn run(&mut self, (window, calls): (usize, u64)) -> Result<f64> {
        let batch = || self.client.call(window, calls);
        self.server
            .while_serving(window, || time(RUN, calls, batch))
    }
}

/// Nanoseconds per call in one run of each system, and per bare round trip before and after.
struct Pair {
    ours: f64,
    theirs: f64,
    bare: [f64; 2],
}

impl Pair {
    fn regime(&self) -> &'static str {
        match self.bare.map(|time| time < NEAR) {
            [true, true] => "near",
            [false, false] => "far",
            _ => "moved",
        }
    }
}

fn print(peer: &str, window: usize, pairs: &[Pair]) {
    for regime in ["near", "far", "moved"] {
        let pairs: Vec<_> = pairs
            .iter()
            .filter(|pair| pair.regime() == regime)
            .collect();
        if pairs.is_empty() {
            continue;
        }
        let of = |figure: fn(&Pair) -> f64| median(pairs.iter().map(|pair| figure(pair)).collect());
        println!(
            "{peer:<9} {window:>9} {regime:<6} {:>5} {:>8.0} {:>8.1} {:>8.1} {:>10.3} {:>10.2}",
            pairs.len(),
            of(|pair| pair.bare[0]),
            of(|pair| pair.ours),
            of(|pair| pair.theirs),
            of(|pair| pair.ours / pair.theirs),
            of(|pair| pair.theirs / pair.ours),
        );
    }
}

fn compare(count: usize, (client_core, server_core): (usize, usize)) -> Result<()> {
    let mut systems = SYSTEMS
        .iter()
        .map(System::start)
        .collect::<Result<Vec<_>>>()?;
    let [ours, peers @ ..] = &mut systems[..] else {
        unreachable!("eRPC is always there");
    };
    if peers.is_empty() {
        return Err("build with `--features ucx,iceoryx2`, or with one of them".into());
    }
    // Only now, since the servers and the libraries' own threads would inherit this.
    erpc::pin_to_core(client_core)?;
    println!("peer      in flight cores  pairs  bare ns  eRPC ns  peer ns time ratio rate ratio");
    for peer in peers {
        for workload in WORKLOADS {
            let mut pairs = Vec::new();
            for turn in 0..count {
                let before = bare::round_trip(server_core)?;
                // Each goes first in half of the pairs.
                let (ours, theirs) = if turn % 2 == 0 {
                    (ours.run(workload)?, peer.run(workload)?)
                } else {
                    let theirs = peer.run(workload)?;
                    (ours.run(workload)?, theirs)
                };
                let bare = [before, bare::round_trip(server_core)?];
                pairs.push(Pair { ours, theirs, bare });
            }
            print(peer.name, workload.0, &pairs);
        }
    }
    Ok(())
}

fn main() -> Result<()> {
    let [.., server_core, client_core] = erpc::allowed_cores()?[..] else {
        return Err("this needs two cores".into());
    };
    let args: Vec<_> = env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => compare(101, (client_core, server_core)),
        [pairs] => compare(pairs.parse()?, (client_core, server_core)),
        ["serve", name, client] => {
            let system = SYSTEMS.iter().find(|system| system.0 == name);
            let (_, open) = system.ok_or("there is no such system")?;
            server::serve(open(Some(client))?, server_core)
        }
        _ => Err("usage: shm [PAIRS]".into()),
    }
}
