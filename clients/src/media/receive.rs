//! Receives a stream on real sockets.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::ControlFlow::{Break, Continue};
use std::time::{Duration, Instant};

use sidekick_media::Receiver;

use super::warning::Warning;
use crate::driver::{EventLoop, Socket, Stop};

/// Runs a [`Receiver`].
pub struct ReceiveLoop {
    unicast: Socket,
    group: Option<Socket>,
    output: Option<(UdpSocket, SocketAddr)>,
}

impl ReceiveLoop {
    /// The sockets are from [`sidekick_media::sockets::receiver`]. Frames are sent from the socket of
    /// `output` to its address, or else only measured.
    pub fn new(
        event_loop: &EventLoop,
        (unicast, group): (UdpSocket, Option<UdpSocket>),
        output: Option<(UdpSocket, SocketAddr)>,
    ) -> io::Result<Self> {
        let adopt = |socket| Socket::fragmenting(socket, event_loop);
        Ok(Self {
            unicast: adopt(unicast)?,
            group: group.map(adopt).transpose()?,
            output,
        })
    }

    /// Plays until `duration` is over, the event loop is stopped or, with `once`, the stream ends.
    pub fn run(
        mut self,
        event_loop: &mut EventLoop,
        receiver: &mut Receiver,
        duration: Option<Duration>,
        once: bool,
        mut warn: impl FnMut(Warning),
    ) -> io::Result<()> {
        let end = duration.and_then(|duration| Instant::now().checked_add(duration));
        let played = event_loop.run(end, |_| {
            let wake_at = self.drive(receiver, &mut warn);
            if once && receiver.is_over() {
                Break(())
            } else {
                Continue(wake_at)
            }
        });
        self.drive(receiver, &mut warn);
        receiver.close(Instant::now());
        self.drive(receiver, &mut warn);
        played.or_else(Stop::into_result)
    }

    fn drive(&mut self, receiver: &mut Receiver, mut warn: impl FnMut(Warning)) -> Option<Instant> {
        let more = self
            .group
            .as_mut()
            .is_some_and(|group| group.receive(receiver));
        let wake_at = self.unicast.drive(receiver);
        while let Some(frame) = receiver.poll_frame() {
            if let Some((socket, to)) = &self.output
                && let Err(error) = socket.send_to(&frame, to)
            {
                warn(Warning::Output(*to, error));
            }
        }
        if let Some(error) = self.unicast.take_error() {
            warn(Warning::Send(error));
        }
        if receiver.refused().unauthentic > 0 {
            warn(Warning::Unauthentic);
        }
        more.then(Instant::now).or(wake_at)
    }
}
