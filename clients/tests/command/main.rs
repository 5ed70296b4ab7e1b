//! The real binary on loopback.
#![allow(
    clippy::unwrap_used,
    reason = "a helper that fails should fail its test"
)]

mod certificates;
mod conditions;
mod connections;
mod curl;
mod ecn;
mod errors;
mod fallback;
mod fetch;
mod hosts;
mod ip_tunnel;
mod library;
mod media;
mod mock;
mod paths;
mod peers;
mod probe;
mod renewal;
mod resume;
mod serve;
mod site;
mod stacks;
mod tcp;
mod tunnel;
mod web;
