//! The streams of [`sidekick_media`] on the [driver](crate::driver), between other programs' UDP ports.

mod endpoint;
mod receive;
mod send;
mod warning;

pub use receive::receive;
pub use send::{Input, send};
pub use warning::Warning;
