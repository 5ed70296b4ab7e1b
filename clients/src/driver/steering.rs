//! One socket for each worker on the same port, with packets steered by their connection ID.
//!
//! The kernel's own choice goes by the client's address, and would change when that does.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use nix::libc::{self, sock_filter, sock_fprog};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

/// RFC 8999, section 5: the bit that marks a long header, and where each form has its ID.
const LONG_HEADER: u32 = 0x80;
const ID_IN_LONG: u32 = 6;
const ID_IN_SHORT: u32 = 1;

pub(super) fn bind_workers(address: SocketAddr, workers: u16) -> io::Result<Vec<UdpSocket>> {
    // Binding without SO_REUSEPORT first detects another server, which would get some of our clients.
    let alone = UdpSocket::bind(address)?;
    if workers == 1 {
        return Ok(vec![alone]);
    }
    let address = alone.local_addr()?;
    drop(alone);
    let sockets: Vec<_> = Result::from_iter((0..workers).map(|_| bind_shared(address)))?;
    let mut program = program(workers);
    let program = sock_fprog {
        len: program.len() as u16,
        filter: program.as_mut_ptr(),
    };
    setsockopt(&sockets[0], sockopt::AttachReusePortCbpf, &program)?;
    Ok(sockets)
}

fn bind_shared(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_reuse_port(true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// The ID's first byte, modulo the workers. The server's IDs keep that byte from the client's first.
fn program(workers: u16) -> [sock_filter; 7] {
    let op = |code: u32, k, jf| sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let modulo = libc::BPF_ALU | libc::BPF_MOD | libc::BPF_K;
    let load = |offset| op(libc::BPF_LD | libc::BPF_B | libc::BPF_ABS, offset, 0);
    [
        load(0),
        op(libc::BPF_JMP | libc::BPF_JSET | libc::BPF_K, LONG_HEADER, 2),
        load(ID_IN_LONG),
        op(libc::BPF_JMP | libc::BPF_JA, 1, 0),
        load(ID_IN_SHORT),
        op(modulo, workers.into(), 0),
        op(libc::BPF_RET | libc::BPF_A, 0, 0),
    ]
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_connection_id_keeps_its_worker_from_any_address() {
        let workers = bind_workers("127.0.0.1:0".parse().unwrap(), 3).unwrap();
        let address = workers[0].local_addr().unwrap();
        assert!(bind_workers(address, 3).is_err());
        for id in 0..12 {
            let worker = &workers[usize::from(id) % 3];
            worker
                .set_read_timeout(Some(Duration::from_secs(10)))
                .unwrap();
            for packet in [[0xc0, 0, 0, 0, 1, 8, id], [0x40, id, 0, 0, 0, 0, 0]] {
                UdpSocket::bind("127.0.0.1:0")
                    .unwrap()
                    .send_to(&packet, address)
                    .unwrap();
                let mut received = [0; 7];
                worker.recv(&mut received).unwrap();
                assert_eq!(received, packet);
            }
        }
    }
}
