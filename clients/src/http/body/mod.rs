//! Message bodies, on their way between streams and the application.

mod blocked;
mod progress;
mod receiver;
mod sender;
mod traits;

pub(super) use blocked::BlockedWrite;
pub(super) use progress::Progress;
pub(super) use receiver::{BodyReceiver, scratch_buffer};
pub(super) use sender::BodySender;
pub use traits::{Chunk, Discard, Sink, Source};
