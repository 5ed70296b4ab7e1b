//! Captures both directions of an interface, in order.
//!
//! TPACKET_V3 packs frames of any size, but holds a block back until a timer fires: after a
//! millisecond at best, and up to ten on kernels that count it in jiffies. V2 hands over each frame
//! at once, but its slots have one size, and frames range from 60 bytes to 64 kB. So there are three
//! V2 rings, the kernel filter sorts frames among them by length, and timestamps merge them again.

use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, BorrowedFd};

use etherparse::EtherType;
use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use super::fanout::Fanout;
use super::filter::{Selection, Unicast};
use super::interface::Index;
use super::ring::Ring;
use super::slot::{Captured, HEADROOM, Slot};
use super::{filter, kernel_describes_udp_offload, sys};
use crate::frame::Framing;

/// The most frames read between checks for overflow.
const MAX_BATCH: u32 = 64;

/// Slots for ordinary frames, for jumbo frames and short bursts, and for the largest IP packet.
/// The first is an odd number of cache lines, so that the headers of a batch do not evict each other.
const SLOT_SIZES: [usize; 3] = [27 * 64, 16 << 10, 65 << 10];

/// The rings of one worker: one for each size, and one for multicast where workers share the rest.
pub const MAX_RINGS: usize = SLOT_SIZES.len() + 1;

/// How many of them a worker opens.
pub fn rings_of_a_worker(shares_interface: bool) -> usize {
    SLOT_SIZES.len() + usize::from(shares_interface)
}

const ALL_PROTOCOLS: EtherType = EtherType(libc::ETH_P_ALL as u16);
/// Cellular modems in raw-IP mode; libc lacks the constant.
const ARPHRD_RAWIP: u16 = 519;

/// What the workers of one interface have in common.
pub type Fanouts = [Fanout; SLOT_SIZES.len()];

/// Borrows frames from a [`Capture`].
pub trait Reader {
    /// May be shown the frames that it is about to read.
    fn look_ahead<'a>(&self, frames: impl Iterator<Item = Captured<'a>>);

    fn read(&mut self, frame: &Captured<'_>);
}

pub struct Capture {
    sockets: Vec<RingSocket>,
    framing: Framing,
    offload_headers: bool,
    batch: u32,
}

/// The socket and ring for frames of one range of lengths.
struct RingSocket {
    socket: Socket,
    role: Role,
    lengths: RangeInclusive<u32>,
    ring_bytes: usize,
    slot_size: usize,
    /// Absent only while it is being replaced.
    ring: Option<Ring>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// The interface has one worker.
    Alone,
    /// Its worker's share of the unicast. The kernel cannot move such a socket to a new interface,
    /// or give it a new ring without changing its share.
    FannedOut,
    /// Every worker needs all the multicast, since receivers of a stream are spread among them.
    Multicast,
}

impl Capture {
    /// It captures nothing before [`select`](Self::select).
    pub fn open(
        index: Index,
        ring_bytes: usize,
        fanouts: Option<&mut Fanouts>,
    ) -> io::Result<Self> {
        let probe = Socket::new(Domain::PACKET, Type::RAW, None)?;
        sys::bind(&probe, index, EtherType(0))?;
        let framing = framing_of(&probe)?;
        let offload_headers = kernel_describes_udp_offload();

        let [small, medium, _] = SLOT_SIZES.map(|size| (size - HEADROOM) as u32);
        let open = |size, lengths, role| {
            RingSocket::open(index, ring_bytes, size, lengths, role, offload_headers)
        };
        let role = fanouts.as_ref().map_or(Role::Alone, |_| Role::FannedOut);
        let mut sockets = vec![
            open(SLOT_SIZES[0], 0..=small, role)?,
            open(SLOT_SIZES[1], small + 1..=medium, role)?,
            open(SLOT_SIZES[2], medium + 1..=u32::MAX, role)?,
        ];
        if let Some(fanouts) = fanouts {
            for (fanout, each) in fanouts.iter_mut().zip(&sockets) {
                fanout.join(&each.socket, framing)?;
            }
            sockets.push(open(SLOT_SIZES[1], 0..=medium, Role::Multicast)?);
        }
        Ok(Self {
            sockets,
            framing,
            offload_headers,
            // A ring that overflows during one batch must still be above its watermark afterwards.
            batch: MAX_BATCH.min((ring_bytes / SLOT_SIZES[2] * 5 / 8 - 1) as u32),
        })
    }

    /// The most frames that [`read_batch`](Self::read_batch) reads.
    pub fn batch(&self) -> u32 {
        self.batch
    }

    /// Replaces the kernel filter. This needs no privilege.
    pub fn select(&self, selection: Selection<'_>) -> io::Result<()> {
        for each in &self.sockets {
            let mut selection = selection;
            match each.role {
                Role::Alone => {}
                Role::FannedOut => selection.multicast = false,
                Role::Multicast => selection.unicast = Unicast::None,
            }
            let attach =
                |selection| filter::select(&each.socket, self.framing, &each.lengths, selection);
            // A long list can exceed `net.core.optmem_max`; passing too much is only slower.
            attach(selection).or_else(|error| match selection.unicast {
                Unicast::Flows(_) => attach(Selection {
                    unicast: Unicast::All,
                    ..selection
                }),
                _ => Err(error),
            })?;
        }
        Ok(())
    }

    pub fn framing(&self) -> Framing {
        self.framing
    }

    /// Each is readable while its ring holds a frame.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sockets.iter().map(|each| each.socket.as_fd())
    }

    /// Captures on `index` from now on. This needs no privilege.
    pub fn follow(&self, index: Index) -> io::Result<()> {
        for RingSocket { socket, role, .. } in &self.sockets {
            if sys::attachment(socket)?.0 == index {
                continue;
            }
            if *role == Role::FannedOut {
                return Err(needs_restart("it was deleted and made again"));
            }
            match sys::bind(socket, index, ALL_PROTOCOLS) {
                // The interface has gone again. This is called anew when it returns.
                Err(Errno::ENODEV) => return Ok(()),
                bound => bound?,
            }
            if framing_of(socket).is_ok_and(|framing| framing != self.framing) {
                return Err(io::Error::other(
                    "it is now another kind of link; restart the proxy",
                ));
            }
        }
        Ok(())
    }

    /// Acknowledges that the interface went down. The kernel resumes capture when it is up again.
    pub fn clear_errors(&self) -> io::Result<()> {
        self.sockets
            .iter()
            .try_for_each(|each| each.socket.take_error().map(drop))
    }

    /// Gives `reader` up to a batch of frames, oldest first, and returns how many. If it is fewer, none
    /// that came before the call is left.
    pub fn read_batch(&mut self, reader: &mut impl Reader) -> u32 {
        if let Some(count) = self.read_run(reader) {
            return count;
        }
        for count in 0..self.batch {
            // Look twice: an earlier frame may reach one ring while we are looking at the next.
            let Some((each, slot)) = self.oldest().and_then(|_| self.oldest()) else {
                return count;
            };
            reader.read(&slot.read(self.offload_headers));
            self.sockets[each].ring.as_mut().map(Ring::release);
        }
        self.batch
    }

    /// Whether a ring may have overflowed since the start of the last batch. No system call.
    pub fn is_above_watermark(&self) -> bool {
        self.sockets
            .iter()
            .flat_map(|each| &each.ring)
            .any(Ring::is_above_watermark)
    }

    /// Asks the kernel whether it dropped frames, and returns how many we have missed.
    ///
    /// The kernel does not say where among the waiting frames the drops fell, so those are discarded too.
    /// That puts the whole gap before the next frame read.
    pub fn recover_from_drops(&mut self) -> io::Result<u64> {
        let mut missed = 0;
        for each in &mut self.sockets {
            missed += each.take_drops()?;
        }
        if missed > 0 {
            for each in &mut self.sockets {
                missed += each.ring.as_mut().map_or(0, Ring::discard);
                missed += u64::from(sys::take_statistics(&each.socket)?.tp_drops);
            }
        }
        Ok(missed)
    }

    /// Reads the ordinary frames that are waiting, without merging, if no other ring holds any.
    fn read_run(&mut self, reader: &mut impl Reader) -> Option<u32> {
        let [
            RingSocket {
                ring: Some(ring), ..
            },
            others @ ..,
        ] = &mut self.sockets[..]
        else {
            return None;
        };
        let count = ring.unread(self.batch).inspect(Slot::touch).count() as u32;
        // Looking at the others last, we see any frame that came before those counted.
        if others.iter().any(|each| each.peek().is_some()) {
            return None;
        }
        let frames = || {
            ring.unread(count)
                .map(|slot| slot.read(self.offload_headers))
        };
        reader.look_ahead(frames());
        frames().for_each(|frame| reader.read(&frame));
        (0..count).for_each(|_| _ = ring.release());
        Some(count)
    }

    fn oldest(&self) -> Option<(usize, Slot<'_>)> {
        let heads = self.sockets.iter().enumerate();
        heads
            .filter_map(|(number, each)| Some((number, each.peek()?)))
            .min_by_key(|(_, slot)| slot.time())
    }
}

impl RingSocket {
    fn open(
        index: Index,
        ring_bytes: usize,
        slot_size: usize,
        lengths: RangeInclusive<u32>,
        role: Role,
        offload_headers: bool,
    ) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        filter::refuse_all(&socket)?;
        let version = libc::tpacket_versions::TPACKET_V2 as libc::c_int;
        sys::set_option(&socket, libc::PACKET_VERSION, &version)?;
        sys::set_option(
            &socket,
            libc::PACKET_VNET_HDR,
            &libc::c_int::from(offload_headers),
        )?;
        let ring = Some(Ring::map(&socket, ring_bytes, slot_size)?);
        sys::bind(&socket, index, ALL_PROTOCOLS)?;
        Ok(Self {
            socket,
            role,
            lengths,
            ring_bytes,
            slot_size,
            ring,
        })
    }

    fn peek(&self) -> Option<Slot<'_>> {
        self.ring.as_ref()?.peek()
    }

    fn take_drops(&mut self) -> io::Result<u64> {
        let stats = sys::take_statistics(&self.socket)?;
        // On a frame that it cannot describe, such as UDP fragmentation offload from a virtual
        // machine, the kernel can leave a slot claimed for ever. An empty ring then drops all.
        if stats.tp_drops > 0 && stats.tp_drops == stats.tp_packets && self.peek().is_none() {
            if self.role == Role::FannedOut {
                return Err(needs_restart("an offloaded frame has stalled a ring"));
            }
            self.ring = None;
            self.ring = Some(Ring::map(&self.socket, self.ring_bytes, self.slot_size)?);
        }
        Ok(stats.tp_drops.into())
    }
}

fn needs_restart(cause: &str) -> io::Error {
    io::Error::other(format!(
        "{cause}; restart the proxy, or run it with one worker, which recovers by itself"
    ))
}

fn framing_of(socket: &Socket) -> io::Result<Framing> {
    match sys::attachment(socket)?.1 {
        libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK => Ok(Framing::Ethernet),
        libc::ARPHRD_NONE
        | libc::ARPHRD_PPP
        | libc::ARPHRD_SIT
        | libc::ARPHRD_TUNNEL
        | libc::ARPHRD_TUNNEL6
        | ARPHRD_RAWIP => Ok(Framing::Bare),
        other => Err(io::Error::other(format!(
            "link type {other} is not supported; choose an Ethernet, Wi-Fi or plain IP interface"
        ))),
    }
}
