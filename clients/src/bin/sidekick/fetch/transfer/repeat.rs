//! Requests that go again without `--retry`, because no harm can come of it.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::Transfer;
use super::exchange::{Ending, Interruption};
use super::hop::Hop;
use crate::failure::{Exit, Failure};
use crate::fetch::disposition::Disposition;
use crate::fetch::net::{Cause, Claim, Link, Redial};
use crate::fetch::record::Reason;
use crate::fetch::scheduler::deadline_after;

/// How often in a row a request may go again without getting further than before.
const MAX_FRUITLESS: u32 = 5;

/// How long after a connection is lost a new one is tried for.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(300);

/// A connection that is reset after a pause this long was forgotten during an outage or a sleep.
const LONG_PAUSE: Duration = Duration::from_secs(10);

impl Transfer<'_> {
    pub(super) async fn request_until_answered(
        &mut self,
        hop: &mut Hop,
    ) -> Result<Disposition, Failure> {
        let mut link = self.connect(hop).await?;
        let (mut fruitless, mut furthest) = (0, self.download.borrow().held.len);
        loop {
            let (reason, failure, counts) = match self.exchange(hop, link).await? {
                Ending::Answered(Disposition::Changed) => (Reason::Changed, unsettled(), true),
                Ending::Answered(disposition) => return Ok(disposition),
                Ending::ShortRange if self.can_go_again(hop) => {
                    (Reason::ShortRange, unsettled(), true)
                }
                Ending::ShortRange => return Err(unsettled()),
                Ending::Interrupted(interruption) => {
                    let reason = self.reason_to_repeat(hop, &interruption);
                    let failure = interruption.loss.failure;
                    // A server that takes only so many requests on a connection rejects many.
                    let counts = interruption.was_first || reason != Some(Reason::Rejected);
                    (reason.ok_or_else(|| failure.clone())?, failure, counts)
                }
            };
            let held = self.download.borrow().held.len;
            fruitless = if held > furthest {
                0
            } else {
                fruitless + u32::from(counts)
            };
            furthest = furthest.max(held);
            if fruitless > MAX_FRUITLESS {
                return Err(failure);
            }
            *self.record.repeats.entry(reason).or_default() += 1;
            self.session
                .trace(format_args!("* Asking again, because {reason}"));
            self.rewind_body(hop)?;
            link = match reason {
                Reason::Outage | Reason::Abandoned => self.reconnect(hop, failure).await?,
                _ => self.connect(hop).await?,
            };
        }
    }

    /// Whether the request may be sent twice (RFC 9110, section 9.2.2), and can be.
    pub(super) fn can_go_again(&self, hop: &Hop) -> bool {
        matches!(
            self.method(hop),
            "GET" | "HEAD" | "OPTIONS" | "PUT" | "DELETE"
        ) && self.can_send_again(hop)
            && self.download.borrow().wanted().is_some()
    }

    fn reason_to_repeat(&self, hop: &Hop, interruption: &Interruption) -> Option<Reason> {
        let &Interruption {
            was_first,
            has_response,
            is_abandoned,
            ..
        } = interruption;
        match interruption.loss.cause {
            // Any method may go again (RFC 9114, section 4.1.1).
            Cause::Rejected => self.can_send_again(hop).then_some(Reason::Rejected),
            _ if !self.can_go_again(hop) => None,
            Cause::Silence if is_abandoned => Some(Reason::Abandoned),
            Cause::Silence => Some(Reason::Outage),
            Cause::Closed if !was_first && !has_response => Some(Reason::Stale),
            Cause::Closed if has_response && self.meter.quiet_for() >= LONG_PAUSE => {
                Some(Reason::Outage)
            }
            _ => None,
        }
    }

    async fn connect(&self, hop: &Hop) -> Result<Rc<Link>, Failure> {
        let (session, mut claim) = (self.session, Claim::new(&hop.url, false));
        let deadline = deadline_after(session.args.connect_timeout);
        let outcome = self.limits.wait(deadline, || session.pool.poll(&mut claim));
        outcome.await?.map_err(|loss| loss.failure)
    }

    /// Waits for the path to come back. `failure` is what ended the last connection.
    async fn reconnect(&self, hop: &Hop, failure: Failure) -> Result<Rc<Link>, Failure> {
        let (pool, scheduler) = (&self.session.pool, &self.session.scheduler);
        let (mut redial, end) = (Redial::new(&hop.url), Instant::now() + OUTAGE_TIMEOUT);
        let poll = || match redial.poll(pool, scheduler) {
            Some(Ok(link)) => Some(Some(link)),
            Some(Err(loss)) if loss.cause == Cause::Refused => Some(None),
            // A captive portal's certificate, for one, goes away again.
            _ => scheduler.is_due(end).then_some(None),
        };
        self.limits.wait(None, poll).await?.ok_or(failure)
    }
}

fn unsettled() -> Failure {
    let cause = "the server's ranges do not add up to one whole file";
    Exit::Partial.with(cause, "try again, or see the server's log")
}
