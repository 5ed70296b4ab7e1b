//! One memory-mapped TPACKET_V2 ring of equal slots.
//!
//! A slot's first word says who owns it. The kernel fills slots in order and sets TP_STATUS_USER;
//! from then until we clear the word, it leaves the slot alone.
#![allow(unsafe_code, reason = "the slots are memory shared with the kernel")]

use std::io;
use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use socket2::Socket;

use super::slot::Slot;
use super::sys;

/// With 1,500-byte frames, 50 ms of a full gigabit link, which outlasts a scheduling delay.
pub const MAX_RING_BYTES: usize = 8 << 20;
/// Holds 15 of the largest frames. The watermark needs eight slots.
pub const MIN_RING_BYTES: usize = 1 << 20;

pub struct Ring {
    memory: NonNull<u8>,
    length: usize,
    slot_size: usize,
    slots: usize,
    /// The slot that holds, or will hold, the oldest unread frame.
    head: usize,
}

// SAFETY: the mapping belongs to this value alone and is tied to no thread.
unsafe impl Send for Ring {}

impl Ring {
    /// Gives the socket a new ring. Any earlier one must have been dropped.
    pub fn map(socket: &Socket, length: usize, slot_size: usize) -> io::Result<Self> {
        let slots = length / slot_size;
        // A single block keeps the slots evenly spaced. No blocks frees the earlier ring.
        for blocks in [0, 1] {
            let request = libc::tpacket_req {
                tp_block_size: length as u32,
                tp_block_nr: blocks,
                tp_frame_size: slot_size as u32,
                tp_frame_nr: blocks * slots as u32,
            };
            sys::set_option(socket, libc::PACKET_RX_RING, &request)?;
        }
        let mapped = NonZeroUsize::new(length).expect("a ring is not empty");
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so the mapping replaces nothing.
        let memory = unsafe { mmap(None, mapped, access, MapFlags::MAP_SHARED, socket, 0) }?.cast();
        Ok(Self {
            memory,
            length,
            slot_size,
            slots,
            head: 0,
        })
    }

    /// The oldest unread frame.
    pub fn peek(&self) -> Option<Slot<'_>> {
        self.peek_at(0)
    }

    /// The unread frames, oldest first, up to `most`.
    pub fn unread(&self, most: u32) -> impl Iterator<Item = Slot<'_>> {
        (0..self.slots.min(most as usize)).map_while(|distance| self.peek_at(distance))
    }

    #[inline]
    fn peek_at(&self, distance: usize) -> Option<Slot<'_>> {
        let slot = self.slot_after_head(distance);
        self.is_filled(slot).then(|| {
            let start = self.start_of(slot);
            // SAFETY: the slot lies in the mapping, and is ours until `release`, which cannot run
            // during this borrow. The kernel checked that slots are aligned and fit a header.
            unsafe {
                Slot {
                    header: start.cast().as_ref(),
                    bytes: NonNull::slice_from_raw_parts(start, self.slot_size).as_ref(),
                }
            }
        })
    }

    /// Hands the oldest frame's slot back to the kernel. Returns false if there was no frame.
    pub fn release(&mut self) -> bool {
        let filled = self.is_filled(self.head);
        if filled {
            self.status(self.head)
                .store(libc::TP_STATUS_KERNEL, Ordering::Release);
            self.head = self.slot_after_head(1);
        }
        filled
    }

    /// Releases at most one lap of unread frames, and returns how many.
    pub fn discard(&mut self) -> u64 {
        (0..self.slots).take_while(|_| self.release()).count() as u64
    }

    /// Whether unread frames pass a watermark of between a quarter and three eighths of the slots.
    pub fn is_above_watermark(&self) -> bool {
        // Looking at one slot for several batches saves a cache miss in each.
        let eighth = self.slots / 8;
        self.is_filled(self.slot_after_head(3 * eighth - self.head % eighth))
    }

    fn slot_after_head(&self, distance: usize) -> usize {
        let slot = self.head + distance;
        slot.checked_sub(self.slots).unwrap_or(slot)
    }

    fn is_filled(&self, slot: usize) -> bool {
        self.status(slot).load(Ordering::Acquire) & libc::TP_STATUS_USER != 0
    }

    fn status(&self, slot: usize) -> &AtomicU32 {
        // SAFETY: a slot starts with an aligned status word, which both sides change atomically.
        unsafe { self.start_of(slot).cast().as_ref() }
    }

    fn start_of(&self, slot: usize) -> NonNull<u8> {
        assert!(
            slot < self.slots,
            "slot numbers wrap at the end of the ring"
        );
        // SAFETY: `slots * slot_size` is at most the length of the mapping.
        unsafe { self.memory.add(slot * self.slot_size) }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `map`, and nothing borrows from it any longer.
        let _ = unsafe { munmap(self.memory.cast(), self.length) };
    }
}
