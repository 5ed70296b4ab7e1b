//! Capture and injection on one interface, through AF_PACKET sockets.

mod bpf;
mod clock;
mod fanout;
pub mod filter;
mod inject;
pub mod interface;
mod kernel;
mod receive;
mod ring;
mod selector;
mod slot;
mod sys;
mod totals;

pub use clock::Clock;
pub use inject::Injector;
pub use kernel::kernel_describes_udp_offload;
pub use receive::{Capture, Fanouts, MAX_RINGS, Reader, rings_of_a_worker};
pub use ring::{MAX_RING_BYTES, MIN_RING_BYTES};
pub use selector::FlowSelector;
pub use slot::{Captured, Direction};
pub use totals::TotalsReader;
