//! The flow table in virtual time, among honest and hostile endpoints.
#![cfg(test)]

mod by_hand;
mod groups;
mod hour;
mod limits;
mod memory;
mod nonsense;
mod paths;
mod site;
