//! Measures how much of an interface's traffic is one flow's, and says when to tell its endpoint.
//!
//! Everything is counted in payload bytes. An interface counts a GSO frame either as one packet
//! with one header or as many with many, and taking a header off each packet is right for both.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::wire::{Kind, Usage};

/// The least time between two messages with totals for one direction.
const INTERVAL: Duration = Duration::from_millis(20);
/// Other traffic is negligible up to one part in so many of the flow's.
const NEGLIGIBLE: u64 = 100;
/// Totals go on for this long after other traffic ends, so that the endpoint sees it end.
const LINGER: Duration = Duration::from_secs(2);
/// Bytes that have gone unreported for this long are out of date, and are left out.
const MAX_AGE: Duration = Duration::from_secs(1);
/// The flow's count may lead the interface's by an interval's bytes, or by one GSO frame.
const MIN_LEAD: u64 = 1 << 16;

/// An interface's running totals for all its traffic, read at one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct InterfaceTotals {
    /// What it has received.
    pub from_endpoints: Carried,
    /// What it has sent, the proxy's own datagrams included.
    pub to_endpoints: Carried,
}

/// What an interface has carried in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Carried {
    /// IP packets.
    pub packets: u64,
    /// Their bytes, from the IP header on.
    pub bytes: u64,
}

/// Both directions of one session.
#[derive(Debug)]
pub(super) struct Meters {
    pub(super) from_endpoint: Meter,
    pub(super) to_endpoint: Meter,
    /// The size of the flow's IP and UDP headers.
    headers: u8,
}

#[derive(Debug)]
pub(super) struct Meter {
    /// The interface's totals at the last reading, unless the flow's bytes since are unknown.
    reading: Option<Carried>,
    /// The flow's bytes since that reading.
    unread: u64,
    /// The flow's bytes from `since` to that reading.
    own: u64,
    /// The interface's in the same time, less the flow's. It is negative while the flow's count
    /// leads, as when a repair waits in the interface's queue.
    others: i64,
    since: Instant,
    report_until: Instant,
    /// It does not advance while nothing is reported, so that an increment is always recent
    /// traffic.
    reported: Usage,
}

impl Meters {
    pub(super) fn new(now: Instant, endpoint: IpAddr) -> Self {
        Self {
            from_endpoint: Meter::new(now),
            to_endpoint: Meter::new(now),
            headers: if endpoint.is_ipv4() { 28 } else { 48 },
        }
    }

    pub(super) fn on_totals(&mut self, now: Instant, totals: &InterfaceTotals) {
        let headers = self.headers.into();
        self.from_endpoint.read(now, totals.from_endpoints, headers);
        self.to_endpoint.read(now, totals.to_endpoints, headers);
    }

    /// Drops the readings, since packets that the capture missed would be counted as other traffic.
    pub(super) fn on_capture_gap(&mut self) {
        (self.from_endpoint.reading, self.to_endpoint.reading) = (None, None);
    }

    /// The totals for a message of this kind to carry, if any are due.
    pub(super) fn poll_usage(&mut self, now: Instant, kind: Kind) -> Option<Usage> {
        match kind {
            Kind::Report => self.from_endpoint.poll_usage(now),
            _ => self.to_endpoint.poll_usage(now),
        }
    }
}

impl Meter {
    fn new(now: Instant) -> Self {
        Self {
            reading: None,
            unread: 0,
            own: 0,
            others: 0,
            since: now,
            report_until: now,
            reported: Usage::default(),
        }
    }

    /// Counts one of the flow's UDP payloads.
    #[inline]
    pub(super) fn count(&mut self, payload: &[u8]) {
        self.unread += payload.len() as u64;
    }

    fn read(&mut self, now: Instant, carried: Carried, headers: u64) {
        // Some drivers refresh their counters only now and then.
        if self.reading == Some(carried) {
            return;
        }
        let own = std::mem::take(&mut self.unread);
        let before = self.reading.replace(carried);
        match before.and_then(|before| carried.payload_since(before, headers)) {
            Some(all) if now < self.since + MAX_AGE => {
                self.own += own;
                let with_own = self.others.saturating_add_unsigned(all);
                self.others = with_own.saturating_sub_unsigned(own);
            }
            _ => (self.own, self.others, self.since) = (0, self.others.min(0), now),
        }
    }

    fn poll_usage(&mut self, now: Instant) -> Option<Usage> {
        if now < self.since + INTERVAL || self.own == 0 {
            return None;
        }
        let (own, others) = (self.own, self.others.max(0).unsigned_abs());
        // Repairs that a queue dropped leave a permanent lead, which must not hide other traffic.
        self.others = self.others.clamp(-own.max(MIN_LEAD).cast_signed(), 0);
        (self.own, self.since) = (0, now);
        if others > own / NEGLIGIBLE {
            self.report_until = now + LINGER;
        }
        (now < self.report_until).then(|| {
            self.reported.own = self.reported.own.wrapping_add(own as u32);
            self.reported.others = self.reported.others.wrapping_add(others as u32);
            self.reported
        })
    }
}

impl Carried {
    /// `None` if the counters have started again, as on a new interface of the same name.
    fn payload_since(self, before: Self, headers: u64) -> Option<u64> {
        let packets = self.packets.checked_sub(before.packets)?;
        let bytes = self.bytes.checked_sub(before.bytes)?;
        Some(bytes.saturating_sub(packets.saturating_mul(headers)))
    }
}
