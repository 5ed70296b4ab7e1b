//! Reassembles fragmented datagrams in bounded memory, so that none looks lost.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use etherparse::IpNumber;
use etherparse::defrag::IpDefragBuf;

use super::ip::{Fragment, Packet};
use super::types::Malformed;
use crate::Ecn;

/// Fragments travel back to back, so few datagrams are incomplete at once. Each is under 64 kB.
pub const MAX_PENDING: usize = 32;
/// Longer than any reordering, and short enough that an IPv4 identifier is seldom used again.
pub const LIFETIME: Duration = Duration::from_secs(1);
/// Bounds the work per fragment. The largest datagram makes 54 fragments at IPv6's smallest MTU.
const MAX_PIECES: usize = 64;

#[derive(Default)]
pub struct Reassembler {
    /// Oldest first.
    pending: VecDeque<Pending>,
    /// The last datagram to be completed or given up, whose memory the next one takes over.
    retired: Option<IpDefragBuf>,
}

struct Pending {
    key: Key,
    started: Instant,
    buffer: IpDefragBuf,
    /// A mark on any fragment is a mark on the datagram (RFC 3168, section 5.3).
    has_ce: bool,
}

/// Source, destination, protocol and identifier.
type Key = (IpAddr, IpAddr, IpNumber, u32);

impl Reassembler {
    /// Returns the whole IP payload and its codepoint if this fragment completes it.
    pub fn add(
        &mut self,
        now: Instant,
        packet: &Packet<'_>,
        fragment: Fragment,
    ) -> Result<Option<(&[u8], Ecn)>, Malformed> {
        while self
            .pending
            .front()
            .is_some_and(|oldest| now - oldest.started > LIFETIME)
        {
            self.retire(0);
        }
        let key = (
            packet.source,
            packet.destination,
            packet.protocol,
            fragment.id,
        );
        let known = self.pending.iter().position(|pending| pending.key == key);
        let position = known.unwrap_or_else(|| self.start(now, key));

        let Pending { buffer, has_ce, .. } = &mut self.pending[position];
        *has_ce |= packet.ecn == Ecn::Ce;
        let ecn = if *has_ce { Ecn::Ce } else { packet.ecn };
        let added = buffer.add(fragment.offset, fragment.more, packet.payload);
        if added.is_err() || buffer.sections().len() > MAX_PIECES {
            self.retire(position);
            return Err(Malformed::Fragment);
        }
        if !buffer.is_complete() {
            return Ok(None);
        }
        self.retire(position);
        Ok(self
            .retired
            .as_ref()
            .map(|whole| (whole.data().as_slice(), ecn)))
    }

    fn start(&mut self, started: Instant, key: Key) -> usize {
        if self.pending.len() == MAX_PENDING {
            self.retire(0);
        }
        let (data, sections) = self
            .retired
            .take()
            .map(IpDefragBuf::take_bufs)
            .unwrap_or_default();
        let buffer = IpDefragBuf::new(key.2, data, sections);
        self.pending.push_back(Pending {
            key,
            started,
            buffer,
            has_ce: false,
        });
        self.pending.len() - 1
    }

    fn retire(&mut self, position: usize) {
        self.retired = self.pending.remove(position).map(|pending| pending.buffer);
    }
}
