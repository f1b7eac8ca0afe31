//! A server process, from both sides. It polls only during its own system's runs.
//!
//! Each line on its input gives the window of a run to poll for, or 0 to stop, and is answered with a
//! line. It ends when its input does, so it cannot outlive the benchmark.

use std::io::{self, BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::{env, thread};

use crate::{Endpoint, Result};

/// Marks an answer, since a library may print to the same output.
const MARK: &str = "> ";

pub struct Server {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Server {
    /// Starts the server of `system` for the client at `client`, and returns its address too.
    pub fn start(system: &str, client: &str) -> Result<(Self, String)> {
        let mut process = Command::new(env::current_exe()?)
            .args(["serve", system, client])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let output = BufReader::new(process.stdout.take().ok_or("no pipe")?).lines();
        let mut server = Self { process, output };
        let address = server.answer()?;
        Ok((server, address))
    }

    pub fn while_serving<T>(
        &mut self,
        window: usize,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.order(window)?;
        let outcome = work()?;
        self.order(0)?;
        Ok(outcome)
    }

    fn order(&mut self, window: usize) -> Result<()> {
        writeln!(self.process.stdin.as_mut().ok_or("no pipe")?, "{window}")?;
        self.answer().map(drop)
    }

    fn answer(&mut self) -> Result<String> {
        for line in &mut self.output {
            let line = line?;
            match line.strip_prefix(MARK) {
                Some(answer) => return Ok(answer.to_owned()),
                None => eprintln!("{line}"),
            }
        }
        Err("the server process has ended".into())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // This closes its input, which ends it.
        let _ = self.process.wait();
    }
}

/// The server process's whole life.
pub fn serve(mut endpoint: Box<dyn Endpoint>, core: usize) -> Result<()> {
    static STOP: AtomicBool = AtomicBool::new(true);
    let (sender, starts) = mpsc::channel();
    thread::spawn(move || {
        let lines = io::stdin().lines();
        for window in lines.map_while(|line| line.ok()?.parse().ok()) {
            STOP.store(window == 0, Ordering::SeqCst);
            if window != 0 {
                let _ = sender.send(window);
            }
        }
        STOP.store(true, Ordering::SeqCst);
    });
    erpc::pin_to_core(core)?;
    println!("{MARK}{}", endpoint.address());
    for window in starts {
        println!("{MARK}polling");
        endpoint.serve(window, &STOP)?;
        println!("{MARK}stopped");
    }
    Ok(())
}
