//! The server process that a benchmark starts, from both sides.
//!
//! It is this program again, with the same arguments. It answers each order on its stdin with one
//! line, and ends when its stdin does, so it cannot outlive the benchmark.

use std::io::{self, BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{env, process, thread};

use anyhow::{Context, Result, bail, ensure};
use erpc::Nexus;

use super::args::{Args, Plan, Workload};
use super::rpc_arm::RpcArm;
use super::{bare, interrupt};

/// How long an order may take. Opening a device is the slowest.
const PATIENCE: Duration = Duration::from_secs(60);

/// The server's side of something to measure.
pub trait ServerArm {
    /// Serves until `interrupted` is set.
    fn serve(&mut self, interrupted: &AtomicBool);
}

pub struct Child {
    process: process::Child,
    answers: mpsc::Receiver<String>,
}

impl Child {
    /// Starts the server of run `index`, which serves its first arm, and returns its address.
    pub fn start(index: usize) -> Result<(Self, SocketAddr)> {
        let mut command = Command::new(env::current_exe()?);
        command
            .arg("bench")
            .arg(format!("--as-server={index}"))
            .args(env::args_os().skip(2));
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut process = spawned.context("cannot start the server process")?;
        let stdout: ChildStdout = process.stdout.take().context("the server has no stdout")?;
        let (sender, answers) = mpsc::channel();
        // A driver may print there too, so answers are marked.
        let lines = BufReader::new(stdout).lines().map_while(Result::ok);
        let mut marked = lines.filter_map(|line| Some(line.strip_prefix("> ")?.to_owned()));
        thread::spawn(move || marked.try_for_each(|answer| sender.send(answer)));
        let mut child = Self { process, answers };
        let address = child.ask("arm 0")?.parse()?;
        Ok((child, address))
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn tell(&mut self, order: &str) -> Result<()> {
        let stdin = self
            .process
            .stdin
            .as_mut()
            .context("the server has no stdin")?;
        stdin
            .write_all(format!("{order}\n").as_bytes())
            .context("the server process has ended")
    }

    pub fn ask(&mut self, order: &str) -> Result<String> {
        // If it has ended, the lack of an answer says so.
        let _ = self.tell(order);
        self.answers
            .recv_timeout(PATIENCE)
            .ok()
            .context("the server process failed")
    }

    /// Has the server poll this arm and no other.
    pub fn select(&mut self, arm: usize) -> Result<()> {
        self.ask(&format!("arm {arm}")).map(drop)
    }

    /// For the symmetric workload, has the server's current arm open its own sessions to `arm`.
    pub fn connect_back(&mut self, arm: &mut RpcArm, nexus: &Nexus) -> Result<()> {
        if arm.plan.workload != Workload::Symmetric {
            return Ok(());
        }
        self.tell(&format!("connect {}", nexus.local_addr()))?;
        loop {
            arm.rpc.poll();
            match self.answers.try_recv() {
                Ok(_) => return Ok(()),
                // Its connects have a timeout.
                Err(mpsc::TryRecvError::Empty) => {}
                Err(_) => bail!("the server process failed"),
            }
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        drop(self.process.stdin.take());
        if self.answers.recv_timeout(Duration::from_secs(5)) == Err(mpsc::RecvTimeoutError::Timeout)
        {
            let _ = self.process.kill();
        }
        let _ = self.process.wait();
    }
}

/// The server process's whole life.
pub fn serve(args: &Args, plan: &Plan) -> Result<()> {
    // Ctrl-C reaches this process too, which must go on until the client's calls have ended.
    interrupt::catch()?;
    let interrupted = Arc::new(AtomicBool::new(false));
    let (sender, orders) = mpsc::channel();
    let flag = interrupted.clone();
    thread::spawn(move || {
        for order in io::stdin().lines().map_while(Result::ok) {
            flag.store(true, Ordering::SeqCst);
            let _ = sender.send(order);
        }
        drop(sender);
        // An order that is still being carried out clears the flag.
        loop {
            flag.store(true, Ordering::SeqCst);
            thread::sleep(Duration::from_millis(10));
        }
    });

    let nexus = Nexus::bind("127.0.0.1:0")?;
    let linked = |plan: &Plan, arm: usize| plan.linked(Some(process::id()), arm, true);
    let mut calls = vec![RpcArm::open(&linked(plan, 0), &nexus, 0)?];
    if let Some(variant) = &plan.against {
        calls.push(RpcArm::open(&linked(variant, 1), &nexus, 1)?);
    }
    if let Some((_, server)) = args.cores()? {
        erpc::pin_to_core(server)?;
    }

    let (mut current, mut echo) = (0, None);
    for order in &orders {
        interrupted.store(false, Ordering::SeqCst);
        ensure!(
            !calls.iter().any(RpcArm::has_failed),
            "the server's own calls failed"
        );
        let mut answer = nexus.local_addr().to_string();
        match order.split_once(' ') {
            Some(("arm", arm)) => current = arm.parse()?,
            Some(("connect", client)) if current < calls.len() => {
                calls[current].connect(client.parse()?, current as u8)?;
            }
            Some(("bare", offer)) => {
                let arm;
                (arm, answer) = bare::server(&linked(plan, 1), &nexus, offer)?;
                (current, echo) = (1, Some(arm));
            }
            _ => bail!("unknown order `{order}`"),
        }
        writeln!(io::stdout(), "> {answer}")?;
        match (calls.get_mut(current), &mut echo) {
            (Some(arm), _) => arm.serve(&interrupted),
            (None, Some(arm)) => arm.serve(&interrupted),
            (None, None) => bail!("there is no arm {current}"),
        }
    }
    Ok(())
}
