//! Exporting an endpoint's counters through the `metrics` crate.

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use erpc_net_core::transport::Transport;
use erpc_net_core::{Context, Endpoint, SessionId};
use metrics::{Counter, Gauge, Label, counter, gauge};

use crate::Nexus;
use crate::task::Executor;

/// Sessions with higher numbers have no series of their own, which bounds labels and work.
const SESSIONS: u16 = 256;

/// Reports one endpoint. Counters go up by differences, so that a series stays monotonic when a
/// later endpoint or session has the same labels.
pub(crate) struct Exporter {
    labels: Vec<Label>,
    is_due: Rc<Cell<bool>>,
    /// By name and by the value of the label that tells apart those of one name.
    counters: HashMap<(&'static str, &'static str), u64>,
    sessions: HashMap<SessionId, SessionSeries>,
}

impl Exporter {
    pub(crate) fn new(nexus: &Nexus, id: u8, period: Duration, executor: &Executor) -> Self {
        let is_due = Rc::new(Cell::new(false));
        let (flag, timer) = (is_due.clone(), executor.clone());
        executor.0.detach(async move {
            loop {
                flag.set(true);
                timer.sleep(period).await;
            }
        });
        Self {
            labels: vec![
                Label::new("nexus", nexus.local_addr().to_string()),
                Label::new("endpoint", id.to_string()),
            ],
            is_due,
            counters: HashMap::new(),
            sessions: HashMap::new(),
        }
    }

    /// Whether a period has passed since this last said so.
    pub(crate) fn is_due(&self) -> bool {
        self.is_due.take()
    }

    pub(crate) fn export(&mut self, endpoint: &mut Endpoint<impl Transport>) {
        let stats = endpoint.stats();
        for (name, total) in [
            ("erpc_calls_total", stats.calls),
            ("erpc_failed_calls_total", stats.failed_calls),
            ("erpc_requests_total", stats.requests),
            ("erpc_faults_total", stats.faults),
            ("erpc_shed_total", stats.shed),
            ("erpc_tx_packets_total", stats.tx_packets),
            ("erpc_rx_packets_total", stats.rx_packets),
            ("erpc_retransmits_total", stats.retransmits),
            ("erpc_transport_errors_total", stats.transport_errors),
        ] {
            self.count(name, &[], total);
        }
        for (reason, total) in stats.drops.iter() {
            self.count("erpc_drops_total", &[("reason", reason.name())], total);
        }
        let transport = endpoint.transport().properties().name;
        endpoint.transport().counters(&mut |counter, total| {
            let labels = [("counter", counter), ("transport", transport)];
            self.count("erpc_transport_total", &labels, total);
        });
        for (name, value) in [
            ("erpc_sessions", stats.sessions),
            ("erpc_pending_calls", stats.pending_calls),
            ("erpc_buffers", stats.buffers),
            ("erpc_message_memory_bytes", stats.message_memory),
            ("erpc_reassembly_memory_bytes", stats.reassembly_memory),
        ] {
            gauge!(name, self.labels.clone()).set(value as f64);
        }
        self.export_sessions(endpoint);
    }

    fn count(&mut self, name: &'static str, extra: &[(&'static str, &'static str)], total: u64) {
        let key = (name, extra.first().map_or("", |label| label.1));
        let before = self.counters.insert(key, total).unwrap_or(0);
        let mut labels = self.labels.clone();
        labels.extend(extra.iter().map(Label::from));
        counter!(name, labels).increment(total.saturating_sub(before));
    }

    fn export_sessions(&mut self, cx: &Context) {
        self.sessions.retain(|&id, _| cx.state(id).is_ok());
        // They come in the order of their numbers.
        for id in cx.sessions().take_while(|id| id.number() < SESSIONS) {
            let (Some(stats), Some(peer)) = (cx.session_stats(id), cx.peer(id)) else {
                continue;
            };
            let series = self.sessions.entry(id).or_insert_with(|| {
                let mut labels = self.labels.clone();
                labels.push(Label::new("session", id.number().to_string()));
                // Without the port, which for a client is new at every start.
                labels.push(Label::new("peer", peer.address.ip().to_string()));
                SessionSeries::new(&labels)
            });
            let totals = [stats.calls, stats.retransmits];
            for ((counter, before), total) in series.counters.iter_mut().zip(totals) {
                counter.increment(total - std::mem::replace(before, total));
            }
            let values = [
                stats.in_flight as f64,
                stats.backlog as f64,
                stats.rtt.unwrap_or_default().as_secs_f64(),
                stats.rate.unwrap_or(0) as f64,
            ];
            for (gauge, value) in series.gauges.iter().zip(values) {
                gauge.set(value);
            }
        }
    }
}

struct SessionSeries {
    /// Each with the total that it was last given.
    counters: [(Counter, u64); 2],
    gauges: [Gauge; 4],
}

impl SessionSeries {
    fn new(labels: &[Label]) -> Self {
        let counters = ["erpc_session_calls_total", "erpc_session_retransmits_total"];
        let gauges = [
            "erpc_session_in_flight",
            "erpc_session_backlog",
            "erpc_session_rtt_seconds",
            "erpc_session_rate_bytes_per_second",
        ];
        Self {
            counters: counters.map(|name| (counter!(name, labels.to_vec()), 0)),
            gauges: gauges.map(|name| gauge!(name, labels.to_vec())),
        }
    }
}

impl Drop for SessionSeries {
    /// The `metrics` crate cannot remove a series, and a closed session must not look busy.
    fn drop(&mut self) {
        self.gauges.iter().for_each(|gauge| gauge.set(0.0));
    }
}
