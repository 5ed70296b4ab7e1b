//! What a request does when its connection goes silent.
//!
//! From the client, an outage looks the same as a server that did not follow it to a new address.
//! A second connection tells them apart: if it works while the first stays silent, the first is lost.

use std::rc::Rc;
use std::time::{Duration, Instant};

use sidekick::Url;

use super::link::{Cause, Link, Loss};
use super::pool::{Claim, Pool};
use crate::fetch::scheduler::Scheduler;

/// The pause after a dial that failed at once, as it does while the host has no route.
const REDIAL_PAUSE: Duration = Duration::from_millis(500);

/// Once the server is known to be in reach, the old connection is asked this often.
const PING_INTERVAL: Duration = Duration::from_millis(200);

/// How long it then has to answer, beside two round trips. That allows for a few lost packets.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(700);

/// How long it has if the request cannot go again, or if the server takes no new connection.
const LAST_CHANCE: Duration = Duration::from_secs(20);

/// Dials until the path is back.
pub struct Redial {
    claim: Claim,
    paused_until: Instant,
}

impl Redial {
    pub fn new(url: &Url) -> Self {
        Self {
            claim: Claim::new(url, true),
            paused_until: Instant::now(),
        }
    }

    /// A connection, or an answer from the server's host that is none. Silence is no result.
    pub fn poll(&mut self, pool: &Pool, scheduler: &Scheduler) -> Option<Result<Rc<Link>, Loss>> {
        if !scheduler.is_due(self.paused_until) {
            return None;
        }
        let outcome = pool.poll(&mut self.claim)?;
        self.paused_until = Instant::now() + REDIAL_PAUSE;
        scheduler.wake_at(self.paused_until);
        match outcome {
            Err(loss) if loss.cause == Cause::Silence => None,
            outcome => Some(outcome),
        }
    }
}

pub enum Verdict {
    /// Another connection works, and the request should go there.
    Move,
    /// The connection is lost, and the request with it.
    GiveUp,
}

/// Watches the connection of one request.
#[derive(Default)]
pub struct Standby(Option<Silence>);

struct Silence {
    redial: Redial,
    /// Since when the server's host has been known to refuse connections.
    refused: Option<Instant>,
    /// A connection that works, which is held so that it stays open, and since when.
    spare: Option<(Rc<Link>, Instant)>,
    next_ping: Instant,
}

impl Standby {
    pub fn poll(
        &mut self,
        link: &Link,
        url: &Url,
        can_go_again: impl FnOnce() -> bool,
        pool: &Pool,
        scheduler: &Scheduler,
    ) -> Option<Verdict> {
        // A tunnel that opens says nothing about the server behind it.
        let silent_at = link.silent_at().filter(|_| !pool.dialer.has_tunnels());
        if !silent_at.is_some_and(|due| scheduler.is_due(due)) {
            self.0 = None;
            return None;
        }
        let now = Instant::now();
        let silence = self.0.get_or_insert_with(|| Silence {
            redial: Redial::new(url),
            refused: None,
            spare: None,
            next_ping: now,
        });
        // The path may have gone again.
        silence.spare.take_if(|(spare, _)| spare.is_silent());
        if silence.spare.is_none() {
            match silence.redial.poll(pool, scheduler) {
                Some(Ok(spare)) => silence.spare = Some((spare, now)),
                Some(Err(loss)) if loss.cause == Cause::Refused => {
                    let since = *silence.refused.get_or_insert(now);
                    return (now >= since + LAST_CHANCE).then_some(Verdict::GiveUp);
                }
                _ => {}
            }
        }
        let &(_, since) = silence.spare.as_ref()?;
        if now >= silence.next_ping {
            link.with_fetch(|fetch| fetch.ping());
            silence.next_ping = now + PING_INTERVAL;
            scheduler.wake_now();
        }
        scheduler.wake_at(silence.next_ping);
        match can_go_again() {
            true => (now >= since + 2 * link.rtt() + ANSWER_TIMEOUT).then_some(Verdict::Move),
            false => (now >= since + LAST_CHANCE).then_some(Verdict::GiveUp),
        }
    }
}
