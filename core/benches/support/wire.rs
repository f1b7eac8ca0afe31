//! A transport that is a queue in memory.

use std::cell::RefCell;
use std::mem;
use std::rc::Rc;

use erpc_net_core::transport::{
    Fabric, Offer, Path, Properties, Route, RouteError, RouteId, RoutingInfo, RxPacket, Source,
    Transport, TxPacket,
};

const MAX_PACKET: usize = 1472;

/// Packets back to back, and where each ends.
#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

pub struct Wire {
    outgoing: Rc<RefCell<Queue>>,
    incoming: Rc<RefCell<Queue>>,
    /// Taken from `incoming`, with how many of its packets and bytes have been handed out.
    arrived: (Queue, usize, usize),
}

impl Wire {
    /// The two ends of one wire.
    pub fn pair() -> [Self; 2] {
        let queues = [Rc::default(), Rc::default()];
        [0, 1].map(|end| Self {
            outgoing: Rc::clone(&queues[end]),
            incoming: Rc::clone(&queues[1 - end]),
            arrived: Default::default(),
        })
    }
}

// SAFETY: `arrived` changes only in `receive`, after a release. Segments are copied at once.
unsafe impl Transport for Wire {
    fn properties(&self) -> Properties {
        Properties::new("wire", Fabric::UDP)
    }

    fn offer(&mut self, _: &Path) -> Result<Offer, RouteError> {
        Ok(Offer::new(RoutingInfo::default(), MAX_PACKET))
    }

    fn open_route(&mut self, _: &Path, _: &RoutingInfo) -> Result<Route, RouteError> {
        Ok(Route::new(RouteId(0), Source(0), MAX_PACKET))
    }

    fn close_route(&mut self, _: RouteId) {}

    unsafe fn transmit(&mut self, packets: &[TxPacket]) -> usize {
        let queue = &mut *self.outgoing.borrow_mut();
        for packet in packets {
            for segment in [&packet.head, &packet.body]
                .into_iter()
                .filter(|segment| !segment.is_empty())
            {
                // SAFETY: our caller keeps the segments readable during this call.
                queue.bytes.extend_from_slice(unsafe { segment.bytes() });
            }
            queue.ends.push(queue.bytes.len());
        }
        packets.len()
    }

    fn receive(&mut self, packets: &mut [RxPacket]) -> usize {
        let (queue, taken, start) = &mut self.arrived;
        if *taken == queue.ends.len() {
            queue.bytes.clear();
            queue.ends.clear();
            mem::swap(queue, &mut self.incoming.borrow_mut());
            (*taken, *start) = (0, 0);
        }
        let count = packets.len().min(queue.ends.len() - *taken);
        for (packet, &end) in packets.iter_mut().zip(&queue.ends[*taken..]) {
            *packet = RxPacket::new(
                &queue.bytes[mem::replace(start, end)..end],
                Source(0),
                false,
            );
        }
        *taken += count;
        count
    }

    fn release(&mut self) {}
}

/// The queues are leaked, so that they are no part of the memory that dropping an endpoint frees.
impl Drop for Wire {
    fn drop(&mut self) {
        mem::forget((mem::take(&mut self.arrived), Rc::clone(&self.incoming)));
    }
}
