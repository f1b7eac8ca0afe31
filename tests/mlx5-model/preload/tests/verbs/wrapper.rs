//! The script as a command.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use mlx5_model::Profile;

use crate::{text, wrapper};

#[test]
fn it_lists_the_profiles() {
    let output = wrapper().arg("--list-profiles").output().unwrap();
    let names = Profile::ALL.map(|profile| profile.name);
    assert_eq!(Vec::from_iter(text(&output.stdout).lines()), names);
}

#[test]
fn it_refuses_bad_options_by_name() {
    for (arguments, message) in [
        (&["--profile", "none", "true"][..], "no profile 'none'"),
        (&["--seed", "x", "true"], "SEED must be a whole number"),
        (&["--without", "x", "true"], "net_raw or ipc_lock"),
        (&["--loud", "true"], "unknown option --loud"),
        (&["--seed"], "--seed needs a value"),
        (&[], "no command"),
    ] {
        let output = wrapper().args(arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(125));
        assert!(text(&output.stderr).contains(message), "{arguments:?}");
    }
}

#[test]
fn sysfs_names_a_real_interface() {
    let script = "cd /sys/class/infiniband/mlx5_0/device/net; cat */mtu; ip -brief address show *";
    let arguments = ["--mtu", "9000", "sh", "-ec", script];
    let shown = text(&wrapper().args(arguments).output().unwrap().stdout);
    assert!(
        shown.starts_with("9000\n") && shown.contains("192.0.2.1/24"),
        "{shown}"
    );
}

#[test]
fn input_signals_and_the_exit_status_pass_through() {
    let script = "trap 'exit 7' INT; read x; echo $x; for i in $(seq 300); do sleep 0.1; done";
    let mut command = wrapper();
    let command = command.args(["sh", "-c", script]);
    // A background job inherits an ignored SIGINT, which a shell cannot trap.
    // SAFETY: `signal` may be called between `fork` and `exec`.
    unsafe {
        command.pre_exec(|| {
            libc::signal(libc::SIGINT, libc::SIG_DFL);
            Ok(())
        })
    };
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(b"ready\n").unwrap();
    let line = BufReader::new(child.stdout.take().unwrap()).lines().next();
    assert_eq!(line.unwrap().unwrap(), "ready");
    // SAFETY: the call takes no pointer, and the child has not been waited for.
    unsafe { libc::kill(child.id() as _, libc::SIGINT) };
    assert_eq!(child.wait().unwrap().code(), Some(7));
}
