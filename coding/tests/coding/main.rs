//! The code as its callers see it.

mod round_trips;
mod stream;
