//! Makes one connection: looks the name up, tries QUIC, and falls back to TCP.

use std::io;
use std::ops::ControlFlow::{Break, Continue};
use std::rc::Rc;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use sidekick::driver::EventLoop;
use sidekick::{ClientConnection, ClientError, Race, Resumption, TcpConnection, Url};

use super::link::{Cause, Connection, Link, Loss, Origin};
use crate::dial::{Candidate, Dialer};
use crate::explain;
use crate::failure::Failure;
use crate::fetch::scheduler::Scheduler;

/// QUIC's head start, which is curl's.
const TCP_DELAY: Duration = Duration::from_millis(200);

/// The least that a ready TCP connection waits for a second try at QUIC.
const MIN_GRACE: Duration = Duration::from_millis(100);

/// How long it waits for a QUIC handshake that the server has begun to answer.
const ANSWERED_GRACE: Duration = Duration::from_secs(5);

/// As long as a QUIC handshake may take.
const TCP_TIMEOUT: Duration = Duration::from_secs(30);

/// How long TCP may take once QUIC has failed. A firewall that drops TCP must not hold up the
/// news of a refusal or a bad certificate for long.
const TCP_AFTER_FAILURE: Duration = Duration::from_secs(10);

/// During an outage a new handshake starts this often, because an old one has backed off.
const REDIAL_INTERVAL: Duration = Duration::from_secs(1);

/// Such a dial is then given up for a new one, which bounds its sockets.
const REDIAL_TIMEOUT: Duration = Duration::from_secs(15);

/// What a dial is to do.
pub struct Plan {
    pub url: Url,
    pub quic: bool,
    pub tcp: bool,
    /// Whether it replaces a connection that went silent.
    pub is_redial: bool,
    /// Why QUIC is left out.
    pub fallback: Option<String>,
    /// The addresses, if they are known.
    pub candidates: Option<Vec<Candidate>>,
    pub resumption: Resumption,
}

pub struct Dial {
    pub plan: Plan,
    lookup: Option<mpsc::Receiver<Result<Vec<Candidate>, Failure>>>,
    races: Option<Races>,
    pub outcome: Option<Result<Rc<Link>, Loss>>,
}

struct Races {
    began: Instant,
    quic: Lane<ClientConnection>,
    tcp: Lane<TcpConnection>,
    tcp_deadline: Instant,
    /// When QUIC's handshake was last started, and how often it has been started again.
    quic_began: Instant,
    quic_repeats: usize,
    /// A TCP connection that waits to see whether QUIC works after all, and since when.
    reserve: Option<(TcpConnection, Instant)>,
}

enum Lane<C> {
    Running(Race<C>),
    /// Out of the race, with its error if it failed.
    Out(Option<ClientError>),
}

/// What a step of a dial needs.
pub struct Step<'a> {
    pub dialer: &'a Dialer,
    pub event_loop: &'a EventLoop,
    pub scheduler: &'a Scheduler,
}

impl Dial {
    pub fn new(plan: Plan) -> Self {
        Self {
            plan,
            lookup: None,
            races: None,
            outcome: None,
        }
    }

    pub fn drive(&mut self, step: &Step) {
        if let Err(failure) = self.resolve(step) {
            let cause = Cause::Silence;
            self.outcome = Some(Err(Loss { failure, cause }));
        }
        let Some(candidates) = &self.plan.candidates else {
            return;
        };
        let new = || Races::new(&self.plan, candidates, step.dialer);
        let races = self.races.get_or_insert_with(new);
        if let Some(outcome) = races.poll(&self.plan, candidates, step) {
            self.outcome = Some(outcome.map(Rc::new));
            self.races = None;
        }
    }

    fn resolve(&mut self, step: &Step) -> Result<(), Failure> {
        match &self.lookup {
            _ if self.plan.candidates.is_some() => {}
            None => self.lookup = Some(spawn_lookup(&self.plan.url, step)?),
            Some(lookup) => self.plan.candidates = lookup.try_recv().ok().transpose()?,
        }
        Ok(())
    }
}

fn spawn_lookup(
    url: &Url,
    step: &Step,
) -> io::Result<mpsc::Receiver<Result<Vec<Candidate>, Failure>>> {
    let (sender, receiver) = mpsc::channel();
    let (resolver, url) = (step.dialer.resolver.clone(), url.clone());
    let waker = step.event_loop.waker();
    std::thread::Builder::new().spawn(move || {
        if sender.send(resolver.resolve(&url)).is_ok() {
            let _ = waker.wake();
        }
    })?;
    Ok(receiver)
}

impl Races {
    fn new(plan: &Plan, candidates: &[Candidate], dialer: &Dialer) -> Self {
        let now = Instant::now();
        Self {
            began: now,
            quic: Lane::new(plan.quic, dialer.race(candidates)),
            tcp: Lane::new(plan.tcp, dialer.race(candidates)),
            tcp_deadline: now + TCP_TIMEOUT,
            quic_began: now,
            quic_repeats: 0,
            reserve: None,
        }
    }

    fn poll(
        &mut self,
        plan: &Plan,
        candidates: &[Candidate],
        step: &Step,
    ) -> Option<Result<Link, Loss>> {
        let began = self.began;
        let link = |connection, fallback| {
            Some(Ok(Link::new(
                Origin::of(&plan.url),
                connection,
                fallback,
                began,
            )))
        };
        if plan.is_redial && step.scheduler.is_due(self.quic_began + REDIAL_INTERVAL) {
            self.repeat_quic(candidates, self.quic_repeats % candidates.len());
            step.scheduler.wake_at(self.quic_began + REDIAL_INTERVAL);
        }
        if let Lane::Running(race) = &mut self.quic {
            let (url, resumption) = (&plan.url, &plan.resumption);
            let dialer = step.dialer;
            match dialer.poll_quic(race, step.event_loop, url, candidates, resumption) {
                Break(Ok(quic)) => return link(Connection::Quic(Box::new(quic)), None),
                Break(Err(error)) => {
                    self.tcp_deadline = self.tcp_deadline.min(Instant::now() + TCP_AFTER_FAILURE);
                    self.quic = Lane::Out(Some(error));
                }
                Continue(due) => step.scheduler.wake_at(due),
            }
        }
        self.poll_tcp(plan, candidates, step);
        if self.is_reserve_due(step.scheduler) {
            let fallback = match &self.quic {
                Lane::Running(_) => Some("no answer to the QUIC handshake".into()),
                Lane::Out(Some(error)) => Some(error.to_string()),
                Lane::Out(None) => plan.fallback.clone(),
            };
            let (tcp, _) = self.reserve.take()?;
            return link(Connection::Tcp(Box::new(tcp)), fallback);
        }
        let peer = candidates[0].0;
        if plan.is_redial && self.reserve.is_none() && began.elapsed() >= REDIAL_TIMEOUT {
            let error = ClientError::Connection(peer, sidekick::Error::NoAnswer);
            let (cause, failure) = (Cause::Silence, error.into());
            return Some(Err(Loss { failure, cause }));
        }
        self.loss(step.dialer).map(Err)
    }

    fn poll_tcp(&mut self, plan: &Plan, candidates: &[Candidate], step: &Step) {
        let Lane::Running(race) = &mut self.tcp else {
            return;
        };
        let is_quic_running = matches!(self.quic, Lane::Running(_));
        if is_quic_running && !step.scheduler.is_due(self.began + TCP_DELAY) {
            return;
        }
        match step.dialer.poll_tcp(race, step.event_loop, &plan.url) {
            Break(Ok(tcp)) => {
                // QUIC's first packet may only have been lost, and this address is known to work.
                let index = candidates.iter().position(|(peer, _)| *peer == tcp.peer());
                self.repeat_quic(candidates, index.unwrap_or(0));
                step.scheduler.wake_now();
                self.reserve = Some((tcp, Instant::now()));
                self.tcp = Lane::Out(None);
            }
            Break(Err(error)) => self.tcp = Lane::Out(Some(error)),
            Continue(_) if step.scheduler.is_due(self.tcp_deadline) => {
                let error = ClientError::Socket(candidates[0].0, io::ErrorKind::TimedOut.into());
                self.tcp = Lane::Out(Some(error));
            }
            Continue(due) => step.scheduler.wake_at(due),
        }
    }

    /// Starts another QUIC handshake, unless the server has answered one.
    fn repeat_quic(&mut self, candidates: &[Candidate], index: usize) {
        self.quic_began = Instant::now();
        self.quic_repeats += 1;
        if let Lane::Running(race) = &mut self.quic
            && !is_answered(race)
        {
            race.add(index, candidates[index].0);
        }
    }

    /// QUIC needs one round trip where TCP and TLS need two, so it gets as long as they took.
    fn is_reserve_due(&self, scheduler: &Scheduler) -> bool {
        match (&self.reserve, &self.quic) {
            (None, _) => false,
            (Some(_), Lane::Out(_)) => true,
            (Some((_, ready)), Lane::Running(race)) => {
                let took = (*ready - self.began).saturating_sub(TCP_DELAY);
                let grace = match is_answered(race) {
                    true => ANSWERED_GRACE,
                    false => took.clamp(MIN_GRACE, ANSWERED_GRACE),
                };
                scheduler.is_due(*ready + grace)
            }
        }
    }

    /// Once both have failed: QUIC's error, unless only TCP reached the server.
    fn loss(&mut self, dialer: &Dialer) -> Option<Loss> {
        let (Lane::Out(quic), Lane::Out(tcp)) = (&mut self.quic, &mut self.tcp) else {
            return None;
        };
        let (quic, tcp) = (quic.take(), tcp.take());
        let prefers_tcp = match (&quic, &tcp) {
            (Some(quic), Some(tcp)) => is_unreached(quic) && !is_unreached(tcp),
            (quic, _) => quic.is_none(),
        };
        let cause = Cause::of(if prefers_tcp { &tcp } else { &quic }.as_ref()?);
        let failure = match prefers_tcp {
            true => explain::tcp_connect(tcp?),
            false => dialer.explain(quic?),
        };
        Some(Loss { failure, cause })
    }
}

impl<C> Lane<C> {
    fn new(is_wanted: bool, race: Race<C>) -> Self {
        match is_wanted {
            true => Self::Running(race),
            false => Self::Out(None),
        }
    }
}

fn is_unreached(error: &ClientError) -> bool {
    matches!(Cause::of(error), Cause::Silence | Cause::Refused)
}

fn is_answered(race: &Race<ClientConnection>) -> bool {
    let mut attempts = race.attempts().iter();
    attempts.any(|attempt| attempt.fetch.stats().packets_received > 0)
}
