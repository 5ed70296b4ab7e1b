//! The two methods of repair, and what the receiver keeps for each.

use std::time::Instant;

use super::coded::Coded;
use super::gaps::Asked;
use super::sizing::EackSizer;
use super::unanswered::Unanswered;
use crate::EackKind;
use crate::sketch::Sketch;

#[derive(Debug)]
pub(super) enum Method {
    /// The receiver sends eACKs, and the proxy works out what to send again.
    Sketched(Box<Sketched>),
    /// Once it has begun, it lasts for the session.
    Coded(Box<Coded>),
}

/// Repair by eACKs in one session.
#[derive(Debug)]
pub(super) struct Sketched {
    pub(super) sketch: Sketch,
    pub(super) sizing: EackSizer,
    /// Whether the newest gap was revealed at once, so that repairs would be wasted.
    pub(super) forgo: bool,
    pub(super) unanswered: Unanswered<SentEack>,
    pub(super) newest_verdict: u16,
    /// The proxy's messages lost since that verdict.
    pub(super) missed_messages: u64,
}

#[derive(Debug)]
pub(super) struct SentEack {
    pub(super) at: Instant,
    pub(super) asked: Vec<Asked>,
    pub(super) symbols: usize,
    pub(super) mark: u64,
    /// Packets received since the eACK before it.
    pub(super) packets: u32,
    pub(super) forgo: bool,
    pub(super) idle: bool,
}

impl Method {
    pub(super) fn sketched(kind: EackKind) -> Self {
        Self::Sketched(Box::new(Sketched {
            sketch: Sketch::new(kind),
            sizing: EackSizer::default(),
            forgo: false,
            unanswered: Unanswered::new(),
            newest_verdict: 0,
            missed_messages: 0,
        }))
    }

    pub(super) fn is_coded(&self) -> bool {
        matches!(self, Self::Coded(_))
    }

    pub(super) fn coded(&self) -> Option<&Coded> {
        match self {
            Self::Coded(coded) => Some(coded),
            Self::Sketched(_) => None,
        }
    }

    pub(super) fn begin_epoch(&mut self) {
        match self {
            Self::Sketched(sketched) => {
                sketched.sketch.clear();
                sketched.sizing = EackSizer::default();
            }
            Self::Coded(coded) => coded.begin_epoch(),
        }
    }

    /// Takes a datagram that is no duplicate.
    pub(super) fn on_received(&mut self, id: u32, number: Option<u64>) {
        match (self, number) {
            (Self::Sketched(sketched), _) => sketched.sketch.insert(id),
            (Self::Coded(coded), Some(number)) => coded.on_number(number),
            (Self::Coded(_), None) => {}
        }
    }

    /// Applies `change` to the sizing of eACKs, if they are in use.
    pub(super) fn resize(&mut self, change: impl FnOnce(&mut EackSizer)) {
        if let Self::Sketched(sketched) = self {
            change(&mut sketched.sizing);
        }
    }
}
