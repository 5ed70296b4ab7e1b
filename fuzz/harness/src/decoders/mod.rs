//! The parsers that need no session: captured frames, sketches, repair symbols and ACK frames.

mod acks;
mod frames;
mod sketches;
mod symbols;

use crate::input::script;

/// Returns how much was parsed or decoded.
pub fn run(input: &[u8]) -> usize {
    let (mut settings, steps) = script(input);
    match settings.byte() % 8 {
        0..=2 => frames::run(settings, steps),
        3 | 4 => sketches::run(settings, steps),
        5 | 6 => symbols::run(steps),
        _ => acks::run(settings, steps),
    }
}
