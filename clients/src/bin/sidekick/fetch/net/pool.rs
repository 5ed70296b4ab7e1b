//! Shares connections among the requests to one origin.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use sidekick::driver::EventLoop;
use sidekick::{Resumption, Url};

use super::dial::{Dial, Plan, Step};
use super::link::{Link, Loss, Origin, Protocol};
use crate::dial::{Candidate, Dialer};
use crate::fetch::scheduler::Scheduler;

/// Connections that stay open with no request on them.
const MAX_IDLE: usize = 16;

/// A TCP connection carries one request at a time. Browsers open this many to an origin.
const MAX_TCP_PER_ORIGIN: usize = 6;

pub struct Pool {
    pub dialer: Dialer,
    allows_tcp: bool,
    scheduler: Rc<Scheduler>,
    /// The oldest first. One that nobody else holds is idle.
    links: RefCell<Vec<Rc<Link>>>,
    /// A dial lives as long as a claim waits for it.
    dials: RefCell<Vec<Weak<RefCell<Dial>>>>,
    origins: RefCell<BTreeMap<Origin, Memory>>,
}

/// What earlier connections to an origin have left.
#[derive(Default)]
struct Memory {
    resumption: Resumption,
    candidates: Option<Vec<Candidate>>,
    /// Why its last connection fell back to TCP.
    fallback: Option<String>,
}

/// A request's wait for a connection.
pub struct Claim {
    url: Url,
    origin: Origin,
    is_redial: bool,
    dial: Option<Rc<RefCell<Dial>>>,
}

impl Claim {
    /// `is_redial` says that the last connection went silent.
    pub fn new(url: &Url, is_redial: bool) -> Self {
        Self {
            url: url.clone(),
            origin: Origin::of(url),
            is_redial,
            dial: None,
        }
    }
}

impl Pool {
    pub fn new(dialer: Dialer, allows_tcp: bool, scheduler: Rc<Scheduler>) -> Self {
        Self {
            dialer,
            allows_tcp,
            scheduler,
            links: RefCell::default(),
            dials: RefCell::default(),
            origins: RefCell::default(),
        }
    }

    /// A connection for the claim, once there is one. Use it before the next step.
    pub fn poll(&self, claim: &mut Claim) -> Option<Result<Rc<Link>, Loss>> {
        let outcome = (claim.dial.as_ref()).and_then(|dial| dial.borrow().outcome.clone());
        claim.dial.take_if(|_| outcome.is_some());
        match outcome {
            // Even if it has ended already, or a server that only closes would be dialled for ever.
            Some(Ok(link)) if link.is_unused() => return Some(Ok(link)),
            Some(Err(loss)) => return Some(Err(loss)),
            _ => {}
        }
        let links = self.links.borrow();
        let own = || links.iter().filter(|link| link.origin == claim.origin);
        if let Some(link) = own().rfind(|link| link.takes_requests()) {
            claim.dial = None;
            return Some(Ok(link.clone()));
        }
        let over_tcp = own().filter(|link| link.protocol() == Protocol::Http1);
        if claim.dial.is_none() && over_tcp.count() < MAX_TCP_PER_ORIGIN {
            own().for_each(|link| self.remember_ticket(link));
            claim.dial = Some(self.dial(claim));
        }
        None
    }

    /// Moves every connection and every dial along.
    pub fn drive(&self, event_loop: &EventLoop) {
        self.close_unwanted();
        for link in self.links.borrow().iter() {
            self.scheduler.wake_at(link.drive(&self.dialer));
        }
        let step = Step {
            dialer: &self.dialer,
            event_loop,
            scheduler: &self.scheduler,
        };
        self.dials.borrow_mut().retain(|dial| {
            let Some(dial) = dial.upgrade() else {
                return false;
            };
            let dial = &mut *dial.borrow_mut();
            dial.drive(&step);
            self.note_outcome(dial);
            dial.outcome.is_none()
        });
    }

    /// The dial that is under way to the claim's origin, or else a new one.
    fn dial(&self, claim: &Claim) -> Rc<RefCell<Dial>> {
        let mut dials = self.dials.borrow_mut();
        let is_same = |plan: &Plan| {
            Origin::of(&plan.url) == claim.origin && plan.is_redial == claim.is_redial
        };
        let mut live = dials.iter().filter_map(Weak::upgrade);
        if let Some(dial) = live.find(|dial| is_same(&dial.borrow().plan)) {
            return dial;
        }
        let mut origins = self.origins.borrow_mut();
        let memory = origins.entry(claim.origin.clone()).or_default();
        // After an outage the path may be another, on which QUIC works.
        let fallback = memory.fallback.clone().filter(|_| !claim.is_redial);
        let dial = Rc::new(RefCell::new(Dial::new(Plan {
            url: claim.url.clone(),
            quic: claim.url.scheme() == "https" && fallback.is_none(),
            tcp: self.allows_tcp,
            is_redial: claim.is_redial,
            fallback,
            // A look-up during an outage would take many seconds to fail.
            candidates: memory.candidates.clone().filter(|_| claim.is_redial),
            resumption: memory.resumption.clone(),
        })));
        dials.push(Rc::downgrade(&dial));
        self.scheduler.wake_now();
        dial
    }

    fn note_outcome(&self, dial: &Dial) {
        let Some(outcome) = &dial.outcome else { return };
        let mut origins = self.origins.borrow_mut();
        let memory = origins.entry(Origin::of(&dial.plan.url)).or_default();
        memory.fallback = None;
        if let Ok(link) = outcome {
            memory.fallback = link.fallback.clone();
            memory.candidates = dial.plan.candidates.clone();
            self.links.borrow_mut().push(link.clone());
            self.scheduler.wake_now();
        }
    }

    fn remember_ticket(&self, link: &Link) {
        let established =
            |fetch: &mut sidekick::Fetch| fetch.is_established().then(|| fetch.resumption());
        if let Some(resumption) = link.with_fetch(established).flatten()
            && let Some(memory) = self.origins.borrow_mut().get_mut(&link.origin)
        {
            memory.resumption = resumption;
        }
    }

    /// Closes the idle connections that are of no more use, and the oldest of too many.
    fn close_unwanted(&self) {
        let mut links = self.links.borrow_mut();
        let is_idle = |link: &Rc<Link>| Rc::strong_count(link) == 1;
        let mut idle = links.iter().filter(|link| is_idle(link)).count();
        links.retain(|link| {
            let is_unwanted = is_idle(link) && (idle > MAX_IDLE || !link.takes_requests());
            if is_unwanted {
                self.remember_ticket(link);
                idle -= 1;
            }
            !is_unwanted
        });
    }
}
