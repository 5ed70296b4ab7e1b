//! The code as its callers see it.

mod decoder;
mod format;
mod independence;
mod memory;
mod round_trips;
mod stream;
