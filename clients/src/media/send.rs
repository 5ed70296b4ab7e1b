//! Sends a stream on real sockets.

use std::io;
use std::net::UdpSocket;
use std::ops::ControlFlow::{Break, Continue};
use std::time::{Duration, Instant};

use sidekick_media::Sender;

use super::Warning;
use crate::driver::{EventLoop, Socket, Stop, earliest};

/// Frames to take before NACKs are read again.
const MAX_FRAMES_PER_STEP: usize = 64;
/// Holds any UDP datagram, so that the size of one that is too large can be reported.
const INPUT_BUFFER: usize = 64 << 10;

/// Where frames come from.
#[non_exhaustive]
pub enum Input {
    /// Each datagram that arrives here is a frame.
    Socket(UdpSocket),
    /// A test stream, in which each frame starts with its number as eight bytes.
    Test {
        /// The bytes in a frame.
        frame_size: u16,
        /// The time between frames.
        interval: Duration,
    },
}

struct FrameReader {
    input: Input,
    buffer: Vec<u8>,
    /// The number and the time of the next test frame.
    next_frame: (u64, Instant),
    end: Option<Instant>,
}

/// Sends on a socket from [`sidekick_media::sockets::sender`], until `duration` is over or the event
/// loop is stopped. It then answers NACKs until the sender has finished, or the loop is stopped again.
pub fn send(
    event_loop: &mut EventLoop,
    sender: &mut Sender,
    socket: UdpSocket,
    input: Input,
    duration: Option<Duration>,
    mut warn: impl FnMut(Warning),
) -> io::Result<()> {
    if let Input::Socket(input) = &input {
        input.set_nonblocking(true)?;
        event_loop.register(input)?;
    }
    let (mut socket, now) = (Socket::fragmenting(socket, event_loop)?, Instant::now());
    let mut frames = FrameReader {
        input,
        buffer: vec![0; INPUT_BUFFER],
        next_frame: (0, now),
        end: duration.and_then(|duration| now.checked_add(duration)),
    };
    let sent = event_loop.run(frames.end, |_| {
        let next_frame = frames.read(sender, &mut warn);
        let wake_at = socket.drive(sender);
        if let Some(error) = socket.take_error() {
            warn(Warning::Send(error));
        }
        Continue(earliest([wake_at, next_frame]))
    });
    sent.or_else(Stop::into_result)?;
    frames.read(sender, &mut warn);
    sender.end(Instant::now());
    let finished = event_loop.run(None, |_| {
        let wake_at = socket.drive(sender);
        match sender.is_finished() {
            true => Break(()),
            false => Continue(wake_at),
        }
    });
    finished.or_else(Stop::into_result)
}

impl FrameReader {
    /// Gives the sender the frames that are ready. Returns when the next is, if that is known.
    fn read(&mut self, sender: &mut Sender, mut warn: impl FnMut(Warning)) -> Option<Instant> {
        for _ in 0..MAX_FRAMES_PER_STEP {
            let (now, (number, due)) = (Instant::now(), self.next_frame);
            let len = match &self.input {
                Input::Socket(socket) => socket.recv(&mut self.buffer).ok()?,
                _ if due > now || self.end.is_some_and(|end| due >= end) => return Some(due),
                &Input::Test {
                    frame_size,
                    interval,
                } => {
                    self.buffer[..size_of::<u64>()].copy_from_slice(&number.to_be_bytes());
                    self.next_frame = (number + 1, due + interval);
                    frame_size.into()
                }
            };
            if let Err(error) = sender.send_frame(now, &self.buffer[..len]) {
                warn(Warning::Oversized(error));
            }
        }
        Some(Instant::now())
    }
}
