//! Receives a stream on real sockets.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::ControlFlow::{Break, Continue};
use std::time::{Duration, Instant};

use sidekick_media::Receiver;

use super::Warning;
use crate::driver::{EventLoop, Socket, Stop};

/// Receives on sockets from [`sidekick_media::sockets::receiver`], until `duration` is over, the event
/// loop is stopped or, with `once`, the stream ends. With an `output`, frames are sent to its address.
pub fn receive(
    event_loop: &mut EventLoop,
    receiver: &mut Receiver,
    (unicast, group): (UdpSocket, Option<UdpSocket>),
    output: Option<(UdpSocket, SocketAddr)>,
    duration: Option<Duration>,
    once: bool,
    mut warn: impl FnMut(Warning),
) -> io::Result<()> {
    let adopt = |socket| Socket::fragmenting(socket, event_loop);
    let (mut unicast, mut group) = (adopt(unicast)?, group.map(adopt).transpose()?);
    let mut step = |receiver: &mut Receiver| {
        let more = group.as_mut().is_some_and(|group| group.receive(receiver));
        let wake_at = unicast.drive(receiver);
        while let Some(frame) = receiver.poll_frame() {
            if let Some((socket, to)) = &output
                && let Err(error) = socket.send_to(&frame, to)
            {
                warn(Warning::Output(*to, error));
            }
        }
        if let Some(error) = unicast.take_error() {
            warn(Warning::Send(error));
        }
        if receiver.refused().unauthentic > 0 {
            warn(Warning::Unauthentic);
        }
        if once && receiver.is_over() {
            return Break(());
        }
        Continue(more.then(Instant::now).or(wake_at))
    };
    let end = duration.and_then(|duration| Instant::now().checked_add(duration));
    let played = event_loop.run(end, |_| step(receiver));
    // What has already arrived is read before closing, and what that releases is played.
    let _ = step(receiver);
    receiver.close(Instant::now());
    let _ = step(receiver);
    played.or_else(Stop::into_result)
}
