//! Sends the gateway's datagrams out of the interface, in batches.
//!
//! They pass through the interface's queue like any other packet, so its shaping applies to them.

use std::io;
use std::ops::Range;

use etherparse::EtherType;
use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use super::filter::INJECTION_MARK;
use super::interface::Index;
use super::sys::{self, SEND_BATCH};
use crate::frame::{self, Framing, Link, Unsendable};
use crate::stats::InjectionStats;
use crate::{Ecn, Transmit};

/// Room for a thousand repairs waiting in the interface's queue, if `net.core.wmem_max` allows.
const SEND_BUFFER_BYTES: usize = 2 << 20;

/// Frames wait to be flushed, unless there are this many.
const MAX_WAITING: usize = 8 * SEND_BATCH;

pub struct Injector {
    socket: Socket,
    index: Index,
    /// The waiting frames, end to end.
    bytes: Vec<u8>,
    frames: Vec<(EtherType, Range<usize>)>,
    stats: InjectionStats,
}

impl Injector {
    pub fn open(index: Index, framing: Framing) -> io::Result<Self> {
        let kind = match framing {
            Framing::Ethernet => Type::RAW,
            // The driver adds whatever framing it has, such as PPP's.
            Framing::Bare => Type::DGRAM,
        };
        let socket = Socket::new(Domain::PACKET, kind, None)?;
        socket.set_mark(INJECTION_MARK)?;
        socket.set_send_buffer_size(SEND_BUFFER_BYTES)?;
        Ok(Self {
            socket,
            index,
            bytes: Vec::new(),
            frames: Vec::with_capacity(MAX_WAITING),
            stats: InjectionStats::default(),
        })
    }

    /// Sends on `index` from now on.
    pub fn follow(&mut self, index: Index) {
        self.index = index;
    }

    pub fn stats(&self) -> InjectionStats {
        self.stats
    }

    /// Queues a datagram, and sends the batch if that fills it.
    pub fn push(&mut self, transmit: &Transmit<'_, Link>, ecn: Ecn) {
        let start = self.bytes.len();
        match frame::build(transmit, ecn, &mut self.bytes) {
            Ok(protocol) => self.frames.push((protocol, start..self.bytes.len())),
            Err(Unsendable::TooLarge) => self.stats.too_large += 1,
            Err(Unsendable::MixedFamilies) => self.stats.other_error += 1,
        }
        if self.frames.len() == MAX_WAITING {
            self.flush();
        }
    }

    /// Sends what is queued, if that fills a system call.
    pub fn flush_if_full_batch(&mut self) {
        if self.frames.len() >= SEND_BATCH {
            self.flush();
        }
    }

    /// Sends what is queued. A frame that cannot go now is counted and dropped, as on any link.
    pub fn flush(&mut self) {
        let mut done = 0;
        while done < self.frames.len() {
            let waiting = &self.frames[done..];
            let frames = waiting
                .iter()
                .map(|(protocol, span)| (*protocol, &self.bytes[span.clone()]));
            let (counter, count) = match sys::send_frames(&self.socket, self.index, frames) {
                Ok(sent) => (&mut self.stats.sent, sent),
                Err(Errno::EAGAIN) => (&mut self.stats.queue_full, waiting.len()),
                Err(Errno::ENOBUFS) => (&mut self.stats.queue_full, 1),
                Err(Errno::ENETDOWN | Errno::ENXIO) => {
                    (&mut self.stats.interface_down, waiting.len())
                }
                Err(Errno::EMSGSIZE) => (&mut self.stats.too_large, 1),
                Err(_) => (&mut self.stats.other_error, 1),
            };
            *counter += count as u64;
            done += count;
        }
        self.frames.clear();
        self.bytes.clear();
    }
}
