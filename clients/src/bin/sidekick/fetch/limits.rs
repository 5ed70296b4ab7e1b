//! What ends an attempt that takes too long: `--max-time`, `-y` and `-Y`.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use sidekick_units::Bandwidth;

use super::args::FetchArgs;
use super::meter::Meter;
use super::scheduler::{Scheduler, deadline_after};
use crate::failure::{Exit, Failure};

/// curl's values for whichever of `-y` and `-Y` is left out.
const DEFAULT_SPEED_TIME: Duration = Duration::from_secs(30);
const DEFAULT_SPEED_LIMIT: Bandwidth = Bandwidth::from_bytes_per_second(1.0);

const SPEED_CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub struct Limits<'a> {
    scheduler: &'a Scheduler,
    meter: Rc<Meter>,
    deadline: Option<Instant>,
    /// The least speed, and how long it may be missed.
    speed: Option<(Bandwidth, Duration)>,
    /// `None` until the first request has been sent.
    check: Cell<Option<SpeedCheck>>,
}

#[derive(Clone, Copy)]
struct SpeedCheck {
    due: Instant,
    /// When the transfer was last fast enough, and its count of bytes then.
    since: Instant,
    moved: u64,
}

impl<'a> Limits<'a> {
    pub fn new(args: &FetchArgs, scheduler: &'a Scheduler, meter: Rc<Meter>) -> Self {
        let limit = args.speed_limit.unwrap_or(DEFAULT_SPEED_LIMIT);
        let time = args.speed_time.unwrap_or(DEFAULT_SPEED_TIME);
        let is_set = args.speed_limit.is_some() || args.speed_time.is_some();
        Self {
            scheduler,
            meter,
            deadline: deadline_after(args.max_time),
            speed: (is_set && !time.is_zero()).then_some((limit, time)),
            check: Cell::new(None),
        }
    }

    /// Starts to watch the speed, unless it is being watched.
    pub fn start_transfer(&self) {
        if self.check.get().is_none() {
            self.restart_check(Instant::now());
        }
    }

    /// As [`Scheduler::wait`], within the limits and by `deadline`.
    pub async fn wait<T>(
        &self,
        deadline: Option<Instant>,
        mut poll: impl FnMut() -> Option<T>,
    ) -> Result<T, Failure> {
        let deadline = deadline.into_iter().chain(self.deadline).min();
        let poll = || poll().map(Ok).or_else(|| self.check_speed().err().map(Err));
        self.scheduler.wait(deadline, poll).await?
    }

    fn check_speed(&self) -> Result<(), Failure> {
        let Some(((limit, time), check)) = self.speed.zip(self.check.get()) else {
            return Ok(());
        };
        if !self.scheduler.is_due(check.due) {
            return Ok(());
        }
        let now = Instant::now();
        // The count falls when an upload starts again.
        let moved = self.meter.moved().checked_sub(check.moved);
        if moved.is_none_or(|moved| moved >= limit.bytes_in(now - check.since).0) {
            self.restart_check(now);
        } else if now - check.since >= time {
            let (limit, time) = (limit.bytes_per_second(), time.as_secs_f64());
            let cause = format!("the transfer was slower than {limit} bytes a second for {time} s");
            return Err(Exit::Timeout.with(cause, "lower -Y or raise -y, or check the network"));
        } else {
            let due = now + SPEED_CHECK_INTERVAL;
            self.check.set(Some(SpeedCheck { due, ..check }));
        }
        self.scheduler.wake_at(now + SPEED_CHECK_INTERVAL);
        Ok(())
    }

    fn restart_check(&self, now: Instant) {
        self.check.set(Some(SpeedCheck {
            due: now + SPEED_CHECK_INTERVAL,
            since: now,
            moved: self.meter.moved(),
        }));
    }
}
