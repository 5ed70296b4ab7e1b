//! What a link does with the ECN field of its packets.

use serde::{Deserialize, Serialize};
use sidekick::Codepoint;

/// How a link treats ECN-capable packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EcnHandling {
    /// Like any others.
    #[default]
    Ignore,
    /// CoDel or RED sets CE on them in place of dropping them. A full queue still drops.
    Mark,
    /// It clears their codepoint.
    Bleach,
    /// It turns ECT(0) into ECT(1).
    Remark,
    /// It drops them all.
    Drop,
}

/// A packet with an ECN field.
pub(crate) trait HasEcn {
    fn ecn(&self) -> Codepoint;
    fn set_ecn(&mut self, codepoint: Codepoint);
}

/// Applies an [`EcnHandling`]. It holds functions, since a link also carries types with no field.
#[derive(Debug)]
pub(super) struct Marker<P> {
    handling: EcnHandling,
    get: fn(&P) -> Codepoint,
    set: fn(&mut P, Codepoint),
    pub(super) marks: u64,
}

impl EcnHandling {
    pub(super) fn is_ignore(&self) -> bool {
        *self == Self::Ignore
    }
}

impl<P> Marker<P> {
    /// For packets that have no ECN field.
    pub(super) fn none() -> Self {
        Self {
            handling: EcnHandling::Ignore,
            get: |_| Codepoint::NotEct,
            set: |_, _| {},
            marks: 0,
        }
    }

    pub(super) fn new(handling: EcnHandling) -> Self
    where
        P: HasEcn,
    {
        Self {
            handling,
            get: P::ecn,
            set: P::set_ecn,
            marks: 0,
        }
    }

    /// Sets CE on a packet that the queue would drop early, and returns whether it could.
    pub(super) fn mark(&mut self, packet: &mut P) -> bool {
        let can_mark = self.handling == EcnHandling::Mark && (self.get)(packet).is_capable();
        if can_mark {
            (self.set)(packet, Codepoint::Ce);
            self.marks += 1;
        }
        can_mark
    }

    /// Bleaches or remarks a packet that leaves the link. Returns false if the link drops it.
    pub(super) fn pass(&self, packet: &mut P) -> bool {
        match (self.handling, (self.get)(packet)) {
            (_, Codepoint::NotEct) => {}
            (EcnHandling::Drop, _) => return false,
            (EcnHandling::Bleach, _) => (self.set)(packet, Codepoint::NotEct),
            (EcnHandling::Remark, Codepoint::Ect0) => (self.set)(packet, Codepoint::Ect1),
            _ => {}
        }
        true
    }
}
