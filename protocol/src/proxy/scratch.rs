//! The working memory of one thread.

use sidekick_quack::Riblt;

use super::coder::Workspace;
use super::cost::RequestCost;
use crate::EackKind;
use crate::sketch::{Decoder, MEMBER_SYMBOLS, Sketch};

/// Working memory that all sessions of one thread share, so that none allocates for a packet.
#[derive(Debug)]
pub struct Scratch {
    pub(super) message: Vec<u8>,
    pub(super) decoder: Decoder,
    pub(super) answers: Vec<u8>,
    /// A group member's sketch, rebuilt for one eACK, and room to work it out.
    pub(super) member: Sketch,
    pub(super) spare: Riblt,
    /// Where a session's packed IBLT is unpacked.
    pub(super) unpacked: Sketch,
    pub(super) coding: Workspace,
    /// Set once a request has proved authentic.
    pub(super) cost: Option<RequestCost>,
}

impl Scratch {
    /// The processing cost of a session's last request, as a number of ordinary requests. A forged
    /// or replayed one costs nothing, so that a stranger cannot use up an endpoint's rate limit.
    pub fn take_request_cost(&mut self) -> u32 {
        self.cost.take().map_or(0, RequestCost::in_requests)
    }
}

impl Default for Scratch {
    fn default() -> Self {
        Self {
            message: Vec::new(),
            decoder: Decoder::new(),
            answers: Vec::new(),
            member: Sketch::Riblt(Riblt::new(MEMBER_SYMBOLS)),
            spare: Riblt::new(MEMBER_SYMBOLS),
            unpacked: Sketch::new(EackKind::Riblt),
            coding: Workspace::default(),
            cost: None,
        }
    }
}
