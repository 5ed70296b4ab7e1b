//! The kernel filter, which keeps out of the rings all that no session needs.

use std::io;
use std::net::SocketAddr;
use std::ops::RangeInclusive;

use etherparse::{IpNumber, Ipv6Header, UdpHeader};
use libc::{
    BPF_ADD, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JGE, BPF_JGT, BPF_JSET, BPF_LD,
    BPF_LDX, BPF_LEN, BPF_MEM, BPF_MISC, BPF_MSH, BPF_RSH, BPF_STX, BPF_SUB, BPF_TAX, BPF_TXA,
    BPF_W, BPF_X, BPF_XOR,
};
use sidekick_protocol::MAGIC;
use sidekick_protocol::proxy::DISCOVER_SIZE;
use socket2::{SockFilter, Socket};

use super::bpf::{
    AtIp, Block, concat, finish, given, load, load_metadata, statement, to_tail, unless, when,
    with_tail,
};
use crate::frame::Framing;

/// The firewall mark on our injections, by which the kernel filter keeps them out of the rings.
/// It spells "SK" in the upper half, clear of the low bits that routing rules mostly use.
pub const INJECTION_MARK: u32 = 0x534b_0000;
/// The most flows that a filter lists. Each costs every other UDP packet one comparison.
pub const MAX_FLOWS: usize = 128;
pub const IPV4_DESTINATION_OFFSET: usize = 16;
pub const IPV6_DESTINATION_OFFSET: usize = 24;

const IPV4_FRAGMENT_OFFSET: usize = 6;
/// "More fragments", and the fragment's offset.
const IPV4_FRAGMENT_BITS: u32 = 0x3fff;
const IPV4_PROTOCOL_OFFSET: usize = 9;
const IPV4_FIRST_MULTICAST_BYTE: u32 = 224;
const IPV6_NEXT_HEADER_OFFSET: usize = 6;
const IPV6_MULTICAST_BYTE: u8 = 0xff;
/// The extension headers that can hide UDP. The parser looks behind those.
const IPV6_EXTENSIONS: [IpNumber; 5] = [
    IpNumber::IPV6_HEADER_HOP_BY_HOP,
    IpNumber::IPV6_ROUTE_HEADER,
    IpNumber::IPV6_FRAGMENTATION_HEADER,
    IpNumber::IPV6_DESTINATION_OPTIONS,
    IpNumber::AUTHENTICATION_HEADER,
];

/// The UDP to capture.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selection<'a> {
    pub unicast: Unicast<'a>,
    /// What leaves for multicast addresses.
    pub multicast: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unicast<'a> {
    None,
    /// The flows with these [`key`]s, Sidekick messages, and packets whose ports the filter cannot read.
    Flows(&'a [u16]),
    All,
}

/// The same for both directions of a flow. A collision only captures another flow needlessly.
pub fn key(one: SocketAddr, other: SocketAddr) -> u16 {
    one.port() ^ other.port()
}

/// Has the socket take the selected frames of the given lengths, and never our own.
pub fn select(
    socket: &Socket,
    framing: Framing,
    lengths: &RangeInclusive<u32>,
    selection: Selection<'_>,
) -> io::Result<()> {
    let at_ip = AtIp {
        v4: &|at| ipv4(at, selection),
        v6: &|at| ipv6(at, selection),
    };
    let not_unicast = [libc::PACKET_BROADCAST, libc::PACKET_MULTICAST];
    let body = concat([
        statement(BPF_LD | BPF_W | BPF_LEN, 0),
        unless(BPF_JGE, *lengths.start(), accept(false)),
        given(BPF_JGT, *lengths.end(), accept(false)),
        load_metadata(libc::SKF_AD_MARK),
        when([INJECTION_MARK], accept(false)),
        load_metadata(libc::SKF_AD_PKTTYPE),
        when(not_unicast, accept(false)),
        at_ip.in_frame(framing),
    ]);
    let tail = match selection.unicast {
        Unicast::Flows(keys) => flows_and_messages(keys),
        other => accept(other == Unicast::All),
    };
    attach(socket, &with_tail(body, tail))
}

/// Has the socket take nothing.
pub fn refuse_all(socket: &Socket) -> io::Result<()> {
    attach(socket, &accept(false))
}

fn attach(socket: &Socket, program: &Block) -> io::Result<()> {
    let convert = |op: &libc::sock_filter| SockFilter::new(op.code, op.jt, op.jf, op.k);
    socket.attach_filter(&program.iter().map(convert).collect::<Vec<_>>())
}

fn accept(whole_frame: bool) -> Block {
    finish(if whole_frame { u32::MAX } else { 0 })
}

/// Like [`ipv6`], it reaches the tail with the UDP header's offset in the index register.
fn ipv4(at: usize, selection: Selection<'_>) -> Block {
    let hidden = accept(selection.unicast != Unicast::None);
    concat([
        load(BPF_B, at + IPV4_PROTOCOL_OFFSET),
        unless(libc::BPF_JEQ, IpNumber::UDP.0.into(), accept(false)),
        load(BPF_B, at + IPV4_DESTINATION_OFFSET),
        given(
            BPF_JGE,
            IPV4_FIRST_MULTICAST_BYTE,
            accept(selection.multicast),
        ),
        load(BPF_H, at + IPV4_FRAGMENT_OFFSET),
        given(BPF_JSET, IPV4_FRAGMENT_BITS, hidden),
        statement(BPF_LDX | BPF_B | BPF_MSH, at as u32),
        statement(BPF_MISC | BPF_TXA, 0),
        statement(BPF_ALU | BPF_ADD, at as u32),
        statement(BPF_MISC | BPF_TAX, 0),
        to_tail(),
    ])
}

fn ipv6(at: usize, selection: Selection<'_>) -> Block {
    let if_multicast = || {
        concat([
            load(BPF_B, at + IPV6_DESTINATION_OFFSET),
            when([IPV6_MULTICAST_BYTE], accept(selection.multicast)),
        ])
    };
    let udp = statement(BPF_LDX | BPF_IMM, (at + Ipv6Header::LEN) as u32);
    let hidden = accept(selection.unicast != Unicast::None);
    concat([
        load(BPF_B, at + IPV6_NEXT_HEADER_OFFSET),
        when([IpNumber::UDP.0], concat([if_multicast(), udp, to_tail()])),
        when(
            IPV6_EXTENSIONS.map(u8::from),
            concat([if_multicast(), hidden]),
        ),
        accept(false),
    ])
}

fn flows_and_messages(keys: &[u16]) -> Block {
    let magic = u32::from_be_bytes([0, MAGIC[0], MAGIC[1], MAGIC[2]]);
    let if_magic_at = |offset: usize| {
        concat([
            statement(BPF_LD | BPF_W | BPF_IND, offset as u32),
            statement(BPF_ALU | BPF_RSH, u8::BITS),
            when([magic], accept(true)),
        ])
    };
    concat([
        statement(BPF_STX, 0),
        statement(BPF_LD | BPF_W | BPF_IND, 0),
        statement(BPF_MISC | BPF_TAX, 0),
        statement(BPF_ALU | BPF_RSH, u16::BITS),
        statement(BPF_ALU | BPF_XOR | BPF_X, 0),
        statement(BPF_ALU | BPF_AND, u16::MAX.into()),
        when(keys, accept(true)),
        statement(BPF_LDX | BPF_MEM, 0),
        if_magic_at(UdpHeader::LEN),
        // Being short, a Discover can be the last segment of a GSO or GRO frame.
        statement(BPF_LD | BPF_W | BPF_LEN, 0),
        unless(BPF_JGE, DISCOVER_SIZE as u32, accept(false)),
        statement(BPF_ALU | BPF_SUB, DISCOVER_SIZE as u32),
        statement(BPF_MISC | BPF_TAX, 0),
        if_magic_at(0),
        accept(false),
    ])
}
