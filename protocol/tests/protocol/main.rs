//! Scripts that run an endpoint against a proxy over a near link in virtual time.

mod coded;
mod ecn;
mod harness;
mod hostile;
mod packrat;
mod replay;
mod robin;
mod session;
mod usage;
