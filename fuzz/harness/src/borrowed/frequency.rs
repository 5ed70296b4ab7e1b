//! The parsers that our patches add to quiche.

#![allow(unexpected_cfgs, reason = "`qlog` is a feature of quiche")]

// They are formatted by quiche's edition.
#[rustfmt::skip]
#[path = "../../../../vendor/quiche/src/sidekick/frequency/frames.rs"]
mod frames;
#[rustfmt::skip]
#[path = "../../../../vendor/quiche/src/sidekick/frequency/parameters.rs"]
mod parameters;

use std::time::Duration;

use octets::{Octets, OctetsMut};
use sidekick_congestion::ack::Peer;

pub(crate) use self::frames::AckFrame;

/// Stands in for quiche's, which keeps its encoder private. No parser uses it.
pub struct TransportParams {
    unknown_params: Option<quiche::UnknownTransportParameters>,
}

impl TransportParams {
    fn encode_param(_: &mut OctetsMut, _: u64, _: usize) -> quiche::Result<()> {
        unreachable!("parameters are only read here")
    }
}

pub fn read_parameters(raw: &[u8], max_delay: Duration) -> Option<Peer> {
    parameters::read(raw, max_delay).ok()?
}

pub fn read_frame(payload: &mut Octets, feedback: bool) -> Option<AckFrame> {
    AckFrame::read(payload, feedback).ok()?
}
