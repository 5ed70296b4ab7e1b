//! Counts the bytes of one transfer, and holds them to `--limit-rate`.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use sidekick_units::{Bandwidth, Bytes};

use super::scheduler::Scheduler;

/// A limited transfer moves this much time's worth at once.
const QUANTUM: Duration = Duration::from_millis(20);

/// How much lost time it may make up for.
const MAX_CATCH_UP: Duration = Duration::from_millis(200);

pub struct Meter {
    /// Of the current request's body: its size if known, what has been read, and what is known to
    /// have arrived.
    pub upload_size: Cell<Option<u64>>,
    pub sent: Cell<u64>,
    pub acked: Cell<u64>,
    /// Of the bodies that were kept in this attempt: what is expected in all, and what has come.
    pub download_size: Cell<Option<u64>>,
    pub received: Cell<u64>,
    /// By the wall clock, which goes on while the machine sleeps.
    last_received: Cell<SystemTime>,
    limit: Option<Bandwidth>,
    /// When the bytes so far would have passed at the limit.
    paid_until: Cell<Instant>,
    scheduler: Rc<Scheduler>,
}

impl Meter {
    /// As in curl, a limit of zero is no limit.
    pub fn new(limit: Option<Bandwidth>, scheduler: Rc<Scheduler>) -> Self {
        let slowest = Bandwidth::from_bytes_per_second(1.0);
        let limit = limit.filter(|limit| limit.0 > 0.0);
        Self {
            upload_size: Cell::new(Some(0)),
            sent: Cell::new(0),
            acked: Cell::new(0),
            download_size: Cell::new(Some(0)),
            received: Cell::new(0),
            last_received: Cell::new(SystemTime::now()),
            limit: limit.map(|limit| Bandwidth(limit.0.max(slowest.0))),
            paid_until: Cell::new(Instant::now()),
            scheduler,
        }
    }

    pub fn start_request(&self, upload_size: Option<u64>) {
        self.upload_size.set(upload_size);
        self.sent.set(0);
        self.acked.set(0);
        self.last_received.set(SystemTime::now());
    }

    /// Bytes that have reached the other end, in either direction.
    pub fn moved(&self) -> u64 {
        self.acked.get() + self.received.get()
    }

    /// What `moved` will be at the end, if that is known.
    pub fn total(&self) -> Option<u64> {
        let (up, down) = self.upload_size.get().zip(self.download_size.get())?;
        Some(up.saturating_add(down))
    }

    /// How long no byte of a body has come.
    pub fn quiet_for(&self) -> Duration {
        self.last_received.get().elapsed().unwrap_or_default()
    }

    /// How many bytes may move now. If none, there will be a step when some may.
    pub fn allowance(&self) -> usize {
        match self.limit {
            None => usize::MAX,
            Some(_) if !self.scheduler.is_due(self.paid_until.get()) => 0,
            Some(limit) => usize::try_from(limit.bytes_in(QUANTUM).0.max(1)).unwrap_or(usize::MAX),
        }
    }

    pub fn on_sent(&self, len: usize) {
        self.sent.set(self.sent.get() + len as u64);
        self.pay(len);
    }

    pub fn on_received(&self, len: usize) {
        self.received.set(self.received.get() + len as u64);
        self.last_received.set(SystemTime::now());
        self.pay(len);
    }

    fn pay(&self, len: usize) {
        if let Some(limit) = self.limit {
            let now = Instant::now();
            let earliest = now.checked_sub(MAX_CATCH_UP).unwrap_or(now);
            let start = self.paid_until.get().max(earliest);
            self.paid_until
                .set(start + limit.time_for(Bytes(len as u64)));
        }
    }
}
