//! Robin at the proxy: sketches what comes from the endpoint, and says when a quACK is due.

use std::time::Instant;

use sidekick_quack::PowerSums;

use crate::wire::{Control, Header, Open, Report};

/// Identifiers wait until there are this many, since the vector kernels work on batches.
const BATCH: usize = 16;

#[derive(Debug)]
pub(super) struct QuackSender {
    sums: PowerSums,
    batch: [u32; BATCH],
    batched: u8,
    /// The most sums that a Control may ask for; none in a session that Robin cannot serve.
    max_sums: u8,
    /// The newest Control, with the quota that remains.
    control: Control,
    epoch: u8,
    echo: u16,
    direct: bool,
    capture_gaps: u8,
    unreported: u8,
    deadline: Option<Instant>,
    last_arrival: Option<Instant>,
}

impl QuackSender {
    /// Counts from the Open named by `echo`. A multicast receiver's only answers Controls, which
    /// keep the session alive, and so keeps no sums.
    pub(super) fn new(echo: u16, open: &Open) -> Self {
        let max_sums = if open.group.is_some() { 0 } else { u8::MAX };
        let mut control = Control::INITIAL;
        if !open.services.robin {
            control.packets = 0;
        }
        Self {
            sums: PowerSums::new(control.threshold.min(max_sums).into()),
            batch: [0; BATCH],
            batched: 0,
            max_sums,
            control,
            epoch: 0,
            echo,
            direct: false,
            capture_gaps: 0,
            unreported: 0,
            deadline: None,
            last_arrival: None,
        }
    }

    pub(super) fn epoch(&self) -> u8 {
        self.epoch
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    pub(super) fn is_paused(&self) -> bool {
        self.control.packets == 0 || self.max_sums == 0
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.sums.threshold() * size_of::<u32>()
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        std::hint::black_box((self.batch[0], self.batched, self.deadline));
    }

    /// Says whether a report is due at once.
    #[inline]
    pub(super) fn on_packet(&mut self, now: Instant, id: u32) -> bool {
        self.batch[usize::from(self.batched)] = id;
        self.batched += 1;
        if usize::from(self.batched) == BATCH {
            self.flush();
        }
        self.last_arrival = Some(now);
        if self.control.quota == 0 {
            return false;
        }
        if self.deadline.is_none() {
            self.deadline = Some(now + self.control.interval);
        }
        self.unreported += 1;
        self.unreported >= self.control.packets
    }

    pub(super) fn on_control(&mut self, header: Header, direct: bool, control: Control) {
        let (epoch, echo) = (header.epoch, header.echo());
        if epoch != self.epoch {
            self.sums = PowerSums::new(control.threshold.min(self.max_sums).into());
            self.batched = 0;
            (self.epoch, self.last_arrival) = (epoch, None);
        }
        (self.control, self.echo, self.direct) = (control, echo, direct);
    }

    pub(super) fn on_capture_gap(&mut self) {
        self.capture_gaps = self.capture_gaps.wrapping_add(1);
    }

    /// Appends the body of a report. The `answer` to a Control is whole, and outside the quota.
    pub(super) fn write_report(&mut self, now: Instant, answer: bool, out: &mut Vec<u8>) {
        self.flush();
        let report = Report {
            answer,
            direct: self.direct,
            capture_gaps: self.capture_gaps,
            echo: self.echo,
            held: self
                .last_arrival
                .map(|at| now.saturating_duration_since(at)),
            quack: &[],
        };
        report.write(out);
        if answer {
            self.sums.write(self.sums.threshold(), out);
        } else {
            self.sums.write(self.control.sums.into(), out);
            self.control.quota = self.control.quota.saturating_sub(1);
        }
        (self.unreported, self.deadline) = (0, None);
    }

    fn flush(&mut self) {
        let batched = std::mem::take(&mut self.batched);
        if batched > 0 {
            self.sums.insert_batch(&self.batch[..batched.into()]);
        }
    }
}
