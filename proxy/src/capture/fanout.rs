//! Shares an interface's frames among workers with PACKET_FANOUT.
//!
//! The kernel's own flow hash would part a flow from the messages that its endpoint sends to the
//! control address. So a program of ours steers by the endpoint's IP address alone.

use std::io;

use libc::{BPF_A, BPF_ALU, BPF_MUL, BPF_RET, BPF_RSH, BPF_W, c_int};
use socket2::Socket;

use super::bpf::{AtIp, Block, concat, load, load_metadata, statement, to_tail, when, with_tail};
use super::filter::{IPV4_DESTINATION_OFFSET, IPV6_DESTINATION_OFFSET};
use super::sys;
use crate::frame::{Framing, VlanTag};

/// The golden ratio, whose multiples spread consecutive addresses evenly.
const SPREAD: u32 = 0x9e37_79b9;
const IPV4_ADDRESS_LEN: usize = 4;
const IPV6_ADDRESS_LEN: usize = 16;

/// The sockets of one size of ring, one for each worker. The first to join creates it.
#[derive(Clone, Copy, Default)]
pub struct Fanout(Option<u16>);

impl Fanout {
    /// The kernel numbers the members as they join, so workers join every group in one order.
    pub fn join(&mut self, socket: &Socket, framing: Framing) -> io::Result<()> {
        let request = |mode: u32, id: u16| (mode << u16::BITS | u32::from(id)) as c_int;
        if let Some(id) = self.0 {
            let request = request(libc::PACKET_FANOUT_CBPF, id);
            return sys::set_option(socket, libc::PACKET_FANOUT, &request);
        }
        let create = request(
            libc::PACKET_FANOUT_CBPF | libc::PACKET_FANOUT_FLAG_UNIQUEID,
            0,
        );
        sys::set_option(socket, libc::PACKET_FANOUT, &create)?;
        self.0 = Some(sys::fanout_id(socket)?);
        sys::set_fanout_program(socket, &mut steering(framing))
    }
}

/// Hashes the last four bytes of the address. The kernel takes that modulo the members.
fn steering(framing: Framing) -> Block {
    let word_before = |end: usize| concat([load(BPF_W, end - size_of::<u32>()), to_tail()]);
    let source = AtIp {
        v4: &|at| word_before(at + IPV4_DESTINATION_OFFSET),
        v6: &|at| word_before(at + IPV6_DESTINATION_OFFSET),
    };
    let destination = AtIp {
        v4: &|at| word_before(at + IPV4_DESTINATION_OFFSET + IPV4_ADDRESS_LEN),
        v6: &|at| word_before(at + IPV6_DESTINATION_OFFSET + IPV6_ADDRESS_LEN),
    };
    let body = concat([
        load_metadata(libc::SKF_AD_PKTTYPE),
        when([libc::PACKET_OUTGOING], destination.in_frame(framing)),
        // Unlike a filter, this program sees an arriving frame without its link header.
        load_metadata(libc::SKF_AD_PROTOCOL),
        source.by_protocol(0, VlanTag::MAX_DEPTH),
    ]);
    let hash = concat([
        statement(BPF_ALU | BPF_MUL, SPREAD),
        statement(BPF_ALU | BPF_RSH, u16::BITS),
        statement(BPF_RET | BPF_A, 0),
    ]);
    with_tail(body, hash)
}
