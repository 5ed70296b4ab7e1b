//! Opens packets, decides which sender is live, and plays its frames.

mod arrival;
mod buffer;
mod clock;
mod pending;
mod recorder;
mod stream;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use sidekick_protocol::{Assist, Endpoint, Settings, is_message};

use crate::assist::{poll_message, settings_for};
use crate::seal::{Header, Key, NoRandomness, NumberSpace, Sealer};
use crate::stats::{ReceiverStats, Refusal, Refused};
use crate::wire::{Feedback, MAX_DATAGRAM, MAX_DEADLINE, Message, Origin};
use arrival::Arrival;
use clock::{Clock, Sample};
use pending::{Candidate, PendingSenders};
use recorder::StatsRecorder;
use stream::Stream;

/// Senders remembered after another has taken their place, so that nothing of theirs plays twice.
const MAX_RETIRED: usize = 64;
/// A receiver that first hears a stream this young was probably there from the start, and asks for
/// what it missed. A later one starts where the stream is.
const LOST_BEGINNING: Duration = Duration::from_millis(350);

/// The receiving end of a stream. It plays one sender at a time, and follows one that restarts.
#[derive(Debug)]
pub struct Receiver {
    key: Key,
    sealer: Sealer,
    assistance: Settings,
    /// Never sends: it names packets before their stream has an endpoint.
    identifier: Endpoint,
    deadline: Duration,
    /// The zero of the times in Hellos.
    started: Option<Instant>,
    pending: PendingSenders,
    stream: Option<Stream>,
    /// Each with its next frame.
    retired: VecDeque<(Origin, u64)>,
    playable: VecDeque<Vec<u8>>,
    recorder: StatsRecorder,
}

/// The choices of a [`Receiver`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ReceiverSettings {
    /// Packrat is used if this allows it.
    pub assist: Assist,
    /// How long a missing frame may hold up those after it, up to [`MAX_DEADLINE`].
    pub deadline: Duration,
    /// The multicast address that the stream is sent to, if any.
    pub group: Option<SocketAddr>,
    /// Whether NACKs wait while a proxy can repair. Off is of use only to measure what that saves.
    pub withhold: bool,
}

impl Default for ReceiverSettings {
    fn default() -> Self {
        Self {
            assist: Assist::default(),
            // Several tries on all but geostationary paths.
            deadline: Duration::from_secs(1),
            group: None,
            withhold: true,
        }
    }
}

impl Receiver {
    /// Sends nothing before an authentic packet has come.
    pub fn new(key: &Key, settings: ReceiverSettings) -> Result<Self, NoRandomness> {
        let mut assistance = settings_for(Assist::Packrat, settings.assist);
        assistance.withhold = settings.withhold;
        if let Some(group) = settings.group {
            assistance = assistance.for_group(group);
        }
        Ok(Self {
            key: key.clone(),
            sealer: key.sealer()?,
            assistance,
            identifier: Endpoint::new(assistance),
            deadline: settings.deadline.min(MAX_DEADLINE),
            started: None,
            pending: PendingSenders::default(),
            stream: None,
            retired: VecDeque::new(),
            playable: VecDeque::new(),
            recorder: StatsRecorder::new(),
        })
    }

    /// The next frame to play. Take them all after each datagram and timeout.
    pub fn poll_frame(&mut self) -> Option<Vec<u8>> {
        self.playable.pop_front()
    }

    /// Whether the sender has ended, and each of its frames is played or given up.
    pub fn is_over(&self) -> bool {
        self.stream.as_ref().is_some_and(Stream::is_over)
    }

    /// Plays what is held without waiting for the rest, and closes the session with the proxy.
    pub fn close(&mut self, now: Instant) {
        if let Some(stream) = &mut self.stream {
            stream.buffer.give_up_before(u64::MAX);
            stream.endpoint.close();
        }
        self.play(now);
    }

    /// The counts so far.
    pub fn stats(&self) -> ReceiverStats {
        ReceiverStats {
            refused: self.refused(),
            ..self.recorder.stats()
        }
    }

    /// The datagrams refused so far, which is cheaper to ask than [`stats`](Self::stats).
    pub fn refused(&self) -> Refused {
        let mut refused = self.recorder.counts.refused;
        refused.stale += self.pending.unanswered();
        refused
    }

    /// What it has seen of a proxy during the latest stream.
    pub fn assist_stats(&self) -> sidekick_protocol::Stats {
        let stream = self.stream.as_ref();
        stream
            .map_or(&self.identifier, |stream| &stream.endpoint)
            .stats()
    }

    /// Takes a datagram from the network, and decrypts it in place.
    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &mut [u8]) {
        self.started.get_or_insert(now);
        if is_message(datagram) {
            // The endpoint counts what it rejects, such as the sender's search for its own proxy.
            if let Some(stream) = &mut self.stream {
                let _ = stream.endpoint.handle_message(now, datagram);
            }
            return;
        }
        self.pending.expire(now);
        match self.open(now, from, datagram) {
            Ok(arrival) => self.on_arrival(now, arrival),
            Err(refusal) => self.recorder.counts.refused.count(refusal),
        }
        self.play(now);
    }

    /// When to call [`handle_timeout`](Self::handle_timeout), then
    /// [`poll_transmit`](Self::poll_transmit). It may be in the past.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let stream = self.stream.as_ref().and_then(Stream::poll_timeout);
        stream.into_iter().chain(self.pending_hello_due()).min()
    }

    /// Does what is due by `now`.
    pub fn handle_timeout(&mut self, now: Instant) {
        if let Some(stream) = &mut self.stream {
            stream.endpoint.handle_timeout(now);
        }
        self.play(now);
    }

    /// Replaces `out` with the next datagram to send, and returns where it goes.
    pub fn poll_transmit(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<SocketAddr> {
        let Some((feedback, sender, to)) = self.poll_feedback(now) else {
            let stream = self.stream.as_mut()?;
            return poll_message(&mut stream.endpoint, now, stream.peer, out);
        };
        self.recorder.counts.nacks += u64::from(matches!(feedback, Feedback::Nack { .. }));
        self.sealer.seal(NumberSpace::Feedback, out, |out| {
            feedback.write(&sender, out)
        });
        Some(to)
    }

    fn open(&self, at: Instant, from: SocketAddr, datagram: &mut [u8]) -> Result<Arrival, Refusal> {
        if datagram.len() > MAX_DATAGRAM {
            return Err(Refusal::Oversized);
        }
        let id = self.identifier.identify(datagram);
        let header = Header::read(datagram).filter(|header| header.space != NumberSpace::Feedback);
        let header = header.ok_or(Refusal::Unauthentic)?;
        let body = self.key.open(header, datagram);
        let message = body.and_then(Message::read).ok_or(Refusal::Unauthentic)?;
        Ok(Arrival {
            at,
            from,
            header,
            id,
            message,
        })
    }

    fn on_arrival(&mut self, now: Instant, arrival: Arrival) {
        let (origin, sample) = (arrival.header.origin, self.sample(&arrival));
        if let Some(stream) = self.stream.as_mut().filter(|s| s.origin == origin) {
            let counts = &mut self.recorder.counts;
            if let Err(refusal) = stream.on_arrival(now, arrival, sample, counts) {
                counts.refused.count(refusal);
            }
            return;
        }
        // An old Welcome, replayed, would pass for an answer that took very long.
        let is_prompt = |sample: &Sample| sample.rtt <= MAX_DEADLINE;
        let is_free = self.replaceable_at().is_none_or(|at| at <= now);
        if let Some(sample) = sample.filter(|sample| is_free && is_prompt(sample))
            && let Some(candidate) = self.pending.admit(&origin)
        {
            self.begin(now, arrival, sample, candidate);
        } else {
            self.pending.hold(arrival);
        }
    }

    /// Starts on the sender that has answered with `welcome`.
    fn begin(&mut self, now: Instant, welcome: Arrival, sample: Sample, candidate: Candidate) {
        self.close(now);
        if let Some(old) = self.stream.take() {
            self.retired.truncate(MAX_RETIRED - 1);
            self.retired.push_front((old.origin, old.buffer.next()));
        }
        // On the sender's clock, when the first packet that we got was sent.
        let joined = sample.time.saturating_sub(now - candidate.since);
        let origin = welcome.header.origin;
        let retired = self.retired.iter().find(|old| old.0 == origin);
        let first = if joined <= LOST_BEGINNING.min(self.deadline) {
            0
        } else {
            let held = candidate.held.iter().chain([&welcome]);
            first_frame(joined.saturating_sub(self.deadline), held)
        };
        let first = first.max(retired.map_or(0, |&(_, next)| next));
        let (clock, endpoint) = (Clock::new(sample), Endpoint::new(self.assistance));
        self.stream = Some(Stream::new(&welcome, clock, first, endpoint, self.deadline));
        self.recorder.on_stream(now);
        for arrival in candidate.held.into_iter().chain([welcome]) {
            self.on_arrival(now, arrival);
        }
    }

    /// What a packet tells of the sender's clock, if it answers one of this run's Hellos.
    fn sample(&self, arrival: &Arrival) -> Option<Sample> {
        let Message::Welcome(welcome) = arrival.message else {
            return None;
        };
        let rtt = self.time(arrival.at).checked_sub(welcome.echo)?;
        let (arrived, time) = (arrival.at, welcome.time);
        (welcome.receiver == self.sealer.origin).then_some(Sample { rtt, arrived, time })
    }

    fn time(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.started.unwrap_or(now))
    }

    /// `None` if there has been no sender yet.
    fn replaceable_at(&self) -> Option<Instant> {
        self.stream.as_ref().map(Stream::replaceable_at)
    }

    fn pending_hello_due(&self) -> Option<Instant> {
        let due = self.pending.hello_due()?;
        Some(self.replaceable_at().map_or(due, |vacant| vacant.max(due)))
    }

    fn play(&mut self, now: Instant) {
        if let Some(stream) = &mut self.stream {
            stream.play(now, &mut self.recorder, &mut self.playable);
        }
    }

    /// Feedback that is due, with its sender's origin and address.
    fn poll_feedback(&mut self, now: Instant) -> Option<(Feedback, Origin, SocketAddr)> {
        let time = self.time(now);
        if self.pending_hello_due().is_some_and(|at| at <= now) {
            let (origin, to) = self.pending.poll_hello(now)?;
            let rtt = Duration::ZERO;
            return Some((Feedback::Hello { time, rtt }, origin, to));
        }
        let stream = self.stream.as_mut()?;
        Some((stream.poll_feedback(now, time)?, stream.origin, stream.peer))
    }
}

/// The first held frame since `oldest`. Older ones may be a recording of the live stream.
fn first_frame<'a>(oldest: Duration, held: impl Iterator<Item = &'a Arrival>) -> u64 {
    let first_fresh = |arrival: &Arrival| match &arrival.message {
        Message::Frames { first, frames, .. } => {
            let index = frames.iter().position(|frame| frame.time >= oldest)?;
            Some(first + index as u64)
        }
        Message::Welcome(welcome) => (welcome.time >= oldest).then_some(welcome.next),
        Message::Mark { .. } | Message::Gone { .. } => None,
    };
    let first = held.filter_map(first_fresh).min();
    first.expect("the Welcome that was just accepted is newer than `oldest`")
}
