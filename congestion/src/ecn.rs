//! Explicit congestion notification: the codepoints, their counts, and the validation of a path
//! (RFC 9000, section 13.4 and appendix A.4).
//!
//! A stack asks a [`Validator`] which codepoint each packet gets, and shows it each ACK. It covers
//! one packet number space: handshake packets go unmarked, so a path that drops marks cannot delay
//! them.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

/// Marked packets in one test. An unmarked one goes before each, so that a path which drops marks
/// can be told from one which drops everything, and so that ACKs keep coming on it.
const TEST_PACKETS: usize = 5;

/// Bounds the packets that wait to be counted. No receiver withholds more.
const MAX_HELD: usize = 1 << 15;

/// The ECN field of an IP header (RFC 3168, section 5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Codepoint {
    /// The transport does not take marks.
    #[default]
    NotEct = 0,
    /// ECT(1), which L4S senders use.
    Ect1 = 1,
    /// ECT(0).
    Ect0 = 2,
    /// Congestion experienced.
    Ce = 3,
}

/// Packets received with each codepoint, as an ACK frame reports them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// With ECT(0).
    pub ect0: u64,
    /// With ECT(1).
    pub ect1: u64,
    /// With CE.
    pub ce: u64,
}

/// The counts of a receiver that withholds ACK ranges. They keep in step with the ranges, since a
/// sender fails validation when an ACK covers more new marked packets than its counts rise by.
#[derive(Debug, Default)]
pub struct HeldCounts {
    /// Marked packets that no ACK has reached yet, in order.
    held: VecDeque<(u64, Codepoint)>,
    reported: Counts,
}

/// What a sender knows of its path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It sends no marks, by choice or because its controller does not answer CE.
    #[default]
    Off,
    /// It marks every second packet.
    Testing,
    /// It has sent the test, and marks nothing until the result is in.
    Unknown,
    /// Marks arrive and are reported.
    Capable,
    /// It marks nothing more on this path.
    Failed(Failure),
}

/// Why validation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failure {
    /// A marked packet was acknowledged with no counts: the peer reports none, or no mark has ever
    /// reached it.
    NoCounts,
    /// The counts rose by less than the marked packets acknowledged.
    Bleached,
    /// The peer received ECT(1), which was never sent.
    Remarked,
    /// A count fell, or passed the number of marked packets sent.
    Miscounted,
    /// Every marked packet of a test was lost, while most of the unmarked ones arrived.
    Dropped,
    /// Every marked packet of a test arrived as CE.
    AllCe,
}

/// One end's use of ECN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The state of the path that it sends on.
    pub state: State,
    /// Packets sent with ECT(0).
    pub marked: u64,
    /// What the peer has reported of them.
    pub reported: Counts,
    /// What has arrived from the peer.
    pub received: Counts,
}

/// The marked packets of a test whose loss is no sign of congestion, like that of an MTU probe.
#[derive(Clone, Copy, Debug, Default)]
pub struct Excused([Option<u64>; TEST_PACKETS]);

/// Decides which packets a sender marks, and checks what the peer reports of them.
#[derive(Debug)]
pub struct Validator {
    state: State,
    test: Test,
    /// The ack-eliciting packets above the largest acknowledged.
    outstanding: VecDeque<Sent>,
    largest_acked: Option<u64>,
    /// When the newest acknowledged packet on this path was sent.
    newest_sent_at: Option<Instant>,
    /// Marked packets that ACKs have passed over since one was last acknowledged.
    missed: usize,
    marked: u64,
    /// The counts in the ACK with the largest packet number.
    reported: Counts,
    /// The CE count that the controller has been told of.
    answered: u64,
}

#[derive(Clone, Copy, Debug)]
struct Sent {
    number: u64,
    at: Instant,
    is_marked: bool,
    is_test: bool,
}

#[derive(Debug, Default)]
struct Test {
    marked: Excused,
    marked_sent: usize,
    marked_acked: usize,
    marked_missed: usize,
    unmarked_acked: usize,
    unmarked_missed: usize,
    marks_next: bool,
}

impl Codepoint {
    /// Reads the low two bits of a type-of-service or traffic-class byte.
    pub fn from_bits(byte: u8) -> Self {
        [Self::NotEct, Self::Ect1, Self::Ect0, Self::Ce][usize::from(byte & 0b11)]
    }

    /// The value of those two bits.
    pub fn bits(self) -> u8 {
        self as u8
    }

    /// Whether a router may set CE on the packet in place of dropping it.
    pub fn is_capable(self) -> bool {
        self != Self::NotEct
    }
}

impl Counts {
    /// Counts a packet.
    pub fn add(&mut self, codepoint: Codepoint) {
        match codepoint {
            Codepoint::NotEct => {}
            Codepoint::Ect1 => self.ect1 += 1,
            Codepoint::Ect0 => self.ect0 += 1,
            Codepoint::Ce => self.ce += 1,
        }
    }

    /// What an ACK frame carries: nothing until a marked packet has arrived.
    pub fn to_report(self) -> Option<Self> {
        (self != Self::default()).then_some(self)
    }
}

impl std::iter::Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, counts| Self {
            ect0: sum.ect0 + counts.ect0,
            ect1: sum.ect1 + counts.ect1,
            ce: sum.ce + counts.ce,
        })
    }
}

impl HeldCounts {
    /// Records a marked packet that is no duplicate.
    pub fn on_received(&mut self, number: u64, codepoint: Codepoint) {
        if self.held.len() == MAX_HELD {
            self.through(self.held[0].0);
        }
        let place = self.held.partition_point(|(other, _)| *other < number);
        self.held.insert(place, (number, codepoint));
    }

    /// The counts for an ACK that reaches up to `largest`.
    pub fn through(&mut self, largest: u64) -> Counts {
        let count = self.held.partition_point(|(number, _)| *number <= largest);
        for (_, codepoint) in self.held.drain(..count) {
            self.reported.add(codepoint);
        }
        self.reported
    }
}

impl State {
    /// `off`, `testing`, `unknown`, `capable` or `failed`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Testing => "testing",
            Self::Unknown => "unknown",
            Self::Capable => "capable",
            Self::Failed(_) => "failed",
        }
    }

    /// Why validation failed, if it has.
    pub fn failure(self) -> Option<Failure> {
        match self {
            Self::Failed(failure) => Some(failure),
            _ => None,
        }
    }
}

impl Failure {
    /// `no-counts`, `bleached`, `remarked`, `miscounted`, `dropped` or `all-ce`.
    pub fn name(self) -> &'static str {
        match self {
            Self::NoCounts => "no-counts",
            Self::Bleached => "bleached",
            Self::Remarked => "remarked",
            Self::Miscounted => "miscounted",
            Self::Dropped => "dropped",
            Self::AllCe => "all-ce",
        }
    }
}

impl Excused {
    /// Whether the packet with this number is one of them.
    pub fn contains(&self, number: u64) -> bool {
        self.0.contains(&Some(number))
    }
}

impl Validator {
    /// `marks` says that the sender wants to mark, and has a controller that answers CE.
    pub fn new(marks: bool) -> Self {
        Self {
            state: if marks { State::Testing } else { State::Off },
            test: Test::default(),
            outstanding: VecDeque::new(),
            largest_acked: None,
            newest_sent_at: None,
            missed: 0,
            marked: 0,
            reported: Counts::default(),
            answered: 0,
        }
    }

    /// Records an ack-eliciting packet and gives its codepoint. Other packets go unmarked, since no
    /// controller could slow them.
    ///
    /// `is_probe` says that a probe timeout has passed with no ACK since. A probe goes unmarked, so
    /// that it gets through a path that has begun to drop marks.
    pub fn on_sent(&mut self, now: Instant, number: u64, is_probe: bool) -> Codepoint {
        let is_test = self.state == State::Testing && !is_probe;
        let is_marked = match self.state {
            State::Off | State::Failed(_) => return Codepoint::NotEct,
            State::Testing => is_test && self.test.on_sent(number),
            State::Unknown => false,
            State::Capable => !is_probe,
        };
        if is_test && self.test.marked_sent == TEST_PACKETS {
            self.state = State::Unknown;
        }
        self.outstanding.push_back(Sent {
            number,
            at: now,
            is_marked,
            is_test,
        });
        self.marked += u64::from(is_marked);
        if is_marked {
            Codepoint::Ect0
        } else {
            Codepoint::NotEct
        }
    }

    /// Checks an ACK frame, whose `ranges` ascend. If it reports a new CE mark, returns the time to
    /// give [`on_congestion_experienced`](crate::Controller::on_congestion_experienced).
    pub fn on_ack(
        &mut self,
        ranges: impl Iterator<Item = Range<u64>>,
        counts: Option<Counts>,
    ) -> Option<Instant> {
        let was_marking = !matches!(self.state, State::Off | State::Failed(_));
        let before = self.largest_acked;
        let newly_marked = ranges.map(|range| self.settle(range)).sum();
        // An ACK that was overtaken has old counts, and must not fail validation (section 13.4.2.1).
        if self.largest_acked > before {
            if was_marking {
                match self.check(newly_marked, counts) {
                    Ok(rise_in_ect0) => self.advance(newly_marked.min(rise_in_ect0) > 0),
                    Err(failure) => self.fail(failure),
                }
            }
            // The counts run on across paths, so the next path's test needs them after a failure.
            self.reported = counts.unwrap_or(self.reported);
        }
        let ce = counts?.ce.min(self.marked);
        let is_new = ce > self.answered;
        self.answered = self.answered.max(ce);
        self.newest_sent_at.filter(|_| is_new && was_marking)
    }

    /// Starts again, because the connection has moved to another path (section 13.4.2).
    pub fn on_path_changed(&mut self) {
        if self.state != State::Off {
            self.outstanding.clear();
            self.newest_sent_at = None;
            self.start_test();
        }
    }

    /// The packets whose loss the controller is not to hear of. It changes with each ACK.
    pub fn excused(&self) -> Excused {
        match self.state {
            State::Testing | State::Unknown | State::Failed(Failure::Dropped)
                if self.test.unmarked_missed == 0 =>
            {
                self.test.marked
            }
            _ => Excused::default(),
        }
    }

    /// The sender's figures, together with what the same end has `received`.
    pub fn stats(&self, received: Counts) -> Stats {
        Stats {
            state: self.state,
            marked: self.marked,
            reported: self.reported,
            received,
        }
    }

    /// Takes the packets up to the end of `range` as acknowledged or passed over. Returns how many
    /// marked ones it acknowledges.
    fn settle(&mut self, range: Range<u64>) -> u64 {
        self.largest_acked = self.largest_acked.max(range.end.checked_sub(1));
        let count = self
            .outstanding
            .partition_point(|sent| sent.number < range.end);
        let mut newly_marked = 0;
        for sent in self.outstanding.drain(..count) {
            let is_acked = sent.number >= range.start;
            if is_acked {
                self.newest_sent_at = Some(sent.at);
            }
            if sent.is_marked {
                newly_marked += u64::from(is_acked);
                self.missed = if is_acked { 0 } else { self.missed + 1 };
            }
            if sent.is_test {
                self.test.on_settled(sent.is_marked, is_acked);
            }
        }
        newly_marked
    }

    /// The checks of section 13.4.2.1. Returns the rise in the ECT(0) count.
    fn check(&self, newly_marked: u64, counts: Option<Counts>) -> Result<u64, Failure> {
        let counts = match counts {
            Some(counts) => counts,
            None if newly_marked == 0 => return Ok(0),
            None => return Err(Failure::NoCounts),
        };
        let rise = |now: u64, before| now.checked_sub(before).ok_or(Failure::Miscounted);
        let ect0 = rise(counts.ect0, self.reported.ect0)?;
        let ce = rise(counts.ce, self.reported.ce)?;
        if rise(counts.ect1, self.reported.ect1)? > 0 {
            Err(Failure::Remarked)
        } else if counts.ect0.max(counts.ce) > self.marked {
            Err(Failure::Miscounted)
        } else if ect0 + ce < newly_marked {
            Err(Failure::Bleached)
        } else {
            Ok(ect0)
        }
    }

    /// Moves on after a valid ACK. `has_ect0` says that it shows a mark arriving unchanged.
    fn advance(&mut self, has_ect0: bool) {
        let test = &self.test;
        match self.state {
            State::Capable if self.missed >= TEST_PACKETS => self.start_test(),
            State::Testing | State::Unknown if has_ect0 => self.state = State::Capable,
            State::Unknown if test.marked_acked == TEST_PACKETS => self.fail(Failure::AllCe),
            State::Unknown
                if test.marked_missed == TEST_PACKETS
                    && test.unmarked_acked > test.unmarked_missed =>
            {
                self.fail(Failure::Dropped);
            }
            State::Unknown if test.marked_acked + test.marked_missed == TEST_PACKETS => {
                self.start_test();
            }
            _ => {}
        }
    }

    fn start_test(&mut self) {
        (self.state, self.test, self.missed) = (State::Testing, Test::default(), 0);
        for sent in &mut self.outstanding {
            sent.is_test = false;
        }
    }

    fn fail(&mut self, failure: Failure) {
        self.state = State::Failed(failure);
        self.outstanding = VecDeque::new();
    }
}

impl Test {
    /// Returns whether the packet is marked.
    fn on_sent(&mut self, number: u64) -> bool {
        let is_marked = self.marks_next;
        self.marks_next = !is_marked;
        if is_marked {
            self.marked.0[self.marked_sent] = Some(number);
            self.marked_sent += 1;
        }
        is_marked
    }

    fn on_settled(&mut self, is_marked: bool, is_acked: bool) {
        *match (is_marked, is_acked) {
            (true, true) => &mut self.marked_acked,
            (true, false) => &mut self.marked_missed,
            (false, true) => &mut self.unmarked_acked,
            (false, false) => &mut self.unmarked_missed,
        } += 1;
    }
}

#[cfg(test)]
mod tests;
