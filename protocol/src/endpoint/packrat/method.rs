//! The two methods of repair, and what the receiver keeps for each.

use std::collections::VecDeque;

use super::coded::Coded;
use super::exchange::SentEack;
use super::sizing::Sizing;
use crate::EackKind;
use crate::sketch::Sketch;

/// Requests remembered until their answer, which is more than the schedule lets be in flight on any
/// but the fastest paths.
const MAX_UNANSWERED: usize = 1024;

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
    pub(super) sizing: Sizing,
    /// Whether the newest gap was revealed at once, so that repairs would be wasted.
    pub(super) forgo: bool,
    pub(super) unanswered: Unanswered<SentEack>,
    pub(super) newest_verdict: u16,
    /// The proxy's messages lost since that verdict.
    pub(super) missed_messages: u64,
}

/// The eACKs or Feedbacks in flight, oldest first, each with its echo.
#[derive(Debug)]
pub(super) struct Unanswered<T>(VecDeque<(u16, T)>);

impl Method {
    pub(super) fn sketched(kind: EackKind) -> Self {
        Self::Sketched(Box::new(Sketched {
            sketch: Sketch::new(kind),
            sizing: Sizing::default(),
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
                sketched.sizing = Sizing::default();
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
    pub(super) fn resize(&mut self, change: impl FnOnce(&mut Sizing)) {
        if let Self::Sketched(sketched) = self {
            change(&mut sketched.sizing);
        }
    }
}

impl<T> Unanswered<T> {
    pub(super) fn new() -> Self {
        Self(VecDeque::new())
    }

    pub(super) fn push(&mut self, echo: u16, request: T) {
        if self.0.len() == MAX_UNANSWERED {
            self.0.pop_front();
        }
        self.0.push_back((echo, request));
    }

    pub(super) fn newest(&self) -> Option<&T> {
        self.0.back().map(|(_, request)| request)
    }

    /// Removes the request named by `echo`, and those before it, which go to `skipped`.
    pub(super) fn answer(&mut self, echo: u16, skipped: impl FnMut(T)) -> Option<T> {
        let index = self.0.iter().position(|(other, _)| *other == echo)?;
        self.0
            .drain(..index)
            .map(|(_, request)| request)
            .for_each(skipped);
        self.0.pop_front().map(|(_, request)| request)
    }
}
