//! Runs the real binary on real devices, each test in network namespaces of its own.
#![cfg(test)]

mod assistance;
mod capture;
mod client;
mod command_line;
mod ecn;
mod links;
mod neighbours;
mod network;
mod operation;
mod process;
mod routers;
mod tap;
