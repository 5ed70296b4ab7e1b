//! Puts numbered payloads back in order, for stacks that take a late packet for a lost one.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::tunnel::payload::{Payload, memory_cost};

/// What may wait behind gaps: 100 ms at 300 Mbit/s.
const MAX_HELD: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Resequencer {
    next: u64,
    /// Each with the time at which it stops waiting.
    held: BTreeMap<u64, (Instant, Payload)>,
    size: usize,
}

impl Resequencer {
    /// Returns the payload if later ones have already been delivered. It is then delivered out of order.
    pub fn insert(&mut self, number: u16, payload: Payload, until: Instant) -> Option<Payload> {
        let Ok(ahead) = u64::try_from(number.wrapping_sub(self.next as u16) as i16) else {
            return Some(payload);
        };
        self.held.entry(self.next + ahead).or_insert_with(|| {
            self.size += memory_cost(&payload.bytes);
            (until, payload)
        });
        None
    }

    /// `skip_gaps` gives up on gaps at once.
    pub fn pop(&mut self, now: Instant, skip_gaps: bool) -> Option<Payload> {
        let first = self.held.first_entry()?;
        if *first.key() != self.next && first.get().0 > now && self.size <= MAX_HELD && !skip_gaps {
            return None;
        }
        let (number, (_, payload)) = first.remove_entry();
        self.next = number + 1;
        self.size -= memory_cost(&payload.bytes);
        Some(payload)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held.first_key_value().map(|(_, (until, _))| *until)
    }

    pub fn size(&self) -> usize {
        self.size
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_gap_holds_until_it_is_filled_or_given_up_across_the_wrap() {
        let now = Instant::now();
        let later = now + Duration::from_millis(10);
        let mut resequencer = Resequencer {
            next: 65_535,
            ..Resequencer::default()
        };
        for (number, payload) in [(0, "b"), (0, "b"), (2, "d")] {
            assert_eq!(resequencer.insert(number, payload.into(), later), None);
        }
        assert_eq!(resequencer.pop(now, false), None);
        resequencer.insert(65_535, "a".into(), later);
        assert!(
            std::iter::from_fn(|| resequencer.pop(now, false)).eq(["a", "b"].map(Payload::from))
        );
        assert_eq!(resequencer.deadline(), Some(later));
        assert_eq!(resequencer.pop(later, false).unwrap(), "d".into());
        assert_eq!(
            resequencer.insert(1, "c".into(), later).unwrap(),
            "c".into()
        );
        assert_eq!(resequencer.size(), 0);
    }
}
