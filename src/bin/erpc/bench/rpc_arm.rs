//! An endpoint under load: either side of an arm that makes real calls.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use erpc::{Event, Nexus, Rpc, SessionId, SessionState, SessionStats};
use erpc_net_measure::Lossy;

use super::args::{Plan, Workload};
use super::child::ServerArm;
use super::load::Load;
use super::open_loop::OpenLoop;
use super::payload::Payload;
use super::report::{Measured, Round};
use super::{Arm, interrupt};
use crate::serve::register_short;

pub struct RpcArm {
    pub plan: Plan,
    pub rpc: Rpc,
    sessions: Vec<SessionId>,
    /// Once it has connected, an arm has one of these two.
    load: Option<&'static Load>,
    open_loop: Option<&'static OpenLoop>,
}

impl RpcArm {
    pub fn open(plan: &Plan, nexus: &Nexus, id: u8) -> Result<Self> {
        let mut config = plan.endpoint.config()?;
        config.max_sessions = config.max_sessions.max(2 * plan.sessions).min(65_535);
        if plan.workload == Workload::Sessions {
            // The window bounds the packets in flight, however many credits the sessions have.
            config.oversubscription = config.oversubscription.max(plan.sessions);
        }
        let builder = Rpc::builder(nexus, id).config(config);
        // Two pollers on one core would each spin away the other's time.
        let builder = builder.spin(if erpc::allowed_cores()?.len() > 1 {
            Duration::MAX
        } else {
            Duration::ZERO
        });
        let transport = plan.endpoint.open(nexus)?;
        let mut rpc = match plan.loss {
            0.0 => builder.transport(transport).build()?,
            loss => builder.transport(Lossy::new(transport, loss)).build()?,
        };
        register_short(&mut rpc)?;
        rpc.on_event(|_, event| {
            if let Event::TransportError(error) = event {
                eprintln!("erpc: {error}");
            }
        });
        Ok(Self {
            plan: plan.clone(),
            rpc,
            sessions: Vec::new(),
            load: None,
            open_loop: None,
        })
    }

    /// Opens the plan's sessions, and makes its requests.
    pub fn connect(&mut self, server: SocketAddr, endpoint: u8) -> Result<()> {
        let failed = || format!("cannot connect to {server}");
        let most = self.rpc.config().max_pending_connects.min(128);
        let mut open = 0;
        while open < self.plan.sessions {
            while self.sessions.len() < self.plan.sessions.min(open + most) {
                self.sessions
                    .push(self.rpc.connect(server, endpoint).with_context(failed)?);
            }
            let session = self.sessions[open];
            while self.rpc.state(session).with_context(failed)? == SessionState::Connecting {
                ensure!(!interrupt::flag().is_set(), "interrupted");
                // The management threads need the core more than this one does.
                if !self.rpc.poll() {
                    std::thread::sleep(Duration::from_micros(50));
                }
            }
            open += 1;
        }
        if self.plan.scatter {
            fastrand::shuffle(&mut self.sessions);
        }
        let active = &self.sessions[..self.plan.active_sessions()];
        let (plan, rpc) = (&self.plan, &mut self.rpc);
        if plan.workload == Workload::Load {
            self.open_loop = Some(OpenLoop::new(plan, active, rpc)?);
            return Ok(());
        }
        let payload = match plan.workload {
            Workload::Bandwidth if plan.unchecked => Some(Payload::unchecked(plan.size)),
            Workload::Bandwidth => Some(Payload::for_server(plan.size, rpc, active[0])?),
            _ => None,
        };
        self.load = Some(Load::new(plan, payload, active, rpc)?);
        Ok(())
    }

    /// Whether every byte of every request is checked, by its echo or by a checksum.
    pub fn checks_payload(&self) -> bool {
        let payload = self.load.and_then(|load| load.payload.as_ref());
        payload.is_none_or(Payload::is_checked)
    }

    /// What the sessions agreed on.
    pub fn terms(&self) -> Result<SessionStats> {
        let first = self
            .sessions
            .first()
            .and_then(|&session| self.rpc.session_stats(session));
        first.context("the session has closed")
    }

    /// Whether any call has failed that no round has reported.
    pub fn has_failed(&self) -> bool {
        self.load.is_some_and(|load| load.errors.get() != 0)
    }

    pub fn use_all_sessions(&mut self) {
        if let Some(load) = self.load {
            fastrand::shuffle(&mut self.sessions);
            load.rotate_over(self.sessions.clone());
        }
    }
}

impl Arm for RpcArm {
    fn run(&mut self, duration: Duration, measured: &mut Measured) -> Result<()> {
        if let Some(open_loop) = self.open_loop {
            let rate = self.plan.rate.unwrap_or(f64::INFINITY);
            open_loop.run(&mut self.rpc, rate, duration, measured);
            return Ok(());
        }
        let load = self.load.context("no session is open")?;
        let rpc = &mut self.rpc;
        rpc.poll();
        let (started, retransmits) = (rpc.now(), rpc.stats().retransmits);
        let (end, interrupted) = (started + duration, interrupt::flag());
        load.start(rpc);
        rpc.run_until(|cx| cx.now() >= end || !load.is_running() || interrupted.is_set());
        load.stop();
        rpc.run_until(|_| load.is_idle());
        if let Some(error) = load.first_error.take() {
            eprintln!("erpc: a call failed: {error}");
        }
        let round = Round {
            elapsed: rpc.now() - started,
            replies: load.checked.take(),
            bytes_each: self.plan.size,
            retransmits: rpc.stats().retransmits - retransmits,
            errors: load.errors.take(),
            unsent: 0,
        };
        measured.add(round, &mut load.latencies.borrow_mut());
        Ok(())
    }
}

impl ServerArm for RpcArm {
    fn serve(&mut self, interrupted: &AtomicBool) {
        if let Some(load) = self.load {
            load.start(&mut self.rpc);
        }
        self.rpc.run_until(|_| interrupted.load(Ordering::Relaxed));
    }
}
