//! Whether a direction carries data, or only the acknowledgments of the other direction's.

use super::Packet;

/// This many acknowledgments in a row make a busy direction inactive.
const MAX_SCORE: u8 = 48;
/// A data packet cancels this many acknowledgments. QUIC receivers send an occasional PING or
/// window update, which must not activate their direction.
const DATA_WEIGHT: u8 = 3;
const ACTIVE_SCORE: u8 = 4 * DATA_WEIGHT;

#[derive(Debug)]
pub(super) struct Activity {
    score: u8,
    active: bool,
}

impl Activity {
    /// Starts active, since losing one of the first packets costs most.
    pub(super) fn new() -> Self {
        Self {
            score: MAX_SCORE,
            active: true,
        }
    }

    pub(super) fn is_active(&self) -> bool {
        self.active
    }

    /// Returns whether the packet changed the direction between active and inactive.
    pub(super) fn changes_with(&mut self, packet: Option<Packet>) -> bool {
        self.score = match packet {
            Some(Packet { is_data: true, .. }) => (self.score + DATA_WEIGHT).min(MAX_SCORE),
            Some(_) => self.score.saturating_sub(1),
            None => self.score,
        };
        let active = self.score >= if self.active { 1 } else { ACTIVE_SCORE };
        std::mem::replace(&mut self.active, active) != active
    }
}
