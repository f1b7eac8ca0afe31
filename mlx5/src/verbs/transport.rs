//! One queue pair behind the [`Transport`] trait: set-up, faults and recovery.

use std::fmt;
use std::ptr::NonNull;
use std::time::Duration;

use erpc_net_core::Instant;
use erpc_net_core::transport::{
    Fabric, MemoryKey, Offer, Path, Properties, Route, RouteError, RouteId, RoutingInfo, RxPacket,
    Transport, TransportError, TxPacket,
};
use mlx5_sys::{AddressHandle, CompletionQueue, Context, ProtectionDomain, QueuePair, raw};

use super::address::{Address, Classic, Q_KEY};
use super::buffers::Buffers;
use super::receive::Receiver;
use super::routes::{Destination, Resolver, Routes};
use super::send::{self, MAX_SEGMENTS, Sender};
use super::{Gid, Port, VerbsConfig, failed, port};
use crate::regions::Regions;

/// How often old address handles are dropped, and a queue pair that will not start is retried.
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

/// The inline limits to try, as verbs cannot say what a device allows. On mlx5 the first two
/// fill three and two blocks of the send ring.
const INLINE_LIMITS: [u32; 4] = [124, 60, 32, 0];

/// The queue pair, by what it can do.
enum Queue {
    Running(QueuePair),
    /// In RESET, where the device touches no buffer.
    Stopped(QueuePair),
    /// Freed, since it could not be reset.
    Gone,
}

/// One unreliable datagram queue pair on an InfiniBand or RoCE port.
pub struct Verbs {
    /// Declared first, so that the device has stopped before any buffer is freed.
    queue: Queue,
    sender: Sender,
    receiver: Receiver,
    routes: Routes,
    own_port: AddressHandle,
    regions: Regions,
    pd: ProtectionDomain,
    context: Context,
    config: VerbsConfig,
    port: Port,
    gid: Gid,
    qpn: u32,
    /// Fixed at the start, since the buffers are sized by it.
    mtu: usize,
    /// The first fault since the last report.
    fault: Option<TransportError>,
    next_sweep: Instant,
    received_at_sweep: u64,
    resets: u64,
    dropped: u64,
}

impl Verbs {
    /// Opens the first port that suits `config`.
    ///
    /// # Errors
    ///
    /// Names the unfit setting, or what is missing and how to mend it.
    pub fn open(config: &VerbsConfig) -> Result<Self, TransportError> {
        config.validate()?;
        let (context, port, gid) = port::select(config)?;
        let limits = context.query_device().map_err(failed)?;
        let (index, keys) = (
            config.pkey_index,
            context
                .query_port(port.number)
                .map_err(failed)?
                .pkey_tbl_len,
        );
        if index >= keys {
            return Err(fault!(
                "`pkey_index` is {index}, but {} has {keys} keys",
                port.name()
            ));
        }
        let most = limits.max_qp_wr.min(limits.max_cqe) as u32;
        for (key, depth) in [
            ("send_queue", config.send_queue),
            ("receive_queue", config.receive_queue),
        ] {
            if depth > most {
                return Err(fault!(
                    "`{key}` is {depth}, but {} allows {most}",
                    port.device
                ));
            }
        }

        let pd = context.alloc_pd().map_err(failed)?;
        let channel = context.create_channel().map_err(failed)?;
        // After an error even unsignaled sends complete, so there is an entry for each.
        let send_cq = context.create_cq(config.send_queue, None).map_err(failed)?;
        let receive_cq = context
            .create_cq(config.receive_queue, Some(&channel))
            .map_err(failed)?;
        let (qp, inline) = create_qp(&pd, &send_cq, &receive_cq, config)?;
        let mtu = config.mtu.unwrap_or(port.mtu) as usize;
        // SAFETY: nothing is posted until the transport exists, and it frees the queue pair first.
        let (copies, buffers) = unsafe {
            (
                Buffers::new(&pd, config.send_queue, mtu)?,
                Buffers::new(&pd, config.receive_queue, Receiver::slot_size(&port))?,
            )
        };
        let resolver = Resolver::new(&pd, port.number, gid.kind.is_roce_v2(), config);
        let qpn = qp.number();
        let mut transport = Self {
            queue: Queue::Stopped(qp),
            sender: Sender::new(send_cq, copies, inline, config),
            receiver: Receiver::new(
                receive_cq,
                channel,
                buffers,
                config.receive_queue,
                &port,
                gid.kind,
            ),
            own_port: own_handle(&resolver, &port, gid, qpn)?,
            routes: Routes::new(resolver),
            regions: Regions::default(),
            pd,
            context,
            config: config.clone(),
            port,
            gid,
            qpn,
            mtu,
            fault: None,
            next_sweep: Instant::from_nanos(0),
            received_at_sweep: 0,
            resets: 0,
            dropped: 0,
        };
        transport.start().map(|()| transport)
    }

    /// The port in use.
    pub fn port(&self) -> &Port {
        &self.port
    }

    /// The GID in use. Unless `gid_index` is set, a session whose management address is another
    /// GID of the same kind uses that one.
    pub fn gid(&self) -> Gid {
        self.gid
    }

    fn gid_for(&self, path: &Path) -> Gid {
        let towards = || self.port.gid_towards(self.gid.kind, path.local);
        self.config
            .gid_index
            .is_none()
            .then(towards)
            .flatten()
            .unwrap_or(self.gid)
    }

    /// Brings a stopped queue pair into service. It keeps its number, so peers notice only loss.
    fn start(&mut self) -> Result<(), TransportError> {
        let Queue::Stopped(qp) = &self.queue else {
            return Ok(());
        };
        self.sender.reset()?;
        self.receiver.reset()?;
        qp.start_ud(self.port.number, self.config.pkey_index, Q_KEY)
            .map_err(failed)?;
        self.receiver.refill(qp)?;
        self.queue = Queue::Running(qp.clone());
        Ok(())
    }

    /// Stops the device at once, and leaves the report and the restart to `maintain`.
    #[cold]
    fn stop(&mut self, cause: TransportError) {
        let (Queue::Running(qp) | Queue::Stopped(qp)) = &self.queue else {
            return;
        };
        self.resets += 1;
        match qp.reset() {
            Ok(()) => {
                self.queue = Queue::Stopped(qp.clone());
                self.report(fault!("{cause}; the queue pair was reset"));
            }
            Err(error) => {
                self.queue = Queue::Gone;
                self.fault = None;
                self.report(fault!("{cause}; the queue pair is lost, as {error}"));
            }
        }
    }

    fn report(&mut self, cause: impl fmt::Display) {
        self.fault
            .get_or_insert_with(|| fault!("{}: {cause}", self.port.name()));
    }

    /// Runs `work` if the queue pair is running, and stops it if that fails.
    #[inline]
    fn with_queue(&mut self, work: impl FnOnce(Parts<'_>) -> Result<(), TransportError>) {
        let Self {
            queue: Queue::Running(qp),
            sender,
            receiver,
            routes,
            own_port,
            ..
        } = self
        else {
            return;
        };
        if let Err(cause) = work(Parts {
            qp,
            sender,
            receiver,
            routes,
            own_port,
        }) {
            self.stop(cause);
        }
    }

    fn handle_events(&mut self) {
        let mut readdressed = false;
        while let Some(event) = self.context.next_event() {
            match event.0 {
                raw::IBV_EVENT_GID_CHANGE
                | raw::IBV_EVENT_LID_CHANGE
                | raw::IBV_EVENT_PORT_ACTIVE
                | raw::IBV_EVENT_PORT_ERR => readdressed = true,
                raw::IBV_EVENT_DEVICE_FATAL | raw::IBV_EVENT_CQ_ERR | raw::IBV_EVENT_QP_FATAL => {
                    self.stop(fault!("{event}"));
                }
                _ => {}
            }
        }
        if readdressed && let Err(cause) = self.follow_port() {
            self.report(cause);
        }
    }

    /// Takes up the port's present state and addresses, for the sessions to come.
    fn follow_port(&mut self) -> Result<(), TransportError> {
        let port =
            Port::query(&self.context, &self.port.device, self.port.number).map_err(failed)?;
        if port == self.port {
            return Ok(());
        }
        self.port = port;
        self.routes.forget();
        if !self.port.active {
            return Err(fault!("the link is down"));
        }
        // Arriving packets are parsed by the kind of GID, so that cannot change.
        let gid = match self.config.gid_index {
            Some(_) => Some(self.port.choose_gid(self.config.gid_index)?),
            None => self
                .port
                .gid_towards(self.gid.kind, self.gid.address.into()),
        };
        let gid = gid.filter(|gid| gid.kind == self.gid.kind);
        self.gid = gid.ok_or_else(|| fault!("the GID {} is gone", self.gid.address))?;
        self.own_port = own_handle(&self.routes.resolver, &self.port, self.gid, self.qpn)?;
        Ok(())
    }
}

/// What the data path borrows from a running transport.
struct Parts<'a> {
    qp: &'a QueuePair,
    sender: &'a mut Sender,
    receiver: &'a mut Receiver,
    routes: &'a Routes,
    own_port: &'a AddressHandle,
}

/// The port's own address needs no ARP, so this does not wait.
fn own_handle(
    resolver: &Resolver,
    port: &Port,
    gid: Gid,
    qpn: u32,
) -> Result<AddressHandle, TransportError> {
    resolver.handle(Address::local(port, gid, qpn).way_from(port, gid)?, 0)
}

/// The queue pair and its inline limit.
fn create_qp(
    pd: &ProtectionDomain,
    send_cq: &CompletionQueue,
    receive_cq: &CompletionQueue,
    config: &VerbsConfig,
) -> Result<(QueuePair, u32), TransportError> {
    let create = |inline| {
        let mut cap = raw::ibv_qp_cap {
            max_send_wr: config.send_queue,
            max_recv_wr: config.receive_queue,
            max_send_sge: MAX_SEGMENTS as u32,
            max_recv_sge: 1,
            max_inline_data: inline,
        };
        let qp = pd.create_ud_qp(send_cq, receive_cq, &mut cap)?;
        Ok((qp, inline.min(cap.max_inline_data)))
    };
    if let Some(inline) = config.inline {
        return create(inline)
            .map_err(|error: mlx5_sys::Error| fault!("with `inline` at {inline}, {error}"));
    }
    let [first, smaller @ ..] = INLINE_LIMITS;
    let retry = |result: Result<_, _>, inline| result.or_else(|_| create(inline));
    smaller
        .into_iter()
        .fold(create(first), retry)
        .map_err(failed)
}

// SAFETY: a lent buffer is posted again only after `release`, across resets too. Keyless segments
// are inlined or copied during `transmit`. `flush` returns after the last send's completion, or
// with the queue pair reset or freed, and the drop frees the queue pair.
unsafe impl Transport for Verbs {
    fn properties(&self) -> Properties {
        let classic = Classic::on(self.port.link);
        let mut properties = Properties::new("verbs", Fabric::VERBS);
        properties.classic_packet = classic.datagram - classic.headroom;
        properties.rx_capacity = Some(self.receiver.capacity());
        properties.tx_batch = send::BATCH;
        properties
    }

    fn offer(&mut self, path: &Path) -> Result<Offer, RouteError> {
        self.handle_events();
        if matches!(self.queue, Queue::Gone) || !self.port.active {
            return Err(fault!("{} is down", self.port.name()).into());
        }
        let address = Address::local(&self.port, self.gid_for(path), self.qpn);
        Ok(Offer::new(
            address.into(),
            self.mtu.min(self.port.mtu as usize),
        ))
    }

    fn open_route(&mut self, path: &Path, peer: &RoutingInfo) -> Result<Route, RouteError> {
        let classic = Classic::on(self.port.link);
        if path.classic && self.mtu < classic.datagram {
            let (needed, mtu) = (classic.datagram, self.mtu);
            return Err(fault!("a classic session needs an `mtu` of {needed}, not {mtu}").into());
        }
        let peer = Address::from(peer);
        let headroom = if path.classic { classic.headroom } else { 0 };
        let way = peer.way_from(&self.port, self.gid_for(path))?;
        let id = self.routes.open(Destination {
            way,
            qpn: peer.qpn,
            headroom,
        })?;
        Ok(Route::new(
            id,
            peer.source(self.gid.kind),
            self.mtu - headroom,
        ))
    }

    fn close_route(&mut self, route: RouteId) {
        self.routes.close(route);
    }

    #[inline]
    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize {
        let mut taken = 0;
        // SAFETY: our caller makes the same promises.
        self.with_queue(|it| unsafe { it.sender.transmit(it.qp, it.routes, packets, &mut taken) });
        if matches!(self.queue, Queue::Running(_)) {
            return taken;
        }
        // Offering them again could repeat the fault for ever.
        self.dropped += (packets.len() - taken) as u64;
        packets.len()
    }

    fn flush(&mut self) {
        self.with_queue(|it| it.sender.flush(it.qp, it.own_port));
    }

    #[inline]
    fn receive(&mut self, packets: &mut [RxPacket]) -> usize {
        let mut count = 0;
        self.with_queue(|it| it.receiver.receive(it.qp, packets, &mut count));
        count
    }

    #[inline]
    fn release(&mut self) {
        self.receiver.release();
        self.with_queue(|it| it.receiver.refill(it.qp));
    }

    unsafe fn register(&mut self, start: NonNull<u8>, len: usize) -> Option<MemoryKey> {
        // SAFETY: the caller keeps the region mapped until after a flush, or our drop.
        let key = unsafe { self.regions.register(&self.pd, start, len) };
        key.map_err(|fault| self.report(fault)).ok()
    }

    fn deregister(&mut self, key: MemoryKey) {
        self.regions.deregister(key);
    }

    fn maintain(&mut self, now: Instant) -> Result<(), TransportError> {
        self.with_queue(|it| it.sender.reap());
        let sweep = now >= self.next_sweep;
        if sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.routes.sweep(now);
            // Reading events is a system call, so skip it while arriving packets show that the
            // port works.
            if self.received_at_sweep == self.receiver.counters.packets {
                self.handle_events();
            }
            self.received_at_sweep = self.receiver.counters.packets;
        }
        if (sweep || self.fault.is_some())
            && let Err(cause) = self.start()
        {
            self.stop(cause);
        }
        self.fault.take().map_or(Ok(()), Err)
    }

    fn prepare_sleep(&mut self) -> Option<i32> {
        let mut fd = None;
        self.with_queue(|it| it.receiver.arm().map(|armed| fd = armed));
        fd
    }

    fn counters(&self, report: &mut dyn FnMut(&'static str, u64)) {
        let (tx, rx) = (&self.sender.counters, &self.receiver.counters);
        for (name, value) in [
            ("tx_inline", tx.inline),
            ("tx_zero_copy", tx.zero_copy),
            ("tx_copied", tx.copied),
            ("tx_doorbells", tx.doorbells),
            ("tx_completions", tx.completions),
            ("tx_queue_full", tx.queue_full),
            ("tx_flushes", tx.flushes),
            ("tx_dropped", self.dropped),
            ("rx_datagrams", rx.packets),
            ("rx_congested", rx.congested),
            ("rx_bad_length", rx.bad_length),
            ("queue_resets", self.resets),
            ("address_resolutions", self.routes.resolutions),
            ("failed_registrations", self.regions.failures),
        ] {
            report(name, value);
        }
    }
}

impl Drop for Verbs {
    fn drop(&mut self) {
        // Lets the last packets out, which destroying the queue pair would discard.
        self.flush();
    }
}

impl fmt::Debug for Verbs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verbs")
            .field("port", &self.port.name())
            .field("gid", &self.gid)
            .field("qpn", &self.qpn)
            .finish_non_exhaustive()
    }
}
