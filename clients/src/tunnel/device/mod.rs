//! TUN devices, through which the kernel hands over IP packets.

mod queue;
mod shared;

pub(super) use queue::{PacketBuffer, Queue};
pub use shared::Device;
pub(super) use shared::Mailbox;
