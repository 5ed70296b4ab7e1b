//! Reads a fuzzer's input as a script.
//!
//! Steps are separated by `~~`, so that one can grow or shrink without shifting the others. The first
//! step has the settings. The first byte of any other chooses its kind, and missing bytes read as zero.

use std::time::Duration;

const SEPARATOR: &[u8] = b"~~";
const MAX_STEPS: usize = 200;

/// What is left of one step.
#[derive(Clone, Copy)]
pub struct Step<'a>(&'a [u8]);

/// A change to a message that a real peer wrote.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    how: u8,
    offset: usize,
    bytes: &'a [u8],
}

/// The settings, and the steps after them.
pub fn script(input: &[u8]) -> (Step<'_>, impl Iterator<Item = Step<'_>>) {
    let mut rest = Some(input);
    let mut steps = std::iter::from_fn(move || {
        let all = rest?;
        let end = all.windows(SEPARATOR.len()).position(|it| it == SEPARATOR);
        rest = end.map(|end| &all[end + SEPARATOR.len()..]);
        Some(Step(&all[..end.unwrap_or(all.len())]))
    });
    (steps.next().unwrap_or(Step(&[])), steps.take(MAX_STEPS))
}

impl<'a> Step<'a> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        std::array::from_fn(|_| self.byte())
    }

    pub fn u16(&mut self) -> u16 {
        u16::from_be_bytes(self.array())
    }

    pub fn u32(&mut self) -> u32 {
        u32::from_be_bytes(self.array())
    }

    /// The bits of one byte, from the lowest.
    pub fn flags<const N: usize>(&mut self) -> [bool; N] {
        let byte = self.byte();
        std::array::from_fn(|bit| byte >> bit & 1 == 1)
    }

    pub fn choose<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()]
    }

    /// From a microsecond to 16 seconds. It doubles in ten units.
    pub fn time(&mut self) -> Duration {
        Duration::from_secs_f64((f64::from(self.byte().min(240)) / 10.0).exp2() / 1e6)
    }

    pub fn rest(self) -> &'a [u8] {
        self.0
    }

    pub fn edit(mut self) -> Edit<'a> {
        Edit {
            how: self.byte(),
            offset: self.byte().into(),
            bytes: self.rest(),
        }
    }
}

impl Edit<'_> {
    pub fn apply(self, message: &mut Vec<u8>) {
        let offset = self.offset.min(message.len());
        let pairs = message[offset..].iter_mut().zip(self.bytes);
        match self.how % 4 {
            0 => pairs.for_each(|(old, new)| *old = *new),
            1 => pairs.for_each(|(old, new)| *old = old.wrapping_add(*new)),
            2 => drop(message.splice(offset.., self.bytes.iter().copied())),
            _ => drop(message.splice(offset..offset, self.bytes.iter().copied())),
        }
    }
}
