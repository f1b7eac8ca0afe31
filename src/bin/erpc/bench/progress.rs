//! A line on the terminal that says how far a long run has come.

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::report::Report;

/// Each drawing takes a core from the benchmark for a moment, so they are rare.
const REDRAW: Duration = Duration::from_secs(1);
const WIDTH: usize = 72;

/// What the measuring thread tells the one that prints.
pub enum Update {
    /// Something has begun, and will take this long if that is known.
    Stage(String, Option<Duration>),
    Report(Box<Report>),
}

/// Waits for the next report, and meanwhile shows progress if stderr is a terminal.
pub fn next_report(updates: &Receiver<Update>) -> Option<Report> {
    if !io::stderr().is_terminal() {
        return updates.iter().find_map(|update| match update {
            Update::Report(report) => Some(*report),
            Update::Stage(..) => None,
        });
    }
    let (mut stage, mut began) = ((String::new(), None), Instant::now());
    let mut has_drawn = false;
    let report = loop {
        match updates.recv_timeout(REDRAW) {
            Ok(Update::Stage(name, length)) => (stage, began) = ((name, length), Instant::now()),
            Ok(Update::Report(report)) => break Some(*report),
            Err(RecvTimeoutError::Disconnected) => break None,
            Err(RecvTimeoutError::Timeout) => {
                let total = stage.1.map(|length| format!(" of {length:.0?}"));
                let seconds = began.elapsed().as_secs();
                draw(&format!(
                    "{}: {seconds}s{}",
                    stage.0,
                    total.unwrap_or_default()
                ));
                has_drawn = true;
            }
        }
    };
    if has_drawn {
        draw("");
    }
    report
}

/// Leaves the cursor at the start of the line, so that the next output overwrites it.
fn draw(line: &str) {
    let _ = io::stderr().write_all(format!("\r{line:<WIDTH$}\r").as_bytes());
}
