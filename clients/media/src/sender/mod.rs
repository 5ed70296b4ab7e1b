//! Sends frames, and sends them again on a NACK or when a quACK lacks them (Sidekick, section 5.1).

mod history;
mod receivers;
mod tail;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use sidekick_protocol::{Assist, Endpoint, LossCause, Packet, is_message};

use crate::assist::{poll_message, settings_for};
use crate::seal::{Key, NoRandomness, NumberSpace, Sealer};
use crate::stats::{Refusal, SenderStats};
use crate::wire::{Feedback, Frame, MAX_DATAGRAM, MAX_FRAME, Message, WINDOW, Welcome};
use history::History;
use receivers::{Receivers, RetransmitBudget};
use tail::TailTimer;

/// The sending end of a stream.
#[derive(Debug)]
pub struct Sender {
    key: Key,
    sealer: Sealer,
    to: SocketAddr,
    repeats: u8,
    endpoint: Endpoint,
    /// When the first frame was taken.
    started: Option<Instant>,
    history: History,
    tail: TailTimer,
    receivers: Receivers,
    /// Messages to seal, each with the receiver that asked for it, if one did.
    queue: VecDeque<(Message, Option<SocketAddr>)>,
    /// The last frame in each recent packet.
    carried: BTreeMap<u64, u64>,
    /// The stream has no ACKs that would expose a proxy's false loss reports, so they have a budget.
    proxy_budget: RetransmitBudget,
    stats: SenderStats,
}

/// The choices of a [`Sender`].
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SenderSettings {
    /// Robin is used if this allows it, and the stream goes to a unicast address.
    pub assist: Assist,
    /// Each packet repeats so many earlier frames, as far as they fit.
    pub fec: u8,
}

/// A frame that is too large to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a datagram of {0} bytes is over the limit of {MAX_FRAME}; have its source send smaller ones"
)]
pub struct Oversized(usize);

impl Sender {
    /// Starts a stream to a unicast or multicast address. Nothing is sent before the first frame.
    pub fn new(key: &Key, to: SocketAddr, settings: SenderSettings) -> Result<Self, NoRandomness> {
        let is_group = to.ip().is_multicast();
        let assist = if is_group {
            Assist::Off
        } else {
            settings.assist
        };
        Ok(Self {
            key: key.clone(),
            sealer: key.sealer()?,
            to,
            repeats: settings.fec,
            endpoint: Endpoint::new(settings_for(Assist::Robin, assist)),
            started: None,
            history: History::default(),
            tail: TailTimer::default(),
            receivers: Receivers::default(),
            queue: VecDeque::new(),
            carried: BTreeMap::new(),
            proxy_budget: RetransmitBudget::default(),
            stats: SenderStats::default(),
        })
    }

    /// Queues the next frame. After [`end`](Self::end) it is ignored.
    pub fn send_frame(&mut self, now: Instant, bytes: &[u8]) -> Result<(), Oversized> {
        if bytes.len() > MAX_FRAME {
            self.stats.oversized_frames += 1;
            return Err(Oversized(bytes.len()));
        }
        if self.tail.has_ended() {
            return Ok(());
        }
        self.started.get_or_insert(now);
        let (number, time) = (self.stats.frames, self.time(now));
        self.history.push(Frame {
            time,
            bytes: bytes.to_vec(),
        });
        self.stats.frames += 1;
        self.tail.on_frame(now);
        let message = self.history.message(number, self.repeats, false);
        self.queue.extend(message.map(|message| (message, None)));
        Ok(())
    }

    /// Announces the end. The sender goes on answering NACKs for a second or so.
    pub fn end(&mut self, now: Instant) {
        self.tail.end(now, self.started.is_some());
    }

    /// Whether that time is over.
    pub fn is_finished(&self) -> bool {
        self.tail.is_finished()
    }

    /// The counts so far.
    pub fn stats(&self) -> SenderStats {
        SenderStats {
            receivers: self.receivers.len(),
            ..self.stats
        }
    }

    /// What it has seen of a proxy.
    pub fn assist_stats(&self) -> sidekick_protocol::Stats {
        self.endpoint.stats()
    }

    /// Takes a datagram from the network, and decrypts it in place.
    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &mut [u8]) {
        if is_message(datagram) {
            // The endpoint counts what it rejects, such as a receiver's search for its own proxy.
            let _ = self.endpoint.handle_message(now, datagram);
            self.resend_quacked_losses();
        } else if let Err(refusal) = self.on_feedback(now, from, datagram) {
            self.stats.refused.count(refusal);
        }
    }

    /// When to call [`handle_timeout`](Self::handle_timeout), then
    /// [`poll_transmit`](Self::poll_transmit). It may be in the past.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let own = self.tail.poll_timeout();
        own.into_iter().chain(self.endpoint.poll_timeout()).min()
    }

    /// Does what is due by `now`.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.endpoint.handle_timeout(now);
        if self.tail.handle_timeout(now) {
            let (next, is_end) = (self.stats.frames, self.tail.has_ended());
            self.queue.push_back((Message::Mark { next, is_end }, None));
        }
        if self.is_finished() {
            self.endpoint.close();
        }
    }

    /// Replaces `out` with the next datagram to send, and returns where it goes.
    pub fn poll_transmit(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<SocketAddr> {
        let Some((message, requester)) = self.queue.pop_front() else {
            return poll_message(&mut self.endpoint, now, self.to, out);
        };
        if let Some(requester) = requester
            && self.to.ip().is_multicast()
        {
            self.sealer
                .seal(NumberSpace::Direct, out, |out| message.write(out));
            return Some(requester);
        }
        self.seal_for_stream(now, &message, out);
        Some(self.to)
    }

    fn time(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.started.unwrap_or(now))
    }

    fn on_feedback(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &mut [u8],
    ) -> Result<(), Refusal> {
        if datagram.len() > MAX_DATAGRAM {
            return Err(Refusal::Oversized);
        }
        let (time, next) = (self.time(now), self.stats.frames);
        let (receiver, feedback, budget) =
            self.receivers
                .admit(now, &self.key, &self.sealer.origin, datagram)?;
        let mut reply = |message| self.queue.push_back((message, Some(from)));
        match feedback {
            Feedback::Hello { time: echo, rtt } => {
                reply(Message::Welcome(Welcome {
                    receiver,
                    echo,
                    time,
                    next,
                }));
                if !rtt.is_zero() {
                    self.endpoint.set_path_rtt(rtt, rtt);
                }
            }
            Feedback::Nack { deadline, ranges } => {
                let before = self.history.first_since(time.saturating_sub(deadline));
                if ranges.iter().any(|range| range.start < before) {
                    reply(Message::Gone { before });
                }
                let asked = ranges
                    .iter()
                    .flat_map(|r| r.start.max(before)..r.end.min(next));
                let granted = asked.take_while(|_| budget.take(next));
                for message in granted.filter_map(|number| self.history.message(number, 0, true)) {
                    reply(message);
                    self.stats.resent_on_nack += 1;
                }
                self.stats.nacks += 1;
                self.tail.on_nack(now);
            }
        }
        Ok(())
    }

    /// A congestion loss is left to NACKs, because an immediate retransmission would meet the same queue.
    fn resend_quacked_losses(&mut self) {
        while let Some(loss) = self.endpoint.poll_loss() {
            if let Some(number) = self.carried.remove(&loss.number)
                && loss.cause != LossCause::Congestion
                && self.proxy_budget.take(self.stats.frames)
                && let Some(message) = self.history.message(number, 0, true)
            {
                self.queue.push_back((message, None));
                self.stats.resent_on_quack += 1;
            }
        }
    }

    fn seal_for_stream(&mut self, now: Instant, message: &Message, out: &mut Vec<u8>) {
        let write = |out: &mut _| message.write(out);
        let number = self.sealer.seal(NumberSpace::Stream, out, write);
        self.endpoint.on_sent(now, out, Some(Packet::data(number)));
        if let Message::Frames { first, frames, .. } = message {
            self.carried.insert(number, first + frames.len() as u64 - 1);
            if self.carried.len() as u64 > WINDOW {
                self.carried.pop_first();
            }
        }
    }
}
