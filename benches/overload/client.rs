//! The open-loop clients: calls arrive in a Poisson process, whatever became of earlier ones.

use std::iter;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::Result;
use erpc::{Error, SessionState};

use crate::server::WORK;
use crate::{Point, endpoint, exponential};

/// The client sleeps at least this long between arrivals, so that it does not take a whole core.
const MIN_SLEEP: Duration = Duration::from_micros(200);

/// What became of the calls that ended while a point was being measured.
#[derive(Default)]
pub struct Tally {
    /// The latency of each call that was answered in time, from when it was due.
    pub answered: Vec<Duration>,
    /// Calls that failed before their deadlines.
    pub refused: usize,
    /// Calls that timed out, or were answered too late.
    pub late: usize,
}

/// How one call ended.
struct Outcome {
    due: Instant,
    ended: Instant,
    error: Option<Error>,
}

impl Outcome {
    fn now(due: Instant, error: Option<Error>) -> Self {
        let ended = Instant::now();
        Self { due, ended, error }
    }
}

/// The time that is measured, for a point that starts now, and when each of its calls is due.
fn schedule(point: Point) -> (Range<Instant>, impl Iterator<Item = Instant> + use<>) {
    let start = Instant::now();
    let end = start + point.args.warm_up + point.args.duration;
    let gap = Duration::from_secs_f64(1.0 / (point.load * point.capacity()));
    let arrivals = iter::successors(Some(start), move |&due| Some(due + exponential(gap)));
    let measured = start + point.args.warm_up..end;
    (measured, arrivals.take_while(move |&due| due < end))
}

pub fn run(point: Point, server: SocketAddr) -> Result<Tally> {
    let (sender, outcomes) = mpsc::channel();
    #[cfg(feature = "tokio")]
    let call = if point.args.tokio {
        call_from_tasks
    } else {
        call_with_callbacks
    };
    #[cfg(not(feature = "tokio"))]
    let call = call_with_callbacks;
    let measured = call(point, server, sender)?;

    let mut tally = Tally::default();
    for outcome in outcomes
        .try_iter()
        .filter(|outcome| measured.contains(&outcome.ended))
    {
        let latency = outcome.ended - outcome.due;
        match outcome.error {
            _ if latency > point.args.deadline => tally.late += 1,
            Some(Error::TimedOut) => tally.late += 1,
            Some(_) => tally.refused += 1,
            None => tally.answered.push(latency),
        }
    }
    Ok(tally)
}

fn call_with_callbacks(
    point: Point,
    server: SocketAddr,
    outcomes: mpsc::Sender<Outcome>,
) -> Result<Range<Instant>> {
    let (mut rpc, _) = endpoint(&point.args.transport, true)?;
    let sessions = (0..point.args.sessions).map(|_| rpc.connect(server, 0));
    let sessions = sessions.collect::<Result<Vec<_>, _>>()?;
    for &session in &sessions {
        rpc.run_until(|cx| cx.state(session) != Ok(SessionState::Connecting));
        rpc.state(session)?;
    }
    let (measured, arrivals) = schedule(point);
    for (due, &session) in arrivals.zip(sessions.iter().cycle()) {
        while let Some(wait) = due.checked_duration_since(Instant::now()) {
            rpc.turn(wait.max(MIN_SLEEP));
        }
        let timeout = point.args.deadline.saturating_sub(due.elapsed());
        let sender = outcomes.clone();
        let called = rpc.call_within(timeout, session, WORK, "x", move |_, _, response| {
            let _ = sender.send(Outcome::now(due, response.err().map(|failed| failed.error)));
        });
        if let Err(rejected) = called {
            let _ = outcomes.send(Outcome::now(due, Some(rejected.error)));
        }
    }
    rpc.run_for(measured.end.saturating_duration_since(Instant::now()));
    Ok(measured)
}

#[cfg(feature = "tokio")]
fn call_from_tasks(
    point: Point,
    server: SocketAddr,
    outcomes: mpsc::Sender<Outcome>,
) -> Result<Range<Instant>> {
    use erpc::CallError;
    use erpc::tokio::Client;

    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build()?.block_on(async {
        let transport = point.args.transport.clone();
        let thread = erpc::tokio::spawn(move || Ok(endpoint(&transport, true)?.0)).await?;
        let mut clients = Vec::new();
        for _ in 0..point.args.sessions {
            clients.push(Client::connect(thread.handle(), server, 0).await?);
        }
        let (measured, arrivals) = schedule(point);
        for (due, client) in arrivals.zip(clients.iter().cycle().cloned()) {
            tokio::time::sleep_until(due.into()).await;
            let (deadline, sender) = (point.args.deadline, outcomes.clone());
            tokio::spawn(async move {
                let timeout = deadline.saturating_sub(due.elapsed());
                let failed = client.call(WORK, "x").timeout(timeout).await.err();
                let error = failed.map(|failed| CallError::from(failed).error);
                let _ = sender.send(Outcome::now(due, error));
            });
        }
        tokio::time::sleep_until(measured.end.into()).await;
        thread.shut_down().await;
        Ok(measured)
    })
}
