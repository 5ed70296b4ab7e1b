//! Classic BPF, and the walk from a link header to the IP header that all our programs share.
//!
//! A program is built of blocks that each end by leaving, so a branch only ever skips a block.

use etherparse::{EtherType, Ethernet2Header};
use libc::{
    BPF_ABS, BPF_ALU, BPF_B, BPF_H, BPF_JA, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_RSH, BPF_W,
    sock_filter,
};

use crate::frame::{Framing, PPP_IPV4, PPP_IPV6, PPPOE_HEADER_LEN, PPPOE_SESSION, VlanTag};

pub type Block = Vec<sock_filter>;

/// What to do with an IP header at a given offset.
#[derive(Clone, Copy)]
pub struct AtIp<'a> {
    pub v4: &'a dyn Fn(usize) -> Block,
    pub v6: &'a dyn Fn(usize) -> Block,
}

impl AtIp<'_> {
    /// For a frame that starts with its link header.
    pub fn in_frame(self, framing: Framing) -> Block {
        match framing {
            Framing::Ethernet => self.behind(Ethernet2Header::LEN, VlanTag::MAX_DEPTH),
            // The IP version is the upper half of the first byte.
            Framing::Bare => concat([
                load(BPF_B, 0),
                statement(BPF_ALU | BPF_RSH, 4),
                when([4_u8], (self.v4)(0)),
                when([6_u8], (self.v6)(0)),
                finish(0),
            ]),
        }
    }

    /// Branches on the protocol number just loaded, which names what starts at `at`.
    pub fn by_protocol(self, at: usize, tags_left: usize) -> Block {
        let tagged = match tags_left {
            0 => finish(0),
            _ => self.behind(at + VlanTag::LEN, tags_left - 1),
        };
        let inner = at + PPPOE_HEADER_LEN;
        let ppp = concat([
            load(BPF_H, inner - 2),
            when([PPP_IPV4], (self.v4)(inner)),
            when([PPP_IPV6], (self.v6)(inner)),
            finish(0),
        ]);
        concat([
            when([EtherType::IPV4.0], (self.v4)(at)),
            when([EtherType::IPV6.0], (self.v6)(at)),
            when([PPPOE_SESSION.0], ppp),
            when(VlanTag::PROTOCOLS.map(u16::from), tagged),
            finish(0),
        ])
    }

    fn behind(self, at: usize, tags_left: usize) -> Block {
        concat([load(BPF_H, at - 2), self.by_protocol(at, tags_left)])
    }
}

/// Ends the program with a result.
pub fn finish(result: u32) -> Block {
    statement(BPF_RET, result)
}

/// Leaves a block for the tail that [`with_tail`] adds.
pub fn to_tail() -> Block {
    statement(BPF_JMP | BPF_JA, 0)
}

pub fn with_tail(mut body: Block, tail: Block) -> Block {
    for (skip, instruction) in body.iter_mut().rev().enumerate() {
        if u32::from(instruction.code) == BPF_JMP | BPF_JA {
            instruction.k = skip as u32;
        }
    }
    concat([body, tail])
}

/// Runs `block` if the last value loaded is one of `values`, and otherwise skips it.
pub fn when<T: Copy + Into<u32>>(values: impl AsRef<[T]>, block: Block) -> Block {
    let values = values.as_ref();
    if values.is_empty() {
        return Vec::new();
    }
    let tests = values.iter().zip((0..values.len()).rev());
    let tests = tests.flat_map(|(&value, tests_left)| {
        let on_mismatch = if tests_left == 0 { block.len() } else { 0 };
        jump(BPF_JEQ, value.into(), tests_left, on_mismatch)
    });
    concat([tests.collect(), block])
}

/// Runs `block` if the last value loaded passes `test` against `value`.
pub fn given(test: u32, value: u32, block: Block) -> Block {
    concat([jump(test, value, 0, block.len()), block])
}

/// Runs `block` if it fails.
pub fn unless(test: u32, value: u32, block: Block) -> Block {
    concat([jump(test, value, block.len(), 0), block])
}

pub fn load(width: u32, offset: usize) -> Block {
    statement(BPF_LD | width | BPF_ABS, offset as u32)
}

pub fn load_metadata(field: i32) -> Block {
    let offset = (libc::SKF_AD_OFF + field).cast_unsigned();
    statement(BPF_LD | BPF_W | BPF_ABS, offset)
}

pub fn statement(code: u32, operand: u32) -> Block {
    vec![sock_filter {
        code: code as u16,
        jt: 0,
        jf: 0,
        k: operand,
    }]
}

pub fn concat<const N: usize>(blocks: [Block; N]) -> Block {
    blocks.into_iter().flatten().collect()
}

fn jump(test: u32, value: u32, skip_if_true: usize, skip_if_false: usize) -> Block {
    let [jt, jf] = [skip_if_true, skip_if_false]
        .map(|skip| u8::try_from(skip).expect("no block has over 255 instructions"));
    let code = (BPF_JMP | test) as u16;
    vec![sock_filter {
        code,
        jt,
        jf,
        k: value,
    }]
}
