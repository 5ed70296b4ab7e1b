//! One thread's queue of a TUN device. With offloads, a system call moves up to 64 KiB of a flow.

use std::io::{self, ErrorKind};

use nix::errno::Errno;
use tun_rs::{GROTable, SyncDevice, VIRTIO_NET_HDR_LEN};

/// The most that the kernel hands over, or takes, at once.
const MAX_OFFLOADED: usize = VIRTIO_NET_HDR_LEN + u16::MAX as usize;

/// The packets that such a piece is cut into: enough for segments of 256 bytes.
const MAX_SEGMENTS: usize = 256;
/// Above the largest MTU.
const SEGMENT_ROOM: usize = 2048;

/// Packets that are read before the connection gets its turn.
const MAX_READ_PER_STEP: usize = 128;

/// Packets that are gathered for one write, which joins those of a flow.
const WRITE_BATCH: usize = 64;

pub(in crate::tunnel) struct Queue {
    pub device: SyncDevice,
    /// Each has room for a header before its packet, and for the packets that may be joined to it.
    outgoing: Vec<Vec<u8>>,
    filled: usize,
    flows: GROTable,
}

/// The memory for reading, which is apart so that a packet's handler can write.
pub(in crate::tunnel) struct PacketBuffer {
    offloaded: Vec<u8>,
    segments: Vec<[u8; SEGMENT_ROOM]>,
    sizes: Vec<usize>,
    packets: Vec<u8>,
    ends: Vec<usize>,
}

impl Queue {
    pub(super) fn new(device: SyncDevice) -> io::Result<Self> {
        device.set_nonblocking(true)?;
        Ok(Self {
            device,
            outgoing: Vec::new(),
            filled: 0,
            flows: GROTable::default(),
        })
    }

    /// Fills `buffer`, and returns whether more may be waiting. It fails if the device is gone.
    pub fn read(&self, buffer: &mut PacketBuffer) -> io::Result<bool> {
        let PacketBuffer {
            offloaded,
            segments,
            sizes,
            packets,
            ends,
        } = buffer;
        packets.clear();
        ends.clear();
        for _ in 0..MAX_READ_PER_STEP {
            match self.device.recv_multiple(offloaded, segments, sizes, 0) {
                Ok(count) => {
                    for (segment, &size) in segments.iter().zip(&sizes[..count]) {
                        packets.extend_from_slice(&segment[..size]);
                        ends.push(packets.len());
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) if error.raw_os_error() == Some(Errno::EBADFD as i32) => {
                    return Err(io::Error::other("the TUN device has been removed"));
                }
                Err(error) => log::debug!("dropped a packet from the TUN device: {error}"),
            }
            if ends.len() >= MAX_READ_PER_STEP {
                break;
            }
        }
        Ok(true)
    }

    /// The packet leaves with the next [`flush`](Self::flush), if not before.
    pub fn write(&mut self, packet: &[u8]) {
        if self.filled == self.outgoing.len() {
            self.outgoing
                .push(Vec::with_capacity(MAX_OFFLOADED + VIRTIO_NET_HDR_LEN));
        }
        let buffer = &mut self.outgoing[self.filled];
        buffer.clear();
        buffer.resize(VIRTIO_NET_HDR_LEN, 0);
        buffer.extend_from_slice(packet);
        self.filled += 1;
        if self.filled == WRITE_BATCH {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        let batch = &mut self.outgoing[..std::mem::take(&mut self.filled)];
        if !batch.is_empty()
            && let Err(error) =
                self.device
                    .send_multiple(&mut self.flows, batch, VIRTIO_NET_HDR_LEN)
        {
            log::debug!("the TUN device refused a packet: {error}");
        }
    }
}

impl PacketBuffer {
    pub fn new() -> Self {
        Self {
            offloaded: vec![0; MAX_OFFLOADED],
            segments: vec![[0; SEGMENT_ROOM]; MAX_SEGMENTS],
            sizes: vec![0; MAX_SEGMENTS],
            packets: Vec::new(),
            ends: Vec::new(),
        }
    }

    /// The packets of the last read.
    pub fn packets(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        self.ends
            .iter()
            .map(move |&end| &self.packets[std::mem::replace(&mut start, end)..end])
    }
}
