//! The transport: set-up, routes and recovery around the two queues.

use std::collections::VecDeque;
use std::net::{SocketAddrV4, UdpSocket};
use std::ptr::NonNull;
use std::time::{self, Duration};
use std::{env, thread};

use erpc_net_core::Instant;
use erpc_net_core::transport::next_hop::Station;
use erpc_net_core::transport::{
    EthernetInfo, Fabric, MemoryKey, Offer, Path, Properties, Route, RouteError, RouteId,
    RouteTable, RoutingInfo, RxPacket, Source, Transport, TransportError, TxPacket,
};
use mlx5_sys::{Context, MemoryRegion, ProtectionDomain, UdpRule, raw};

use super::queues::{self, ReceiveQueue, SendQueue};
use super::{Mlx5Config, Mlx5Error, Mlx5Port, next_hop, port};
use crate::datapath::{
    Destination, Fault, Pcie, Plan, Region, RxMode, RxQueue, SettingError, TxQueue,
};
use crate::regions::Regions;

/// How often to make the system call for the card's events, and to retry a failed recovery.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// A healthy card ends a flush in microseconds. After this long, other threads may as well run.
const FLUSH_SPIN: Duration = Duration::from_micros(100);
const MAX_REPORTS: usize = 8;
/// Enough packets to make a doorbell's cost small beside theirs.
const TX_BATCH: usize = 32;

#[derive(Debug, Default)]
struct Counters {
    tx_restarts: u64,
    rx_restarts: u64,
    events: u64,
}

/// UDP datagrams through an mlx5 card (ConnectX-4 and later), with no library call or system
/// call for any packet.
///
/// The driver has run on a model of the card, and not yet on a real one. Run
/// [`Mlx5SelfTest`](super::Mlx5SelfTest) on a new kind of card first.
#[derive(Debug)]
pub struct Mlx5 {
    tx: TxQueue,
    rx: RxQueue,
    /// Keyed by the peer's routing info. The card itself holds nothing per route.
    routes: RouteTable<[u8; 48], Destination>,
    plan: Plan,
    port: Mlx5Port,
    rule: UdpRule,
    station: Station,
    flush_timeout: Duration,
    next_check: Option<Instant>,
    /// Faults that `maintain` has yet to report.
    reports: VecDeque<TransportError>,
    counters: Counters,
    // From here on, each field must be dropped before those below it. A queue is `None` from when
    // it is destroyed until a new one is made, and its half of the datapath is stopped meanwhile.
    receive_queue: Option<ReceiveQueue>,
    send_queue: Option<SendQueue>,
    regions: Regions,
    _own_region: MemoryRegion,
    _memory: hugepage_alloc::Region,
    /// `pd`, with a doorbell register of its own where the card has one to spare.
    send_pd: ProtectionDomain,
    pd: ProtectionDomain,
    context: Context,
    /// Reserves the UDP port, which a flow rule does not.
    socket: UdpSocket,
}

/// Settles the settings, falling back from the overrunning CQ if the card refuses it.
fn plan(config: &Mlx5Config, context: &Context, port: &Mlx5Port) -> Result<Plan, SettingError> {
    let mut card = port.capabilities.clone();
    card.mtu = config.mtu.unwrap_or(card.mtu);
    if card.mtu > port.capabilities.mtu {
        let (name, reason) = ("mtu", "is more than the interface's MTU");
        return Err(SettingError::Unfit { name, reason });
    }
    let plan = config.tuning.plan(&card)?;
    card.overrun = plan.mode() != RxMode::Overrun || queues::can_overrun(context, &plan);
    config.tuning.plan(&card)
}

fn reserve(address: SocketAddrV4) -> Result<(UdpSocket, u16), Mlx5Error> {
    let bound = UdpSocket::bind(address).and_then(|socket| {
        socket.set_nonblocking(true)?;
        socket.local_addr().map(|bound| (socket, bound.port()))
    });
    bound.map_err(Mlx5Error::system(format!("reserve UDP port {address}")))
}

/// Says when a wait for the card has lasted `timeout`.
fn give_up_after(timeout: Duration) -> impl FnMut() -> bool {
    let mut start = None;
    move || {
        let waited = start.get_or_insert_with(time::Instant::now).elapsed();
        if waited > FLUSH_SPIN {
            thread::yield_now();
        }
        waited > timeout
    }
}

impl Mlx5 {
    /// Opens the first port that suits `config`, and creates the endpoint's queues on it.
    ///
    /// # Errors
    ///
    /// Names the unfit setting, or what is missing and how to mend it.
    pub fn open(config: &Mlx5Config) -> Result<Self, Mlx5Error> {
        config.validate()?;
        for name in ["MLX5_QP_SIGNATURE", "MLX5_RWQ_SIGNATURE"] {
            if env::var_os(name).is_some() {
                return Err(Mlx5Error::Signatures(name));
            }
        }
        let (context, port) = port::choose(config)?;
        let plan = plan(config, &context, &port)?;
        let ip = config.address.unwrap_or(port.addresses[0]);
        let (socket, udp_port) = reserve(SocketAddrV4::new(ip, config.udp_port))?;
        let rule = UdpRule {
            port: port.port,
            mac: port.mac,
            address: SocketAddrV4::new(ip, udp_port),
        };

        let pd = context.alloc_pd()?;
        // Without a thread domain, the first QPs of a context still get registers of their own.
        let private = context.alloc_td().and_then(|td| pd.with_thread_domain(&td));
        let send_pd = private.unwrap_or_else(|_| pd.clone());
        let len = plan.rx_bytes() + plan.bounce_bytes();
        let memory = hugepage_alloc::Region::new(len).map_err(Mlx5Error::system(format!(
            "allocate {len} bytes of buffers"
        )))?;
        // SAFETY: `memory` outlives the queues, both here and in `Self`.
        let own_region = unsafe { pd.register(memory.start(), len) }?;
        let part = |offset, len| Region {
            // SAFETY: both parts lie within `memory`.
            start: unsafe { memory.start().add(offset) },
            len,
            key: MemoryKey(own_region.lkey()),
        };
        let buffers = part(0, plan.rx_bytes());
        let bounce = part(plan.rx_bytes(), plan.bounce_bytes());

        let send = SendQueue::create(&context, &send_pd, &plan, port.port)?;
        let mut receive = ReceiveQueue::create(&context, &pd, &plan)?;
        // SAFETY: the queues are new and made to the plan, the memory is zeroed and registered,
        // and we stop each half of the datapath before we destroy its queue.
        let (tx, rx) = unsafe {
            (
                TxQueue::new(Pcie, &plan, send.sq, send.cq, bounce)?,
                RxQueue::new(Pcie, &plan, receive.rq, receive.cq, buffers, rule.address)?,
            )
        };
        receive.steer(&pd, rule)?;
        Ok(Self {
            tx,
            rx,
            routes: RouteTable::default(),
            plan,
            port,
            rule,
            station: Station {
                mac: rule.mac,
                address: rule.address,
                dscp: config.dscp,
            },
            flush_timeout: config.flush_timeout,
            next_check: None,
            reports: VecDeque::new(),
            counters: Counters::default(),
            receive_queue: Some(receive),
            send_queue: Some(send),
            regions: Regions::default(),
            _own_region: own_region,
            _memory: memory,
            send_pd,
            pd,
            context,
            socket,
        })
    }

    /// The port in use, as it was when it was opened.
    pub fn port(&self) -> &Mlx5Port {
        &self.port
    }

    /// What the settings came to on this card.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// Where this endpoint receives data packets.
    pub fn address(&self) -> SocketAddrV4 {
        self.rule.address
    }

    /// Waits until every packet has been sent, for at most the flush timeout.
    pub(super) fn drain(&mut self) {
        // A fault stays in the queue, for `recover` to find.
        let _ = self.tx.drain(give_up_after(self.flush_timeout));
    }

    /// Looks for faults now, and gives the oldest that has not been reported.
    pub(super) fn check(&mut self) -> Result<(), TransportError> {
        self.recover();
        self.reports.pop_front().map_or(Ok(()), Err)
    }

    fn report(&mut self, message: impl std::fmt::Display) {
        if self.reports.len() < MAX_REPORTS {
            let message = format!("{}: {message}", self.port.device);
            self.reports.push_back(TransportError::new(message));
        }
    }

    /// Takes the card's events, which tell of errors that an overrunning CQ may have lost.
    fn take_events(&mut self) {
        for _ in 0..64 {
            let Some(event) = self.context.next_event() else {
                return;
            };
            self.counters.events += 1;
            match event.0 {
                raw::IBV_EVENT_QP_FATAL => self.tx.stop(),
                raw::IBV_EVENT_WQ_FATAL => self.rx.stop(),
                raw::IBV_EVENT_CQ_ERR | raw::IBV_EVENT_DEVICE_FATAL => {
                    self.report(event);
                    self.tx.stop();
                    self.rx.stop();
                }
                raw::IBV_EVENT_PORT_ERR => self.report("the link went down"),
                _ => {}
            }
        }
    }

    /// Replaces each queue that has stopped.
    #[cold]
    fn recover(&mut self) {
        self.tx.reclaim();
        // Taken first, so that an event about an old queue is not blamed on the new one.
        self.take_events();
        if let Some(fault) = self.tx.fault() {
            let first_try = self.send_queue.take().is_some();
            let outcome = self.restart_send();
            self.report_recovery("send", fault, first_try, outcome);
        }
        if let Some(fault) = self.rx.fault().filter(|_| !self.rx.is_lent()) {
            let first_try = self.receive_queue.take().is_some();
            let outcome = self.restart_receive();
            self.report_recovery("receive", fault, first_try, outcome);
        }
    }

    fn report_recovery(
        &mut self,
        queue: &str,
        fault: Fault,
        first_try: bool,
        outcome: Result<(), Mlx5Error>,
    ) {
        let cause = match fault {
            Fault::Stopped => "the card reported an error".into(),
            fault => fault.to_string(),
        };
        match outcome {
            _ if !first_try => {}
            Ok(()) => self.report(format!(
                "the {queue} queue failed and was replaced: {cause}"
            )),
            Err(error) => self.report(format!(
                "the {queue} queue failed: {cause}; and cannot be replaced yet: {error}"
            )),
        }
    }

    fn restart_send(&mut self) -> Result<(), Mlx5Error> {
        let queue = SendQueue::create(&self.context, &self.send_pd, &self.plan, self.port.port)?;
        // SAFETY: as in `open`, and the old queue is destroyed.
        unsafe { self.tx.restart(queue.sq, queue.cq) }?;
        self.send_queue = Some(queue);
        self.counters.tx_restarts += 1;
        Ok(())
    }

    fn restart_receive(&mut self) -> Result<(), Mlx5Error> {
        let mut queue = ReceiveQueue::create(&self.context, &self.pd, &self.plan)?;
        // SAFETY: as in `open`. The old queue is destroyed, and none of its packets is lent.
        unsafe { self.rx.restart(queue.rq, queue.cq) }?;
        let steered = queue.steer(&self.pd, self.rule);
        steered.inspect_err(|_| self.rx.stop())?;
        self.receive_queue = Some(queue);
        self.counters.rx_restarts += 1;
        Ok(())
    }
}

// SAFETY: the receive queue reposts strides only on `release`, and is not restarted while packets
// are lent. The send queue copies keyless segments. A flush ends with a completion that covers
// the others, or with the queue's destruction, as does a drop.
unsafe impl Transport for Mlx5 {
    fn properties(&self) -> Properties {
        let mut properties = Properties::new("mlx5", Fabric::UDP);
        properties.rx_capacity = Some(self.plan.rx_capacity());
        properties.tx_batch = TX_BATCH;
        properties
    }

    fn offer(&mut self, _: &Path) -> Result<Offer, RouteError> {
        let info = EthernetInfo {
            mac: self.rule.mac,
            address: self.rule.address,
            // The flow rule finds us by destination, so any source port will do.
            rx_queue: 0,
            rss_table: 1,
        };
        Ok(Offer::new(info.into(), self.plan.max_packet()))
    }

    fn open_route(&mut self, path: &Path, peer: &RoutingInfo) -> Result<Route, RouteError> {
        let peer = EthernetInfo::from(peer);
        let key = RoutingInfo::from(peer).0;
        let id = match self.routes.share(&key) {
            Some(id) => id,
            None => {
                let template = next_hop::resolve(&self.station, &self.port, &self.socket, &peer)?;
                self.routes.open(key, template.into())
            }
        };
        let source = Source::udp(peer.address);
        Ok(Route::udp(id, source, self.plan.max_packet(), path))
    }

    fn close_route(&mut self, route: RouteId) {
        self.routes.close(route);
    }

    #[inline]
    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize {
        // SAFETY: an open route indexes the destinations, and our caller's other promises are
        // the ones that the queue asks for.
        unsafe { self.tx.transmit(packets, &self.routes) }
    }

    fn flush(&mut self) {
        let flushed = self.tx.flush(give_up_after(self.flush_timeout));
        if flushed.is_err() && self.send_queue.is_some() {
            self.recover();
        }
    }

    #[inline]
    fn receive(&mut self, packets: &mut [RxPacket]) -> usize {
        self.rx.receive(packets)
    }

    #[inline]
    fn release(&mut self) {
        self.rx.release();
    }

    unsafe fn register(&mut self, start: NonNull<u8>, len: usize) -> Option<MemoryKey> {
        // SAFETY: our caller keeps the region mapped while we can reach it.
        let key = unsafe { self.regions.register(&self.pd, start, len) };
        key.map_err(|fault| self.report(fault)).ok()
    }

    fn deregister(&mut self, key: MemoryKey) {
        self.regions.deregister(key);
    }

    fn maintain(&mut self, now: Instant) -> Result<(), TransportError> {
        self.tx.reclaim();
        let new_fault = (self.tx.fault().is_some() && self.send_queue.is_some())
            || (self.rx.fault().is_some() && self.receive_queue.is_some());
        if new_fault || self.next_check.is_none_or(|due| now >= due) {
            self.next_check = Some(now + CHECK_INTERVAL);
            self.recover();
        }
        self.reports.pop_front().map_or(Ok(()), Err)
    }

    fn counters(&self, report: &mut dyn FnMut(&'static str, u64)) {
        self.tx.counters(report);
        self.rx.counters(report);
        report("tx_restarts", self.counters.tx_restarts);
        report("rx_restarts", self.counters.rx_restarts);
        report("card_events", self.counters.events);
        report("failed_registrations", self.regions.failures);
    }
}

impl Drop for Mlx5 {
    fn drop(&mut self) {
        // Lets the last packets out. If they cannot go, destroying the queue discards them.
        self.drain();
    }
}
