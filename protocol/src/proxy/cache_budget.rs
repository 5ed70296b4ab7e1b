//! The caps on the memory of packet caches.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Memory that caches draw on as they grow. Clones share it.
#[derive(Clone, Debug)]
pub struct CacheBudget(Arc<Account>);

#[derive(Debug)]
struct Account {
    used: AtomicUsize,
    total: usize,
    per_session: usize,
    parent: Option<CacheBudget>,
}

/// The memory reserved for one cache, which returns to the budget when dropped.
#[derive(Debug)]
pub(super) struct Reservation {
    budget: CacheBudget,
    bytes: usize,
}

impl CacheBudget {
    /// Allows `total` bytes in all, and `per_session` for one session.
    pub fn new(total: usize, per_session: usize) -> Self {
        Self::within(None, total, per_session)
    }

    /// A budget that draws on this one, for at most `total` bytes.
    pub fn part(&self, total: usize) -> Self {
        Self::within(Some(self.clone()), total, self.0.per_session.min(total))
    }

    /// The bytes drawn at present.
    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    pub(super) fn reservation(&self) -> Reservation {
        Reservation {
            budget: self.clone(),
            bytes: 0,
        }
    }

    fn within(parent: Option<Self>, total: usize, per_session: usize) -> Self {
        Self(Arc::new(Account {
            used: AtomicUsize::new(0),
            total,
            per_session,
            parent,
        }))
    }

    fn take(&self, bytes: usize) -> bool {
        let account = &self.0;
        let add = |used: usize| used.checked_add(bytes).filter(|&sum| sum <= account.total);
        if account.used.fetch_update(Relaxed, Relaxed, add).is_err() {
            return false;
        }
        let parent = account.parent.as_ref();
        let taken = parent.is_none_or(|parent| parent.take(bytes));
        if !taken {
            account.used.fetch_sub(bytes, Relaxed);
        }
        taken
    }

    fn release(&self, bytes: usize) {
        self.0.used.fetch_sub(bytes, Relaxed);
        if let Some(parent) = &self.0.parent {
            parent.release(bytes);
        }
    }
}

impl Reservation {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Grows toward `bytes` as far as one session may, and says whether it grew.
    pub(super) fn grow_to(&mut self, bytes: usize) -> bool {
        let more = bytes
            .min(self.budget.0.per_session)
            .saturating_sub(self.bytes);
        let grew = more > 0 && self.budget.take(more);
        if grew {
            self.bytes += more;
        }
        grew
    }

    pub(super) fn shrink_to(&mut self, bytes: usize) {
        let less = self.bytes.saturating_sub(bytes);
        self.budget.release(less);
        self.bytes -= less;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
