//! A device as its endpoints share it: who has which queue, and packets that landed on the wrong one.

use std::ops::Deref;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::{fs, mem};

use crate::config::Target;
use crate::device::Device;
use crate::eal::{self, Control, lock};
use crate::neighbours::Neighbours;
use crate::queue::Queue;
use crate::{DpdkConfig, DpdkError};

/// Every open port. Locked only under [`Control`].
static PORTS: Mutex<Vec<Arc<Port>>> = Mutex::new(Vec::new());

/// How many bytes of frames an endpoint's inbox holds.
const INBOX_BYTES: usize = 1 << 20;

pub struct Port {
    pub config: DpdkConfig,
    /// Interfaces and sockets in two network namespaces may have one name.
    namespace: Option<PathBuf>,
    pub device: Device,
    pub neighbours: Neighbours,
    /// The queues that no endpoint has.
    pub idle: Mutex<Vec<Queue>>,
    /// One for each queue.
    pub inboxes: Box<[Inbox]>,
}

/// Frames that other endpoints received for this one.
#[derive(Default)]
#[repr(align(128))] // Each endpoint polls its own cache lines.
pub struct Inbox {
    filled: AtomicBool,
    /// Each frame follows its length, in two bytes.
    frames: Mutex<Vec<u8>>,
}

impl Inbox {
    /// Says whether there was room.
    pub fn push(&self, frame: &[u8]) -> bool {
        let mut frames = lock(&self.frames);
        let fits = frames.len() + frame.len() < INBOX_BYTES;
        if fits {
            frames.extend_from_slice(&(frame.len() as u16).to_ne_bytes());
            frames.extend_from_slice(frame);
            self.filled.store(true, Ordering::Relaxed);
        }
        fits
    }

    /// Replaces `frames` with the contents. The two buffers take turns, and soon stop growing.
    pub fn take(&self, frames: &mut Vec<u8>) {
        frames.clear();
        if self.filled.load(Ordering::Relaxed) {
            let mut own = lock(&self.frames);
            self.filled.store(false, Ordering::Relaxed);
            mem::swap(&mut *own, frames);
        }
    }

    /// Splits the first frame off what [`take`](Self::take) gave.
    pub fn split_first(frames: &[u8]) -> Option<(&[u8], &[u8])> {
        let (len, rest) = frames.split_first_chunk()?;
        rest.split_at_checked(u16::from_ne_bytes(*len).into())
    }
}

impl Port {
    fn open(
        config: &DpdkConfig,
        namespace: Option<PathBuf>,
        others: &[Arc<Self>],
        control: &Control,
    ) -> Result<Self, DpdkError> {
        let in_use = |port| others.iter().any(|other| other.device.port == port);
        let device = Device::open(config, in_use, control)?;
        Ok(Self {
            config: config.clone(),
            namespace,
            neighbours: Neighbours::default(),
            // SAFETY: this is the only call, and the last lease drops the queues before it closes
            // the device.
            idle: Mutex::new(unsafe { device.take_queues() }.collect()),
            inboxes: (0..device.queues).map(|_| Inbox::default()).collect(),
            device,
        })
    }

    /// The inbox of the queue that has this UDP port.
    pub fn inbox(&self, udp_port: u16) -> Option<&Inbox> {
        let index = udp_port.checked_sub(self.config.udp_port)?;
        self.inboxes.get(usize::from(index))
    }

    /// Keeps RSS from sending packets to queues that nobody polls.
    fn spread_rss(&self, idle: &[Queue], control: &Control) {
        if self.device.rss_table > 1 {
            let polled = |index| idle.iter().all(|queue| queue.index() != index);
            self.device.spread_rss(&polled, control);
        }
    }
}

/// One endpoint's hold on a port and one of its queues. The last to go closes the device.
pub struct Lease {
    port: mem::ManuallyDrop<Arc<Port>>,
    queue: mem::ManuallyDrop<Queue>,
}

impl Lease {
    /// Opens the device unless it is open, takes a queue, and waits for the link.
    pub fn open(config: &DpdkConfig) -> Result<Self, DpdkError> {
        config.validate()?;
        config.start_eal()?;
        let mut lease = Self::take_queue(config)?;
        lease.queue.adopt();

        let timeout = config.link_timeout;
        let listens = matches!(config.target, Target::Memif { server: true, .. });
        let link_is_up = || lease.check_link(&Control::acquire());
        if listens || timeout.is_zero() || eal::wait_until(timeout, link_is_up) {
            return Ok(lease);
        }
        Err(DpdkError::Device(match &config.target {
            Target::Memif { socket, .. } => {
                format!("no memif server took us on socket `{socket}` within {timeout:?}")
            }
            _ => format!("the link is still down after {timeout:?}"),
        }))
    }

    fn take_queue(config: &DpdkConfig) -> Result<Self, DpdkError> {
        let in_kernel = matches!(config.target, Target::AfPacket(_) | Target::Memif { .. });
        let namespace = fs::read_link("/proc/thread-self/ns/net")
            .ok()
            .filter(|_| in_kernel);
        let control = Control::acquire();
        let mut ports = lock(&PORTS);
        let same =
            |port: &&Arc<Port>| port.config.target == config.target && port.namespace == namespace;
        let port = match ports.iter().find(same) {
            Some(port) if port.config == *config => Arc::clone(port),
            Some(_) => {
                return Err(DpdkError::Device(
                    "it is already open, with other settings".into(),
                ));
            }
            None => {
                let port = Arc::new(Port::open(config, namespace, &ports, &control)?);
                ports.push(Arc::clone(&port));
                port
            }
        };

        let mut idle = lock(&port.idle);
        let Some(lowest) = (0..idle.len()).min_by_key(|&at| idle[at].index()) else {
            let Device { queues, driver, .. } = &port.device;
            let mut problem = format!("each endpoint needs a queue, and all {queues} are taken");
            if *queues < config.queues {
                problem += &format!("; {driver} can steer packets to no more");
            }
            return Err(DpdkError::setting("queues", problem));
        };
        let queue = idle.swap_remove(lowest);
        port.spread_rss(&idle, &control);
        drop(idle);
        port.inboxes[usize::from(queue.index())].take(&mut Vec::new());
        Ok(Self {
            port: mem::ManuallyDrop::new(port),
            queue: mem::ManuallyDrop::new(queue),
        })
    }

    #[inline(always)]
    pub fn split(&mut self) -> (&Port, &mut Queue) {
        (&self.port, &mut self.queue)
    }

    /// Whether the link is up. A memif link that lost its peer is readied for the next.
    pub fn check_link(&mut self, control: &Control) -> bool {
        if self.port.device.peer_left() {
            self.port.device.reconnect(&mut self.queue, control);
            return false;
        }
        self.port.device.link_is_up(control)
    }
}

impl Deref for Lease {
    type Target = Port;

    #[inline(always)]
    fn deref(&self) -> &Port {
        &self.port
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let control = Control::acquire();
        // SAFETY: neither field is used again. They are taken so as to go under the lock.
        let (port, mut queue) = unsafe {
            (
                mem::ManuallyDrop::take(&mut self.port),
                mem::ManuallyDrop::take(&mut self.queue),
            )
        };
        queue.release();
        let mut idle = lock(&port.idle);
        idle.push(queue);
        if idle.len() < port.inboxes.len() {
            return port.spread_rss(&idle, &control);
        }
        idle.clear();
        drop(idle);
        lock(&PORTS).retain(|other| !Arc::ptr_eq(other, &port));
        if let Some(port) = Arc::into_inner(port) {
            port.device.close(&control);
        }
    }
}
