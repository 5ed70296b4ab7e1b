//! The AF_PACKET system calls that no safe wrapper offers.
#![allow(unsafe_code, reason = "the packet ring is driven by raw system calls")]

use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::{mem, ptr};

use etherparse::EtherType;
use libc::{c_int, sockaddr_ll, socklen_t};
use nix::errno::Errno;
use socket2::Socket;

use super::interface::Index;

/// The most frames in one `sendmmsg`; beyond it the call's own cost no longer shows.
pub const SEND_BATCH: usize = 64;

/// Attaches the socket to an interface. With protocol 0 it captures nothing yet.
pub fn bind(socket: &Socket, index: Index, protocol: EtherType) -> nix::Result<()> {
    let address = link_address(index, protocol);
    let pointer = ptr::from_ref(&address).cast();
    // SAFETY: the pointer and length describe `address`, which outlives the call.
    let result = unsafe { libc::bind(socket.as_raw_fd(), pointer, length_of(&address)) };
    Errno::result(result).map(drop)
}

/// The interface that the socket is attached to, and its `ARPHRD_*` hardware type.
pub fn attachment(socket: &Socket) -> nix::Result<(Index, u16)> {
    let mut address = link_address(Index(0), EtherType(0));
    let mut length = length_of(&address);
    let pointer = ptr::from_mut(&mut address).cast();
    // SAFETY: the kernel writes at most `length` bytes to `address`, which holds only integers.
    Errno::result(unsafe { libc::getsockname(socket.as_raw_fd(), pointer, &mut length) })?;
    Ok((Index(address.sll_ifindex), address.sll_hatype))
}

/// Sets a `SOL_PACKET` option whose value holds no pointer.
pub fn set_option<T: Copy>(socket: &Socket, name: c_int, value: &T) -> io::Result<()> {
    let (fd, pointer) = (socket.as_raw_fd(), ptr::from_ref(value).cast());
    // SAFETY: the pointer and length describe `value`, which the kernel only reads.
    let result = unsafe { libc::setsockopt(fd, libc::SOL_PACKET, name, pointer, length_of(value)) };
    Ok(Errno::result(result).map(drop)?)
}

/// The number of the fan-out group that the socket has joined.
pub fn fanout_id(socket: &Socket) -> io::Result<u16> {
    get_option::<1>(socket, libc::PACKET_FANOUT).map(|[value]| value as u16)
}

/// Gives the socket's fan-out group the program that chooses a member for each frame.
pub fn set_fanout_program(socket: &Socket, program: &mut [libc::sock_filter]) -> io::Result<()> {
    let value = libc::sock_fprog {
        len: program.len() as u16,
        filter: program.as_mut_ptr(),
    };
    let (fd, pointer) = (socket.as_raw_fd(), ptr::from_ref(&value).cast());
    let name = libc::PACKET_FANOUT_DATA;
    // SAFETY: `value` describes `program`, and the kernel copies both during the call.
    let result =
        unsafe { libc::setsockopt(fd, libc::SOL_PACKET, name, pointer, length_of(&value)) };
    Ok(Errno::result(result).map(drop)?)
}

/// Reads and zeroes the socket's counters. The count of packets includes the drops.
pub fn take_statistics(socket: &Socket) -> io::Result<libc::tpacket_stats> {
    let [tp_packets, tp_drops] = get_option(socket, libc::PACKET_STATISTICS)?;
    Ok(libc::tpacket_stats {
        tp_packets,
        tp_drops,
    })
}

/// Sends up to [`SEND_BATCH`] frames without blocking, and returns how many left.
/// An error is that of the first frame.
pub fn send_frames<'a>(
    socket: &Socket,
    index: Index,
    frames: impl Iterator<Item = (EtherType, &'a [u8])>,
) -> nix::Result<usize> {
    let mut parts = [(link_address(index, EtherType(0)), IoSlice::new(&[])); SEND_BATCH];
    // SAFETY: `mmsghdr` holds only integers and raw pointers, for which zero is valid.
    let mut messages: [libc::mmsghdr; SEND_BATCH] = unsafe { mem::zeroed() };
    let mut count = 0;
    for ((part, message), (protocol, bytes)) in parts.iter_mut().zip(&mut messages).zip(frames) {
        *part = (link_address(index, protocol), IoSlice::new(bytes));
        message.msg_hdr.msg_namelen = length_of(&part.0);
        message.msg_hdr.msg_name = ptr::from_mut(&mut part.0).cast();
        message.msg_hdr.msg_iov = ptr::from_mut(&mut part.1).cast();
        message.msg_hdr.msg_iovlen = 1;
        count += 1;
    }
    let (fd, flags) = (socket.as_raw_fd(), libc::MSG_DONTWAIT as _);
    // SAFETY: the first `count` messages point into `parts` and the frames, which outlive the
    // call, and `IoSlice` has the layout of `iovec`.
    let sent = unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), count, flags) };
    Errno::result(sent).map(|sent| sent as usize)
}

/// Reads a `SOL_PACKET` option whose value is `N` 32-bit words.
fn get_option<const N: usize>(socket: &Socket, name: c_int) -> io::Result<[u32; N]> {
    let mut value = [0; N];
    let mut length = length_of(&value);
    let (fd, pointer) = (socket.as_raw_fd(), value.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `length` bytes to `value`, for which any bytes are valid.
    let result = unsafe { libc::getsockopt(fd, libc::SOL_PACKET, name, pointer, &mut length) };
    Errno::result(result)?;
    Ok(value)
}

fn link_address(index: Index, protocol: EtherType) -> sockaddr_ll {
    sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.0.to_be(),
        sll_ifindex: index.0,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}

fn length_of<T>(value: &T) -> socklen_t {
    size_of_val(value) as socklen_t
}
