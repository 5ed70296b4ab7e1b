//! The receivers that have spoken, and how much each may ask for.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::seal::{Header, Key, NumberSpace};
use crate::stats::Refusal;
use crate::wire::{Feedback, MAX_DEADLINE, Origin, WINDOW};

/// Bounds memory. Further receivers are not answered, and so play nothing.
const MAX_RECEIVERS: usize = 65_536;
/// By then all that a listener's old NACKs name is gone, so replaying them achieves nothing.
const RECEIVER_TIMEOUT: Duration = MAX_DEADLINE.saturating_mul(2);

#[derive(Debug, Default)]
pub(super) struct Receivers {
    states: BTreeMap<Origin, ReceiverState>,
    swept: Option<Instant>,
}

#[derive(Debug)]
struct ReceiverState {
    /// Feedback is repeated until it is answered, so one that is overtaken may be dropped.
    newest: u64,
    last_received: Instant,
    budget: RetransmitBudget,
}

/// Lets a party have the stream repeated once over at most, whatever it claims to have lost.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RetransmitBudget {
    /// Each frame sent pays for one repeat, and those before this number are spent.
    spent: u64,
}

impl Receivers {
    /// Opens a datagram, if it is new feedback for `sender`.
    pub fn admit(
        &mut self,
        now: Instant,
        key: &Key,
        sender: &Origin,
        datagram: &mut [u8],
    ) -> Result<(Origin, Feedback, &mut RetransmitBudget), Refusal> {
        let header = Header::read(datagram).filter(|header| header.space == NumberSpace::Feedback);
        let header = header.ok_or(Refusal::Unauthentic)?;
        let body = key.open(header, datagram);
        let (meant_for, feedback) = body.and_then(Feedback::read).ok_or(Refusal::Unauthentic)?;
        self.sweep(now);
        let known = self.states.get(&header.origin);
        if known.is_some_and(|state| header.number <= state.newest) {
            return Err(Refusal::Replayed);
        }
        if meant_for != *sender || (known.is_none() && self.len() == MAX_RECEIVERS) {
            return Err(Refusal::Stale);
        }
        let state = self.states.entry(header.origin).or_insert(ReceiverState {
            newest: header.number,
            last_received: now,
            budget: RetransmitBudget::default(),
        });
        (state.newest, state.last_received) = (header.number, now);
        Ok((header.origin, feedback, &mut state.budget))
    }

    pub fn len(&self) -> usize {
        self.states.len()
    }

    fn sweep(&mut self, now: Instant) {
        if now >= *self.swept.get_or_insert(now) + RECEIVER_TIMEOUT {
            self.states
                .retain(|_, state| now < state.last_received + RECEIVER_TIMEOUT);
            self.swept = Some(now);
        }
    }
}

impl RetransmitBudget {
    /// So many repeats are free, or a short stream could not be repaired.
    const INITIAL: u64 = 32;

    /// Takes one repeat, if the `frames` sent so far have paid for it.
    pub fn take(&mut self, frames: u64) -> bool {
        self.spent = self.spent.max(frames.saturating_sub(WINDOW));
        let is_allowed = self.spent < frames + Self::INITIAL;
        self.spent += u64::from(is_allowed);
        is_allowed
    }
}
