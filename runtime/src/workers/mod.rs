//! Threads for handlers that would hold up an endpoint (paper §3.2).

mod queue;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io, thread};

use erpc_net_core::{ConfigError, Message, Reply};

use self::queue::{Handler, Queue};
use crate::NexusConfig;
use crate::affinity::{allowed_cores, pin_to_core, restrict_to};
use crate::nexus::invalid;
use crate::wake::lock;

/// The right to add to the queue. The queue closes when this is dropped.
struct Feeder(Arc<Queue>);

impl Drop for Feeder {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl fmt::Debug for Feeder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feeder").finish_non_exhaustive()
    }
}

/// The threads end by themselves once nothing can queue more work, so that dropping a nexus never
/// waits for a handler.
#[derive(Debug)]
pub(crate) struct Workers {
    count: usize,
    capacity: usize,
    /// The cores that the nexus's creator could run on.
    cores: Vec<usize>,
    pins: Vec<usize>,
    spin: Duration,
    /// How many handlers have been registered.
    handlers: AtomicUsize,
    queue: Mutex<Option<Arc<Feeder>>>,
}

impl Workers {
    pub(crate) fn new(config: &NexusConfig) -> Result<Self, ConfigError> {
        let (count, capacity) = (config.workers, config.worker_queue);
        if count > 4096 {
            return Err(ConfigError::new("workers", "at most 4096"));
        }
        if !(1..=1 << 20).contains(&capacity) {
            return Err(ConfigError::new("worker_queue", "from 1 to 1048576"));
        }
        Ok(Self {
            count,
            capacity,
            cores: allowed_cores().unwrap_or_default(),
            pins: config.worker_cores.clone(),
            spin: config.worker_spin,
            handlers: AtomicUsize::new(0),
            queue: Mutex::new(None),
        })
    }

    fn start(&self) -> io::Result<Arc<Feeder>> {
        if self.count == 0 {
            return Err(invalid(ConfigError::new(
                "workers",
                "at least 1 for a worker handler",
            )));
        }
        let mut queue = lock(&self.queue);
        if let Some(queue) = &*queue {
            return Ok(queue.clone());
        }
        let feeder = Feeder(Arc::new(Queue::new(self.count, self.capacity)));
        for index in 0..self.count {
            let (jobs, cores) = (feeder.0.clone(), self.cores.clone());
            let (pin, spin) = (self.pins.iter().cycle().nth(index).copied(), self.spin);
            let (placed, placement) = crossbeam_channel::bounded(1);
            let thread = thread::Builder::new().name(format!("erpc-worker-{index}"));
            thread.spawn(move || {
                // A polling thread started it, whose pin it must not share. Failing that, it works.
                let _ = restrict_to(&cores);
                let _ = placed.send(pin.map_or(Ok(()), pin_to_core));
                jobs.work(spin);
            })?;
            if let Ok(Err(error)) = placement.recv() {
                return Err(io::Error::new(
                    error.kind(),
                    format!("`worker_cores`: {error}"),
                ));
            }
        }
        Ok(queue.insert(Arc::new(feeder)).clone())
    }

    /// An ordinary handler that passes its requests to `handler` on a worker.
    pub(crate) fn forward_to(
        &self,
        handler: Handler,
    ) -> io::Result<impl FnMut(Message<'_>, Reply<'_>) + use<>> {
        let feeder = self.start()?;
        let number = self.handlers.fetch_add(1, Ordering::Relaxed);
        Ok(
            move |request: Message<'_>, mut reply: Reply<'_>| match request.keep(reply.context()) {
                Ok(request) => feeder.0.push((number, &handler), request, reply),
                Err(_) => reply.postpone(),
            },
        )
    }
}
