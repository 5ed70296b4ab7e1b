//! One request and its response, on one connection.

use std::rc::Rc;
use std::time::Instant;

use sidekick::{Error, Head, Source};

use super::Transfer;
use super::hop::Hop;
use crate::explain;
use crate::failure::{Exit, Failure};
use crate::fetch::disposition::{Disposition, Refusal, Situation};
use crate::fetch::download::{Receiver, Wanted};
use crate::fetch::net::{Cause, Link, Loss, Standby, Submitted, Verdict};
use crate::fetch::output::Version;
use crate::fetch::{heads, progress};

pub(super) enum Ending {
    Answered(Disposition),
    /// The response was whole, but its range ended before the resource does.
    ShortRange,
    Interrupted(Interruption),
}

pub(super) struct Interruption {
    pub loss: Loss,
    /// Whether the request was the first on its connection.
    pub was_first: bool,
    pub has_response: bool,
    /// Whether the connection was left for one that works.
    pub is_abandoned: bool,
}

/// A request that is under way.
struct Exchange {
    link: Rc<Link>,
    submitted: Submitted,
    standby: Standby,
    wanted: Wanted,
    /// `None` until the response's head has arrived.
    disposition: Option<Disposition>,
    /// The body bytes that the server had acknowledged on this connection before the request.
    acked_before: u64,
    next_measurement: Instant,
}

enum Event {
    Head(Head),
    End(Result<(), Loss>),
    Lost(Verdict),
}

impl Transfer<'_> {
    pub(super) async fn exchange(&mut self, hop: &Hop, link: Rc<Link>) -> Result<Ending, Failure> {
        let wanted = self.download.borrow().wanted();
        let wanted = wanted.ok_or_else(|| self.refusal(Refusal::Changed))?;
        self.note_connection(hop, &link);
        let request = self.build_request(hop, &wanted, link.protocol());
        self.meter
            .start_request(hop.body.as_ref().map_or(Some(0), Source::size));
        self.limits.start_transfer();
        let mut exchange = Exchange {
            acked_before: hop.body.as_ref().and_then(|_| acked(&link)).unwrap_or(0),
            submitted: link.submit(request, Receiver::new(&self.download)),
            link,
            standby: Standby::default(),
            wanted,
            disposition: None,
            next_measurement: Instant::now(),
        };
        self.session.scheduler.wake_now();
        let ending = self.run_exchange(hop, &mut exchange).await;
        self.measure_upload(&exchange);
        self.record.measure(&exchange.link);
        // The request is cancelled if it is open, and the server has to be told.
        self.session.scheduler.wake_now();
        ending
    }

    async fn run_exchange(
        &mut self,
        hop: &Hop,
        exchange: &mut Exchange,
    ) -> Result<Ending, Failure> {
        let (loss, is_abandoned) = loop {
            let event = self.limits.wait(None, || self.poll_event(hop, exchange));
            let (event, disposition) = (event.await?, exchange.disposition);
            match (event, disposition) {
                (Event::Head(head), _) => match self.handle_head(hop, head, &exchange.wanted)? {
                    over @ (Disposition::Complete | Disposition::Changed) => {
                        return Ok(Ending::Answered(over));
                    }
                    disposition => exchange.disposition = Some(disposition),
                },
                // What becomes of a body that is not wanted does not matter.
                (_, Some(disposition)) if !keeps_body(disposition) => {
                    return Ok(Ending::Answered(disposition));
                }
                (Event::End(Ok(())), disposition) => {
                    let disposition = disposition.expect("a response has a head");
                    return self.handle_end(disposition);
                }
                (Event::End(Err(loss)), _) => break (loss, false),
                (Event::Lost(verdict), _) => {
                    let failure = explain::transfer(&Error::Silent, exchange.link.peer);
                    let cause = Cause::Silence;
                    match verdict {
                        Verdict::Move => break (Loss { failure, cause }, true),
                        Verdict::GiveUp => return Err(failure),
                    }
                }
            }
        };
        let refusal = self.download.borrow_mut().take_failure();
        refusal.map_or(Ok(()), Err)?;
        Ok(Ending::Interrupted(Interruption {
            loss,
            was_first: exchange.submitted.is_first,
            has_response: exchange.disposition.is_some(),
            is_abandoned,
        }))
    }

    fn poll_event(&self, hop: &Hop, exchange: &mut Exchange) -> Option<Event> {
        if let Some(head) = self.download.borrow_mut().take_head() {
            return Some(Event::Head(head));
        }
        if let Some(result) = exchange.submitted.poll(exchange.disposition.is_some()) {
            return Some(Event::End(result));
        }
        if hop.body.is_some() && Instant::now() >= exchange.next_measurement {
            exchange.next_measurement = Instant::now() + progress::REFRESH;
            self.measure_upload(exchange);
        }
        let (pool, scheduler) = (&self.session.pool, &self.session.scheduler);
        let can_go_again = || self.can_go_again(hop);
        let standby = &mut exchange.standby;
        let verdict = standby.poll(&exchange.link, &hop.url, can_go_again, pool, scheduler);
        verdict.map(Event::Lost)
    }

    fn measure_upload(&self, exchange: &Exchange) {
        let sent = self.meter.sent.get();
        let acked = (sent > 0).then(|| acked(&exchange.link)).flatten();
        let own = acked.map_or(sent, |acked| acked.saturating_sub(exchange.acked_before));
        self.meter.acked.set(own.min(sent));
    }

    fn handle_head(
        &mut self,
        hop: &Hop,
        head: Head,
        wanted: &Wanted,
    ) -> Result<Disposition, Failure> {
        let session = self.session;
        let asks_for_all = self.asks_for_all(hop);
        let disposition = Situation {
            args: session.args,
            download: &self.download.borrow(),
            wanted,
            retry: &self.retry,
            asks_for_all,
            is_ruled_out: asks_for_all && session.conditions.rules_out(&head),
        }
        .classify(&head);
        self.note_response(hop, head)?;
        session.scheduler.wake_now();
        self.download.borrow_mut().drop_body();
        match disposition {
            Disposition::Start { size } => self.start_body(size, asks_for_all)?,
            Disposition::Continue { skip, size } => self.continue_body(skip, size)?,
            Disposition::Changed => {
                self.download.borrow_mut().held.version = Some(Version::default())
            }
            // As in curl, a body that `-z` rules out counts as a 304.
            Disposition::Unchanged => self.record.status = Some(304),
            Disposition::Refuse(refusal) => return Err(self.refusal(refusal)),
            _ => {}
        }
        Ok(disposition)
    }

    fn handle_end(&self, disposition: Disposition) -> Result<Ending, Failure> {
        let mut download = self.download.borrow_mut();
        download.end_body()?;
        let size = download
            .held
            .version
            .as_ref()
            .and_then(|version| version.size);
        Ok(match size.is_some_and(|size| download.held.len < size) {
            true => Ending::ShortRange,
            false => Ending::Answered(disposition),
        })
    }

    fn note_connection(&mut self, hop: &Hop, link: &Link) {
        let (session, details) = (self.session, &mut self.record.details);
        let (host, peer, protocol) = (hop.url.host(), link.peer, link.protocol());
        details.peer = Some(peer);
        if link.is_unused() {
            details.resolved = link.resolved.saturating_duration_since(self.start);
            details.connected = self.start.elapsed();
            self.record.connects += 1;
            session.trace(format_args!("* Connected to {host} ({peer})"));
            if link.with_fetch(|fetch| fetch.is_resumed()) == Some(true) {
                session.trace("* Resumed the TLS session");
            }
        } else {
            session.trace(format_args!("* Re-using the connection to {host} ({peer})"));
        }
        match &link.fallback {
            Some(cause) => session.trace(format_args!("* Using HTTP/1.1 over TCP: {cause}")),
            None => session.trace(format_args!("* Using {}", protocol.name())),
        }
    }

    fn note_response(&mut self, hop: &Hop, head: Head) -> Result<(), Failure> {
        let (session, text) = (self.session, heads::text(&head));
        if session.args.verbose {
            for line in heads::lines(&head) {
                session.trace(format_args!("< {}", line.trim_end()));
            }
        }
        session
            .cookies
            .borrow_mut()
            .handle_response(&hop.url, &head);
        self.record.status = head.status();
        let details = &mut self.record.details;
        details.response = head;
        details.answered = self.start.elapsed();
        details.head_bytes += text.len();
        if self.shows_heads() {
            self.heads.extend(&text);
        }
        match self.dumps_to_output() {
            true => self.heads.extend(text),
            false => session.dump_head(&text)?,
        }
        Ok(())
    }

    fn refusal(&self, refusal: Refusal) -> Failure {
        let status = self.record.status.unwrap_or_default();
        match refusal {
            Refusal::Status if self.session.args.fail => self.status_failure(),
            Refusal::Status => Exit::HttpStatus.with(
                format!(
                    "the server answered with status {status}, so the output is left as it was"
                ),
                "check the URL, or leave out -o to see the answer",
            ),
            Refusal::WrongRange => Exit::Range.with(
                format!(
                    "the server did not resume the download, and answered with status {status}"
                ),
                "leave out -C to start again",
            ),
            Refusal::Changed => Exit::Range.with(
                "the file changed on the server after its start had been written",
                "fetch it again, or give -o a file so that it can start again by itself",
            ),
        }
    }
}

fn keeps_body(disposition: Disposition) -> bool {
    matches!(
        disposition,
        Disposition::Start { .. } | Disposition::Continue { .. }
    )
}

/// The body bytes that the server has acknowledged on a QUIC connection.
fn acked(link: &Link) -> Option<u64> {
    link.with_fetch(|fetch| fetch.stats().body_bytes_acked)
}
