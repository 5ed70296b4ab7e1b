//! What both ends need of a proxy's assistance.

use std::net::SocketAddr;
use std::time::Instant;

use sidekick_protocol::{Assist, Endpoint, Goal, MAX_MESSAGE_SIZE, Settings};

/// Data flows one way, so each end uses only one `service`, if the user has `allowed` it.
pub(crate) fn settings_for(service: Assist, allowed: Assist) -> Settings {
    let is_allowed = allowed == Assist::Auto || allowed == service;
    let mut settings = Settings::new(if is_allowed { service } else { Assist::Off });
    settings.goal = Goal::Latency;
    settings
}

/// Replaces `out` with the endpoint's next message, and returns where it goes.
pub(crate) fn poll_message(
    endpoint: &mut Endpoint,
    now: Instant,
    peer: SocketAddr,
    out: &mut Vec<u8>,
) -> Option<SocketAddr> {
    out.resize(MAX_MESSAGE_SIZE, 0);
    let transmit = endpoint.poll_transmit(now, out)?;
    out.truncate(transmit.len);
    Some(transmit.destination(peer))
}
