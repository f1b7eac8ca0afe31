//! What the benchmarks share: two endpoints on a virtual clock, and a way to count instructions.

mod wire;

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::process::{self, Command};
use std::{env, fs};

use erpc_net_core::{Clock, Config, Endpoint, Instant, Manager, ManagerConfig, Output, Platform};

use self::wire::Wire;

/// The management address of both endpoints.
pub const ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1);

/// Moves on at each reading, by about what reading the TSC takes.
pub struct Ticking(pub Cell<u64>);

impl Clock for Ticking {
    fn now(&self) -> Instant {
        self.0.update(|nanos| nanos + 10);
        Instant::from_nanos(self.0.get())
    }
}

/// Endpoints 0 and 1 of one manager, joined by a queue in memory.
pub struct Pair {
    pub endpoints: [Endpoint<Wire>; 2],
    pub clock: Ticking,
    manager: Manager,
}

impl Pair {
    pub fn new(config: fn() -> Config) -> Self {
        let mut manager = Manager::new(ADDRESS, ManagerConfig::default(), 7).unwrap();
        let [first, second] = Wire::pair();
        let endpoints = [(0, first), (1, second)].map(|(id, wire)| {
            manager.attach(id);
            Endpoint::new(wire, config(), Platform::new(id.into())).unwrap()
        });
        let clock = Ticking(Cell::new(0));
        Self {
            endpoints,
            clock,
            manager,
        }
    }

    /// Makes four trips through the manager, which sends to itself. That completes any connect.
    pub fn manage(&mut self) {
        let Self {
            endpoints,
            clock,
            manager,
        } = self;
        for _ in 0..4 {
            for (id, endpoint) in (0..).zip(&mut *endpoints) {
                while let Some(command) = endpoint.next_command() {
                    manager.handle_command(clock.now(), id, command);
                }
            }
            while let Some(output) = manager.poll(clock.now()) {
                match output {
                    Output::Send(_, bytes) => {
                        manager.handle_datagram(clock.now(), ADDRESS, ADDRESS.ip(), &bytes)
                    }
                    Output::Deliver(id, notice) => {
                        endpoints[usize::from(id)].handle_notice(clock.now(), notice)
                    }
                    Output::Resolve(_) => unreachable!("the address is no host name"),
                }
            }
        }
    }
}

/// Runs this program with `args` under callgrind with `options`, and returns the instructions counted.
pub fn callgrind(options: &[&str], args: &[&str]) -> u64 {
    let profile = env::temp_dir().join(format!("erpc-instructions-{}", process::id()));
    let status = Command::new("valgrind")
        .args(["-q", "--tool=callgrind"])
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .args(options)
        .arg(env::current_exe().unwrap())
        .args(args)
        .status()
        .expect("this needs valgrind: `apt-get install valgrind`");
    assert!(status.success());
    let report = fs::read_to_string(&profile).unwrap();
    fs::remove_file(profile).unwrap();
    report
        .lines()
        .find_map(|line| line.strip_prefix("summary: ")?.parse().ok())
        .unwrap()
}
