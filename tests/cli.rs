//! The `erpc` command, run as a user runs it.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::UdpSocket;
use std::os::fd::FromRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Output, Stdio};
use std::{ptr, thread};

use erpc::{Nexus, Rpc};
use serde_json::Value;

fn erpc(args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_erpc"));
    command
        .args(args.split_whitespace())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    command
}

fn run(args: &str, input: &[u8]) -> Output {
    let mut child = erpc(args).stderr(Stdio::piped()).spawn().unwrap();
    // A command that refuses its arguments reads nothing.
    let _ = child.stdin.take().unwrap().write_all(input);
    child.wait_with_output().unwrap()
}

#[track_caller]
fn stdout(args: &str, input: &[u8]) -> Vec<u8> {
    let output = run(args, input);
    assert!(
        output.status.success(),
        "{args}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    output.stdout
}

#[track_caller]
fn assert_fails(args: &str, input: &[u8], cause: &str) {
    let output = run(args, input);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        matches!(output.status.code(), Some(1 | 2)),
        "{args}: {}",
        output.status
    );
    assert!(
        stderr.contains(cause) && output.stdout.is_empty(),
        "{args}: {stderr}"
    );
}

struct Server {
    process: Child,
    address: String,
}

impl Server {
    fn start(args: &str) -> Self {
        let mut process = erpc(&format!("serve --listen 127.0.0.1:0 {args}"))
            .spawn()
            .unwrap();
        let line = BufReader::new(process.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        let address = line.split(' ').nth(2).unwrap().to_owned();
        Self { process, address }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn serve_answers_its_four_types() {
    for flags in ["", "--classic", "--transport shm"] {
        let server = Server::start(flags);
        let call = |kind: u8, input: &[u8]| {
            stdout(
                &format!("call {} --type {kind} {flags}", server.address),
                input,
            )
        };
        let long: Vec<u8> = (0..251).cycle().take(300_000).collect();
        assert_eq!(call(1, &70_000u32.to_le_bytes()).len(), 70_000);
        assert_eq!((call(2, b""), call(2, &long)), (vec![], long));
        assert_eq!(call(3, b"\x14\0\0\0zzz"), b"\x14\0\0\0zzz");
        assert_eq!(
            [call(4, b""), call(4, b"")],
            [1u64.to_le_bytes(), 2u64.to_le_bytes()]
        );
    }
}

#[test]
fn a_failed_call_gives_its_cause_and_no_output() {
    let server = Server::start("");
    for (flags, input, cause) in [
        ("--type 9", &b""[..], "no handler"),
        ("--type 1", b"", "could not be decoded"),
        ("--type 1", &u32::MAX.to_le_bytes(), "too large"),
        ("--type 2", &vec![0; (8 << 20) + 1], "8388608"),
        (
            "--type 3 --timeout 200ms",
            &60_000u32.to_le_bytes(),
            "timed out",
        ),
        ("--type 2 --endpoint 7", b"", "no such endpoint"),
        ("--type 2 --transport shm", b"", "different transports"),
        ("--type 255", b"", "255"),
    ] {
        assert_fails(&format!("call {} {flags}", server.address), input, cause);
    }
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let call = format!(
        "call {} --type 2 --set connect_timeout=200ms",
        silent.local_addr().unwrap()
    );
    assert_fails(&call, b"", "no answer to the connect");
    assert_fails(
        &format!("serve --listen {}", server.address),
        b"",
        "cannot listen",
    );
}

#[test]
fn unfit_flags_are_refused_by_name() {
    for (args, cause) in [
        ("bench rate --transport pigeon", "`pigeon`"),
        ("bench rate --size 9MiB", "8388608"),
        ("bench rate --size big", "--size"),
        ("bench rate --window 0", "--window"),
        ("bench rate --duration 0s", "--duration"),
        ("bench rate --rate 1000", "--rate"),
        ("bench load --rate 0", "--rate"),
        ("bench load --rate 1000 --baseline", "--baseline"),
        ("bench load --against congestion=none", "--rate"),
        ("bench rate --loss 1", "--loss"),
        ("bench rate --set credits=0", "`credits`"),
        ("bench rate --set colour=red", "`colour`"),
        ("bench rate --option colour=red", "`colour`"),
        ("serve --listen 127.0.0.1:0 --set slots=3", "`slots`"),
        ("call 127.0.0.1 --type 2", "HOST:PORT"),
    ] {
        assert_fails(args, b"", cause);
    }
}

#[track_caller]
fn bench(args: &str) -> Value {
    let report: Value = serde_json::from_slice(&stdout(
        &format!("bench {args} --json --duration 50ms"),
        b"",
    ))
    .unwrap();
    assert_has_figures(&report);
    assert_eq!(report["errors"], 0);
    report
}

#[track_caller]
fn assert_has_figures(report: &Value) {
    for name in ["rps", "gbps", "p50_us", "p99_us"] {
        assert!(report[name].as_f64().unwrap() > 0.0, "{name} in {report}");
    }
    assert!(report["retransmits"].is_u64() && report["errors"].is_u64());
}

#[test]
fn bench_runs_each_workload() {
    let suite = bench("--size 2k");
    let transports: Vec<_> = suite["runs"]
        .as_array()
        .unwrap()
        .iter()
        .map(|run| &run["transport"])
        .collect();
    assert_eq!(transports, ["udp", "udp", "udp", "shm", "shm", "shm"]);

    assert_has_figures(&bench("latency --baseline")["baseline"]);
    assert_has_figures(
        &bench("bandwidth --size 64k --transport shm --classic --baseline")["baseline"],
    );
    assert_has_figures(&bench("symmetric --against congestion=none")["against"]);
    assert_has_figures(&bench("sessions --sessions 200")["all_active"]);
    assert!(
        bench("bandwidth --size 1M --option max_packet=1472 --loss 5%")["retransmits"].as_u64()
            > Some(0)
    );

    let server = Server::start("");
    assert_eq!(
        bench(&format!("rate --classic --connect {}", server.address))["mtu"],
        982
    );
}

#[test]
fn load_offers_its_rate_and_what_finds_no_room_is_no_error() {
    for flags in [
        "",
        "--transport shm",
        "--classic --against congestion=none",
        "--sessions 1 --set max_backlog=2",
    ] {
        // No machine keeps up with this rate.
        let report = bench(&format!("load --rate 1,000,000,000 {flags}"));
        assert_eq!(report["offered_rps"], 1e9);
        assert_eq!(report["saturated"], true);
        assert!(report["unsent"].as_u64() > Some(0));
        assert!(report["p9999_us"].as_f64() >= report["p999_us"].as_f64());
    }
}

#[test]
fn load_without_a_rate_sweeps_rising_rates() {
    let output = stdout("bench load --transport shm --duration 20ms --json", b"");
    let report: Value = serde_json::from_slice(&output).unwrap();
    let runs = report["runs"].as_array().unwrap();
    assert!(runs.len() >= 11 && report["errors"] == 0, "{report}");
    assert!(runs.is_sorted_by_key(|run| run["offered_rps"].as_f64().unwrap()));
}

/// Runs `bench bandwidth` against an endpoint of this process that `setup` has given its handlers.
fn bandwidth_against(setup: impl FnOnce(&mut Rpc)) -> Output {
    let nexus = Nexus::bind("127.0.0.1:0").unwrap();
    let mut rpc = Rpc::new(&nexus, 0).unwrap();
    setup(&mut rpc);
    let address = nexus.local_addr();
    let args = format!("bench bandwidth --size 100k --duration 50ms --json --connect {address}");
    let client = thread::spawn(move || run(&args, b""));
    rpc.run_until(|_| client.is_finished());
    client.join().unwrap()
}

/// Flips `bits` in one byte of a long message.
fn damaged(message: &[u8], bits: u8) -> Vec<u8> {
    let mut message = message.to_vec();
    if let Some(byte) = message.get_mut(77_777) {
        *byte ^= bits;
    }
    message
}

#[test]
fn bandwidth_reports_one_flipped_bit_as_an_error() {
    let server = Server::start("");
    for bits in [0, 1] {
        let output = bandwidth_against(|relay| {
            let session = relay.connect(&server.address, 0).unwrap();
            let session = relay.executor().session(session);
            let forward = async move |request: erpc::MsgBuf, _| {
                Ok(session.call(1, damaged(&request, bits)).await.unwrap())
            };
            relay.register_async(1, forward).unwrap();
        });
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["payload_checked"], true);
        assert_eq!(report["errors"], bits);
        assert_eq!(output.status.code(), Some(bits.into()));
    }
}

#[test]
fn bandwidth_checks_one_echo_of_a_server_that_has_no_checksums() {
    let [whole, corrupt] = [0, 1].map(|bits| {
        bandwidth_against(|rpc| {
            rpc.register(1, |_, reply| reply.send(&[0; 32])).unwrap();
            rpc.register(2, move |request, reply| {
                reply.send(&damaged(&request, bits))
            })
            .unwrap();
        })
    });
    let report: Value = serde_json::from_slice(&whole.stdout).unwrap();
    assert!(whole.status.success() && report["payload_checked"] == false);
    assert!(!corrupt.status.success());
    assert!(String::from_utf8_lossy(&corrupt.stderr).contains("corrupt"));
}

/// The two ends of a pseudo-terminal: the one that reads what is shown, and the program's.
fn terminal() -> (File, File) {
    let (mut screen, mut program) = (0, 0);
    // SAFETY: the first two pointers are to live integers, and the others may be null.
    let status = unsafe {
        libc::openpty(
            &mut screen,
            &mut program,
            ptr::null_mut(),
            ptr::null(),
            ptr::null(),
        )
    };
    assert_eq!(status, 0);
    // SAFETY: both descriptors have just been opened, and nothing else owns them.
    unsafe { (File::from_raw_fd(screen), File::from_raw_fd(program)) }
}

/// Signals the process group that `leader` started, and says whether any process was in it.
fn signal_group(leader: u32, signal: i32) -> bool {
    // SAFETY: this call takes no pointers.
    unsafe { libc::killpg(leader as i32, signal) == 0 }
}

#[test]
fn a_long_run_shows_progress_and_ctrl_c_prints_its_figures_and_leaves_no_child() {
    for workload in ["rate", "load --rate 1000", "latency --baseline"] {
        let (screen, program) = terminal();
        let child = erpc(&format!("bench {workload} --duration 60s --json"))
            .stderr(program)
            .process_group(0)
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(screen).split(b'\r').map(Result::unwrap);
        assert!(lines.any(|line| String::from_utf8_lossy(&line).contains("measuring: ")));

        let group = child.id();
        assert!(signal_group(group, libc::SIGINT));
        let output = child.wait_with_output().unwrap();
        assert_eq!(output.status.code(), Some(130));
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_has_figures(&report);
        assert!(report["interrupted"] == true && report["errors"] == 0);
        assert!(!signal_group(group, 0), "the server is still there");
    }
}

#[test]
fn a_shared_core_gives_a_warning_and_a_pipe_gets_no_progress() {
    let cores = erpc::allowed_cores().unwrap();
    let args = format!("bench rate --cores {0},{0} --duration 1200ms", cores[0]);
    let stderr = String::from_utf8(run(&args, b"").stderr).unwrap();
    assert!(!stderr.contains('\r'), "{stderr}");
    // With one core the processes sleep in turn, and not every kernel counts waits for a core.
    if cores.len() > 1 && File::open("/proc/self/schedstat").is_ok() {
        assert!(stderr.contains("cores to itself"), "{stderr}");
    }
}

#[test]
fn doctor_reports_on_every_transport() {
    let report = String::from_utf8(stdout("doctor", b"")).unwrap();
    for line in [
        "udp: ready",
        "shm: ready",
        "dpdk: ",
        "mlx5: ",
        "verbs: ",
        "hugepages: ",
        "locked memory: ",
    ] {
        assert!(report.contains(line), "{report}");
    }
}

#[cfg(not(feature = "dpdk"))]
#[test]
fn a_transport_that_is_not_built_is_an_error_not_another_transport() {
    assert_fails("bench rate --transport dpdk", b"", "--features dpdk");
    assert_eq!(run("doctor --transport dpdk", b"").status.code(), Some(1));
}

#[cfg(feature = "dpdk")]
#[test]
fn bench_on_dpdk_makes_its_own_memif_pair() {
    assert_has_figures(&bench("rate --transport dpdk --baseline")["baseline"]);
    assert_eq!(
        bench("load --transport dpdk --rate 100k")["offered_rps"],
        1e5
    );
}
