//! Sending packets with as few and as cheap system calls as they allow.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::RawFd;
use std::{io, mem};

use erpc_net_core::transport::{RouteTable, Segment, TransportError, TxPacket};
use socket2::SockAddr;

use super::control::Control;
use super::{Counters, MAX_DATAGRAM};

/// The most packets in one system call, which is also the most that every kernel with GSO cuts
/// from one buffer.
const BATCH: usize = 64;
/// Segments this short are copied together: the kernel takes longer over one more `iovec`.
const SHORT: usize = 128;

/// Our address and the peer's. Sessions with the same ends share a route.
type Ends = (IpAddr, SocketAddr);
pub(super) type Routes = RouteTable<Ends, Destination>;

/// All that sending to one peer needs.
pub(super) struct Destination {
    pub ends: Ends,
    /// The peer, in the socket's own address family.
    pub address: SockAddr,
    /// The control messages that go with every datagram.
    pub control: Control,
    pub gso: bool,
}

/// Scratch space for a system call. No vector outgrows its first capacity, so pointers into them
/// hold for the call.
pub(super) struct Sender {
    headers: Vec<libc::mmsghdr>,
    controls: Vec<Control>,
    /// How many packets each header stands for.
    runs: Vec<usize>,
    pieces: Vec<libc::iovec>,
    copies: Vec<u8>,
    /// The last error, so that one that keeps coming is reported once.
    last_error: Option<i32>,
    pub fault: Option<TransportError>,
}

impl Sender {
    pub fn new() -> Self {
        Self {
            headers: Vec::with_capacity(BATCH),
            controls: Vec::with_capacity(BATCH),
            runs: Vec::with_capacity(BATCH),
            pieces: Vec::with_capacity(2 * BATCH),
            copies: Vec::with_capacity(2 * BATCH * SHORT),
            last_error: None,
            fault: None,
        }
    }

    /// Returns how many packets from the front were sent or dropped.
    ///
    /// # Safety
    ///
    /// Every segment is readable.
    pub unsafe fn transmit(
        &mut self,
        fd: RawFd,
        routes: &mut Routes,
        packets: &[TxPacket],
        count: &mut Counters,
    ) -> usize {
        let mut taken = 0;
        // Each turn takes a packet, turns GSO off for a route, or ends the loop.
        while let Some(first) = packets.get(taken) {
            let rest = &packets[taken..];
            let batch = &rest[..rest.len().min(BATCH)];
            count.tx_system_calls += 1;
            // SAFETY: our caller says that the segments are readable.
            let error = match unsafe { self.send(fd, routes, batch) } {
                Ok(sent) => {
                    taken += sent;
                    continue;
                }
                Err(error) => error,
            };
            let destination = &routes[first.route.0 as usize];
            let run = run_length(destination, batch);
            match error.raw_os_error() {
                // The kernel has no room just now, so the rest are left to be offered again.
                Some(libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM | libc::EINTR) => break,
                // The device has no checksum offload, or the path's MTU has shrunk.
                Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE) if run > 1 => {
                    routes[first.route.0 as usize].gso = false;
                    count.gso_fallbacks += 1;
                }
                code => {
                    if mem::replace(&mut self.last_error, code) != code {
                        let message = format!("cannot send to {}: {error}", destination.ends.1);
                        self.fault = Some(TransportError::new(message));
                    }
                    count.tx_errors += run as u64;
                    taken += run;
                }
            }
        }
        taken
    }

    /// Makes one system call for up to [`BATCH`] packets, and returns how many it sent. An error
    /// is about the first run.
    ///
    /// # Safety
    ///
    /// Every segment is readable.
    unsafe fn send(&mut self, fd: RawFd, routes: &Routes, batch: &[TxPacket]) -> io::Result<usize> {
        let checked =
            |result: isize| usize::try_from(result).map_err(|_| io::Error::last_os_error());
        if let [packet] = batch
            && let Destination {
                address, control, ..
            } = &routes[packet.route.0 as usize]
            && packet.body.is_empty()
            && !packet.ecn_capable
            && control.len == 0
        {
            let (data, len) = (packet.head.as_ptr().cast(), packet.head.len());
            // SAFETY: the kernel only reads the segment and the address.
            let result =
                unsafe { libc::sendto(fd, data, len, 0, address.as_ptr().cast(), address.len()) };
            return checked(result).map(|_| 1);
        }

        self.headers.clear();
        self.controls.clear();
        self.runs.clear();
        self.pieces.clear();
        self.copies.clear();
        let mut rest = batch;
        while let Some(first) = rest.first() {
            let destination = &routes[first.route.0 as usize];
            let run;
            (run, rest) = rest.split_at(run_length(destination, rest));
            // SAFETY: our caller says that the segments are readable.
            unsafe { self.describe(destination, run) };
        }
        if let [only] = &self.headers[..] {
            // SAFETY: the header points at segments, a route and our vectors, all still in place.
            return checked(unsafe { libc::sendmsg(fd, &only.msg_hdr, 0) }).map(|_| batch.len());
        }
        let (headers, len) = (self.headers.as_mut_ptr(), self.headers.len());
        // SAFETY: as above, for each header; the kernel writes only their `msg_len`.
        let sent = checked(unsafe { libc::sendmmsg(fd, headers, len as _, 0) } as isize)?;
        Ok(self.runs[..sent].iter().sum())
    }

    /// Adds the header for one run.
    ///
    /// # Safety
    ///
    /// Every segment is readable.
    unsafe fn describe(&mut self, destination: &Destination, run: &[TxPacket]) {
        let mut control = destination.control;
        if run[0].ecn_capable {
            control.mark_ecn_capable(destination.ends.1.is_ipv4());
        }
        if run.len() > 1 {
            control.segment(run[0].size() as u16);
        }
        let first_piece = self.pieces.len();
        for segment in run.iter().flat_map(|packet| [&packet.head, &packet.body]) {
            // SAFETY: our caller says that it is readable.
            unsafe { self.append(segment, first_piece) };
        }

        // SAFETY: all zeros is a valid header: null pointers with no length.
        let mut header: libc::mmsghdr = unsafe { mem::zeroed() };
        let message = &mut header.msg_hdr;
        message.msg_name = destination.address.as_ptr().cast_mut().cast();
        message.msg_namelen = destination.address.len();
        message.msg_iov = self.pieces.as_mut_ptr().wrapping_add(first_piece);
        message.msg_iovlen = (self.pieces.len() - first_piece) as _;
        message.msg_control = self
            .controls
            .as_mut_ptr()
            .wrapping_add(self.runs.len())
            .cast();
        message.msg_controllen = control.len as _;
        self.controls.push(control);
        self.headers.push(header);
        self.runs.push(run.len());
    }

    /// Adds a segment to the pieces from `first_piece` on.
    ///
    /// # Safety
    ///
    /// The segment is readable.
    #[inline]
    unsafe fn append(&mut self, segment: &Segment, first_piece: usize) {
        let mut start = segment.as_ptr();
        if segment.is_empty() {
            return;
        }
        if segment.len() <= SHORT {
            start = self.copies.as_ptr().wrapping_add(self.copies.len());
            // SAFETY: our caller says that it is readable.
            self.copies.extend_from_slice(unsafe { segment.bytes() });
        }
        let start = start.cast_mut().cast();
        match self.pieces[first_piece..].last_mut() {
            Some(last) if last.iov_base.wrapping_byte_add(last.iov_len) == start => {
                last.iov_len += segment.len();
            }
            _ => self.pieces.push(libc::iovec {
                iov_base: start,
                iov_len: segment.len(),
            }),
        }
    }
}

/// How many packets from the front can go as one GSO buffer: they are alike in route, marking and
/// size, except that the last may be shorter.
#[inline]
fn run_length(destination: &Destination, packets: &[TxPacket]) -> usize {
    let first = &packets[0];
    if !destination.gso {
        return 1;
    }
    let (mut run, mut bytes) = (1, first.size());
    for packet in &packets[1..] {
        bytes += packet.size();
        let alike = packet.route == first.route && packet.ecn_capable == first.ecn_capable;
        if !alike || packet.size() > first.size() || bytes > MAX_DATAGRAM {
            break;
        }
        run += 1;
        if packet.size() < first.size() {
            break;
        }
    }
    run
}
