//! Private files of other crates, compiled here too so that no public interface has to grow.

#![allow(dead_code, unused_imports, reason = "only their parsers are used")]

#[path = "../../../../clients/src/bin/sidekick/blocking.rs"]
pub mod blocking;
#[path = "../../../../proxy/tests/gateway/by_hand.rs"]
pub mod by_hand;
#[path = "../../../../clients/src/connection/head.rs"]
pub mod connection;
#[path = "../../../../clients/src/bin/sidekick/failure.rs"]
pub mod failure;
pub mod fetch;
#[path = "../../../../proxy/src/frame/mod.rs"]
pub mod frame;
pub mod frequency;
pub mod http;
