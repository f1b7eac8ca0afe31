//! Sorts received frames: this endpoint's packets, another endpoint's, ARP, and drops.

use std::net::SocketAddrV4;
use std::time::Instant;

use erpc_net_core::transport::RxPacket;
use erpc_net_core::transport::arp::{self, Host};
use erpc_net_core::transport::ethernet::{self, Rejection, UdpCheck};

use crate::port::{Inbox, Port};
use crate::queue::{BURST, Frame, Queue};

pub struct Receiver {
    address: SocketAddrV4,
    check: UdpCheck,
    /// Hosts whose ARP requests await our reply. At most a burst.
    askers: Vec<Host>,
    /// Frames from the inbox, and how many of their bytes have been delivered.
    handed: Vec<u8>,
    delivered: usize,
    /// Whether the endpoint may still be reading from `handed`.
    lent: bool,
    /// Whether the inbox has had the last turn, so that neither it nor the queue starves.
    inbox_went_last: bool,
    rejected: [u64; Rejection::COUNTERS.len()],
    handed_over: u64,
    inbox_full: u64,
    arp_replies: u64,
}

impl Receiver {
    pub fn new(port: &Port, address: SocketAddrV4) -> Self {
        let behind_kernel = matches!(
            &*port.device.driver,
            "net_af_packet" | "net_af_xdp" | "net_pcap"
        );
        Self {
            address,
            check: if behind_kernel {
                UdpCheck::VerifyOrPartial
            } else {
                UdpCheck::Verify
            },
            askers: Vec::with_capacity(BURST),
            handed: Vec::new(),
            delivered: 0,
            lent: false,
            inbox_went_last: false,
            rejected: Default::default(),
            handed_over: 0,
            inbox_full: 0,
            arp_replies: 0,
        }
    }

    /// Fills the front of `packets` from the queue.
    #[inline(always)]
    pub fn receive(&mut self, port: &Port, queue: &mut Queue, packets: &mut [RxPacket]) -> usize {
        let frames = queue.receive(packets.len());
        if frames.is_empty() {
            return 0;
        }
        let (received, count) = (frames.len(), self.sort(port, frames, packets));
        if count != received {
            self.answer_arp(port, queue);
            // The endpoint releases only when it was given packets.
            if count == 0 && queue.held() == received {
                queue.release();
            }
        }
        count
    }

    #[inline]
    fn sort(&mut self, port: &Port, frames: &[Frame], packets: &mut [RxPacket]) -> usize {
        let (address, usual_check) = (self.address, self.check);
        let mut count = 0;
        for frame in frames {
            let check = if frame.udp_checksum_is_good() {
                UdpCheck::Skip
            } else {
                usual_check
            };
            match ethernet::parse(frame.bytes(), address, check) {
                Ok(packet) => {
                    packets[count] = packet;
                    count += 1;
                }
                Err(reason) => self.divert(port, frame, reason),
            }
        }
        count
    }

    /// Deals with a frame that holds no packet for this endpoint.
    #[cold]
    fn divert(&mut self, port: &Port, frame: &Frame, reason: Rejection) {
        if let Rejection::OtherPort(udp_port) = reason
            && let Some(inbox) = port.inbox(udp_port)
        {
            return self.hand_over(inbox, frame);
        }
        match arp::parse(frame.bytes()) {
            Some((sender, asked)) => {
                port.neighbours.learn(sender, Instant::now());
                let for_us = asked == Some(*self.address.ip()) && sender.mac != port.device.mac();
                if for_us && self.askers.len() < BURST {
                    self.askers.push(sender);
                }
            }
            None => self.rejected[reason.index()] += 1,
        }
    }

    fn hand_over(&mut self, inbox: &Inbox, frame: &Frame) {
        if inbox.push(frame.bytes()) {
            self.handed_over += 1;
        } else {
            self.inbox_full += 1;
        }
    }

    #[cold]
    fn answer_arp(&mut self, port: &Port, queue: &mut Queue) {
        let own = Host {
            mac: port.device.mac(),
            ip: *self.address.ip(),
        };
        for asker in self.askers.drain(..) {
            self.arp_replies += u64::from(queue.send_short(&own.reply(asker)));
        }
    }

    /// Like [`receive`](Self::receive), on a port with several queues: the inbox takes turns.
    #[inline(never)]
    pub fn receive_shared(
        &mut self,
        port: &Port,
        queue: &mut Queue,
        packets: &mut [RxPacket],
    ) -> usize {
        if !std::mem::take(&mut self.inbox_went_last) {
            let count = self.receive_handed(&port.inboxes[usize::from(queue.index())], packets);
            if count != 0 {
                self.inbox_went_last = true;
                return count;
            }
        }
        self.receive(port, queue, packets)
    }

    fn receive_handed(&mut self, inbox: &Inbox, packets: &mut [RxPacket]) -> usize {
        if self.delivered == self.handed.len() {
            if self.lent {
                return 0;
            }
            inbox.take(&mut self.handed);
            self.delivered = 0;
        }
        let (mut rest, mut count) = (&self.handed[self.delivered..], 0);
        while let Some(packet) = packets.get_mut(count)
            && let Some((frame, after)) = Inbox::split_first(rest)
        {
            rest = after;
            match ethernet::parse(frame, self.address, self.check) {
                Ok(parsed) => (*packet, count) = (parsed, count + 1),
                Err(reason) => self.rejected[reason.index()] += 1,
            }
        }
        self.delivered = self.handed.len() - rest.len();
        self.lent |= count != 0;
        count
    }

    /// Notes that the endpoint is done with the packets that it was given.
    #[inline(always)]
    pub fn release(&mut self) {
        self.lent = false;
    }

    /// Reads the queues that no endpoint has, where ARP and packets from kernel sockets can land.
    pub fn sweep(&mut self, port: &Port, own: &mut Queue) {
        let Ok(mut idle) = port.idle.try_lock() else {
            return;
        };
        for queue in idle.iter_mut() {
            queue.adopt();
            for frame in queue.receive(BURST) {
                match ethernet::parse(frame.bytes(), self.address, UdpCheck::Skip) {
                    Ok(_) => self.hand_over(&port.inboxes[usize::from(own.index())], frame),
                    Err(reason) => self.divert(port, frame, reason),
                }
            }
            queue.release();
        }
        self.answer_arp(port, own);
    }

    pub fn counters(&self, report: &mut dyn FnMut(&'static str, u64)) {
        for (name, count) in Rejection::COUNTERS.into_iter().zip(self.rejected) {
            report(name, count);
        }
        report("rx_handed_over", self.handed_over);
        report("rx_inbox_full", self.inbox_full);
        report("arp_replies_sent", self.arp_replies);
    }
}
