//! Setting up the socket, and asking the kernel about it and its paths.

use std::ffi::{CStr, c_int};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::{io, iter, ptr};

use rustix::net::sockopt;
use socket2::{Domain, Socket, Type};

use super::UdpConfig;
use crate::socket_option;

/// Opens a non-blocking socket that reports each datagram's ECN bits.
pub(super) fn open(config: &UdpConfig) -> io::Result<Socket> {
    let open_at = |address: SocketAddr| {
        let socket = Socket::new(
            Domain::for_address(address),
            Type::DGRAM.nonblocking(),
            None,
        )?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
            socket.set_recv_tclass_v6(true)?;
        }
        socket.set_recv_tos_v4(true)?;
        socket.set_recv_buffer_size(config.socket_buffer)?;
        socket.set_send_buffer_size(config.socket_buffer)?;
        socket.bind(&address.into())?;
        Ok(socket)
    };
    match config.address {
        Some(address) => open_at(address),
        None => open_at((Ipv6Addr::UNSPECIFIED, 0).into())
            .or_else(|_: io::Error| open_at((Ipv4Addr::UNSPECIFIED, 0).into())),
    }
}

/// How many datagrams the kernel has dropped on their way in. A GRO run counts once.
pub(super) fn kernel_drops(socket: &impl AsRawFd) -> u64 {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    socket_option::get::<{ DROPS + 1 }>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO)
        .map_or(0, |words| words[DROPS].into())
}

/// The largest packet of which a session's window fits a receive buffer of `buffer` bytes.
pub(super) fn window_packet(buffer: usize) -> usize {
    const WINDOW: usize = 32;
    /// The headers and bookkeeping that share an allocation with the payload.
    const OVERHEAD: usize = 512;
    // The kernel rounds each allocation up to a power of two, and may go on charging a quarter
    // of the buffer for datagrams that have been read.
    let share = (buffer / 4 * 3 / WINDOW).max(OVERHEAD);
    (1 << share.ilog2()) - OVERHEAD
}

/// The largest UDP payload that goes from `local` to `peer` unfragmented. Nothing is sent.
pub(super) fn path_packet(local: SocketAddr, peer: SocketAddr) -> io::Result<usize> {
    let probe = UdpSocket::bind(local)?;
    probe.connect(peer)?;
    let (mtu, headers) = match peer {
        SocketAddr::V4(_) => (sockopt::ip_mtu(&probe)?, 20 + 8),
        SocketAddr::V6(_) => (sockopt::ipv6_mtu(&probe)?, 40 + 8),
    };
    Ok((mtu as usize).saturating_sub(headers))
}

/// The MAC address of the Ethernet interface that has `ip`, if there is one.
pub(super) fn mac_of(ip: IpAddr) -> Option<[u8; 6]> {
    let IpAddr::V4(ip) = ip else { return None };
    let mut list = ptr::null_mut();
    // SAFETY: the C library gives a linked list that lives until we free it, after its last use.
    // Each entry has a C string for a name, and a null address or one of the family that it says.
    unsafe {
        if libc::getifaddrs(&mut list) != 0 {
            return None;
        }
        let of_family = |family: c_int| {
            iter::successors(list.as_ref(), |entry| entry.ifa_next.as_ref())
                .filter(move |e| {
                    e.ifa_addr
                        .as_ref()
                        .is_some_and(|a| a.sa_family == family as _)
                })
                .map(|entry| {
                    // An alias such as `eth0:1` has the MAC address of `eth0`.
                    let label = CStr::from_ptr(entry.ifa_name).to_bytes();
                    (label.split(|&byte| byte == b':').next(), entry.ifa_addr)
                })
        };
        let wanted = u32::from_ne_bytes(ip.octets());
        let mac = of_family(libc::AF_INET)
            .find(|(_, address)| (*address.cast::<libc::sockaddr_in>()).sin_addr.s_addr == wanted)
            .and_then(|(owner, _)| of_family(libc::AF_PACKET).find(|(name, _)| *name == owner))
            .map(|(_, address)| *address.cast::<libc::sockaddr_ll>())
            .filter(|link| link.sll_hatype == libc::ARPHRD_ETHER)
            .and_then(|link| link.sll_addr.first_chunk().copied());
        libc::freeifaddrs(list);
        mac
    }
}
