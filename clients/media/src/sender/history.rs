//! The frames that may still be asked for.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::wire::{FRAME_HEADER, Frame, MAX_DEADLINE, MAX_FRAMES_LEN, Message, WINDOW};

#[derive(Debug, Default)]
pub(super) struct History {
    frames: VecDeque<Frame>,
    first: u64,
}

impl History {
    pub fn numbers(&self) -> Range<u64> {
        self.first..self.first + self.frames.len() as u64
    }

    pub fn push(&mut self, frame: Frame) {
        let recent = self.first_since(frame.time.saturating_sub(MAX_DEADLINE));
        let first = recent.max((self.numbers().end + 1).saturating_sub(WINDOW));
        self.frames.drain(..(first - self.first) as usize);
        self.first = first;
        self.frames.push_back(frame);
    }

    /// The first frame taken at or after `time`.
    pub fn first_since(&self, time: Duration) -> u64 {
        self.first + self.frames.partition_point(|frame| frame.time < time) as u64
    }

    /// A frame after as many as fit of the `repeats` before it, unless it is gone.
    pub fn message(&self, number: u64, repeats: u8, resent: bool) -> Option<Message> {
        let index = usize::try_from(number.checked_sub(self.first)?).ok();
        let index = index.filter(|&index| index < self.frames.len())?;
        let mut size = 0;
        let fits = |frame: &&Frame| {
            size += FRAME_HEADER + frame.bytes.len();
            size <= MAX_FRAMES_LEN
        };
        let newest_first = self.frames.range(..=index).rev();
        let wanted = newest_first.take(1 + usize::from(repeats));
        let mut frames: Vec<_> = wanted.take_while(fits).cloned().collect();
        frames.reverse();
        Some(Message::Frames {
            first: number + 1 - frames.len() as u64,
            resent,
            frames,
        })
    }
}
