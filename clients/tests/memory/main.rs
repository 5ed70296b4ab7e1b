//! The client against the server, with no sockets between them.
#![allow(
    clippy::unwrap_used,
    reason = "a helper that fails should fail its test"
)]

mod frames;
mod goaway;
mod guard;
mod ip_tunnel;
mod keep_alive;
mod network;
mod raw;
mod tunnel;
mod url;
mod wire;

#[path = "."]
mod on_quiche {
    const STACK: sidekick::Stack = sidekick::Stack::Quiche;
    mod admission;
    mod lifetime;
    mod paths;
    mod streams;
    mod transfers;
    mod windows;
}

#[path = "."]
#[allow(clippy::duplicate_mod, reason = "both stacks pass the same tests")]
mod on_tquic {
    const STACK: sidekick::Stack = sidekick::Stack::Tquic;
    mod admission;
    mod lifetime;
    mod paths;
    mod streams;
    mod transfers;
    mod windows;
}
