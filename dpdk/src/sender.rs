//! Turns packets into frames and sends them.

use std::slice;

use erpc_net_core::transport::TxPacket;
use erpc_net_core::transport::ethernet::{self, HEADER, Template};

use crate::Checksum;
use crate::queue::{Frame, Queue};
use crate::views::Views;

/// Frames per burst. A peer can start on one burst while the next is being written.
const TX_BURST: usize = 32;

pub struct Sender {
    checksum: Checksum,
    /// Whether the device has taken a frame since this was last cleared.
    pub progressed: bool,
    /// Bursts cut short, for each cause. Their packets are offered again, not lost.
    pub queue_full: u64,
    pub no_mbuf: u64,
}

impl Sender {
    pub fn new(checksum: Checksum) -> Self {
        Self {
            checksum,
            progressed: false,
            queue_full: 0,
            no_mbuf: 0,
        }
    }

    /// Returns how many of `packets` the device took.
    ///
    /// # Safety
    ///
    /// Each packet's route indexes `templates`, its segments are readable, and it fits the MTU.
    #[inline]
    pub unsafe fn transmit(
        &mut self,
        queue: &mut Queue,
        templates: &[Template],
        packets: &[TxPacket],
    ) -> usize {
        let mut rest = packets;
        while !rest.is_empty() {
            let (frames, views) = queue.blanks_and_views(rest.len().min(TX_BURST));
            let count = frames.len();
            if count == 0 {
                self.no_mbuf += 1;
                break;
            }
            // SAFETY: the caller vouches for the routes and the packets.
            unsafe {
                match self.checksum {
                    Checksum::Offload => fill(frames, templates, rest, None, offload),
                    Checksum::Software => fill(frames, templates, rest, None, software),
                    _ => fill(frames, templates, rest, views, |_, _, _| {}),
                }
            }
            // SAFETY: there were no more frames than packets, so all are filled.
            let sent = unsafe { queue.send(count) };
            self.progressed |= sent != 0;
            rest = &rest[sent..];
            if sent < count {
                self.queue_full += 1;
                break;
            }
        }
        packets.len() - rest.len()
    }
}

fn offload(frame: &mut Frame, header: &mut [u8; HEADER], _: &[u8]) {
    ethernet::prepare_checksum_offload(header);
    frame.offload_checksum();
}

fn software(_: &mut Frame, header: &mut [u8; HEADER], packet: &[u8]) {
    ethernet::set_udp_checksum(header, packet);
}

/// Writes a packet into each frame. Every way to `checksum` gets a loop of its own, and is
/// skipped for a packet whose body goes by one of the `views`.
///
/// # Safety
///
/// As for [`Sender::transmit`], which sends the frames before it returns.
#[inline(never)]
unsafe fn fill(
    frames: &mut [Frame],
    templates: &[Template],
    packets: &[TxPacket],
    mut views: Option<&mut Views>,
    checksum: impl Fn(&mut Frame, &mut [u8; HEADER], &[u8]),
) {
    for (frame, packet) in frames.iter_mut().zip(packets) {
        let len = packet.size();
        // SAFETY: the frame has room for the header and the packet, and nothing else refers to it.
        unsafe {
            let start = frame.reset(HEADER + len);
            let (header, payload) = (&mut *start.cast(), start.add(HEADER));
            let template = templates.get_unchecked(packet.route.0 as usize);
            template.write(header, len, packet.ecn_capable);
            packet.head.copy_to(payload);
            if !packet.body.is_empty() {
                if packet.body.len() >= Views::WORTHWHILE
                    && let Some(views) = &mut views
                    && views.attach(frame, &packet.body)
                {
                    continue;
                }
                packet.body.copy_to(payload.add(packet.head.len()));
            }
            checksum(frame, header, slice::from_raw_parts(payload, len));
        }
    }
}
