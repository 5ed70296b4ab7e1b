//! The receivers that have sent feedback, and the retransmission budget of each.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::seal::{Header, Key, NumberSpace};
use crate::stats::Refusal;
use crate::wire::{Feedback, MAX_DEADLINE, Origin, WINDOW};

/// Bounds memory. Further receivers are not answered, and so play nothing.
const MAX_RECEIVERS: usize = 65_536;
/// By then the frames that a receiver's old NACKs name are gone, so replaying them has no effect.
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

/// Allows one retransmission for each frame sent, which limits amplification by false loss reports.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RetransmitBudget {
    /// Retransmissions so far, plus the budget that has expired.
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
    /// The budget before any frame is sent, so that a short stream can be repaired.
    const INITIAL: u64 = 32;

    /// Takes one retransmission from the budget, if the `frames` sent so far allow it.
    pub fn take(&mut self, frames: u64) -> bool {
        self.spent = self.spent.max(frames.saturating_sub(WINDOW));
        let is_allowed = self.spent < frames + Self::INITIAL;
        self.spent += u64::from(is_allowed);
        is_allowed
    }
}
