//! The congestion module, through its public interface.

mod acks;
mod bbr;
mod forgiveness;
mod mtu;
mod path;
mod rapid;
mod search;
mod specifications;
