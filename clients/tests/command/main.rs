//! The real binary on loopback.
#![allow(
    clippy::unwrap_used,
    reason = "a helper that fails should fail its test"
)]

mod certificates;
mod conditions;
mod curl;
mod ecn;
mod errors;
mod fetch;
mod library;
mod media;
mod paths;
mod peers;
mod renewal;
mod serve;
mod site;
mod stacks;
mod tcp;
mod tunnel;
mod web;
