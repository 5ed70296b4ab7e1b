//! Adds up the source symbols of a window, each times its coefficient.

use std::array::from_fn;
use std::hint::select_unpredictable;

use crate::coefficients::{CLASSES, Coefficients, RUN};
use crate::field::multiply;
use crate::kernel::Kernel;
use crate::symbol::{LENGTH_SIZE, MAX_PACKET_SIZE};

/// The most packets in one pass over the sum. With this many, reading them takes most of the time.
const GROUP: usize = 4;

/// Takes the place of an absent packet, which costs less than a branch that depends on the key.
static ZEROS: [u8; MAX_PACKET_SIZE] = [0; MAX_PACKET_SIZE];

/// Adds source symbols to a sum. It holds packets back, so that those of one class can share a
/// multiplication.
pub struct Combination<'a> {
    symbol: &'a mut [u8],
    coefficients: &'a Coefficients,
    /// By run from `first_run`, then by offset in the run. The last offset is always empty.
    held: [[&'a [u8]; CLASSES]; GROUP],
    first_run: usize,
    /// The number of runs in `held`, up to the last that has a packet.
    runs: usize,
}

impl<'a> Combination<'a> {
    /// `symbol` must be as long as the longest source symbol that will be added to it.
    #[inline]
    pub fn new(symbol: &'a mut [u8], coefficients: &'a Coefficients) -> Self {
        Self {
            symbol,
            coefficients,
            held: [[&[]; CLASSES]; GROUP],
            first_run: 0,
            runs: 0,
        }
    }

    /// Adds the packet at `index` in the window. Indices must come in rising order.
    #[inline]
    pub fn add(&mut self, index: u8, packet: &'a [u8]) {
        let (run, offset) = (usize::from(index) / RUN, usize::from(index) % RUN);
        if run >= self.first_run + GROUP {
            self.flush();
            self.held = [[&[]; CLASSES]; GROUP];
            self.first_run = run;
        }
        self.held[run - self.first_run][offset] = packet;
        self.runs = run - self.first_run + 1;
    }

    /// Extends the packet at `index`, which was added with `length` bytes, by `tail`.
    #[cold]
    pub fn extend(&mut self, index: u8, length: usize, tail: &[u8]) {
        let factor = self.coefficients.at(index);
        add_length(self.symbol, factor, length ^ (length + tail.len()));
        Kernel::best().add_product(&mut self.symbol[LENGTH_SIZE + length..], factor, [tail]);
    }

    /// Adds the packets that were held back. The sum is incomplete without this.
    #[inline]
    pub fn finish(mut self) {
        self.flush();
    }

    fn flush(&mut self) {
        match self.runs {
            0 => {}
            1 => self.add_runs::<1>(),
            2 => self.add_runs::<2>(),
            3 => self.add_runs::<3>(),
            _ => self.add_runs::<GROUP>(),
        }
    }

    /// Adds `N` runs, in one pass for each class whose packets are equally long.
    fn add_runs<const N: usize>(&mut self) {
        let kernel = Kernel::best();
        let (field, sum) = self.symbol.split_at_mut(LENGTH_SIZE);
        for class in 0..CLASSES {
            let factor = self.coefficients.of_class(class);
            let mut group: [&[u8]; N] = from_fn(|run| {
                self.held[run][self.coefficients.offset_of(class, self.first_run + run)]
            });
            let lengths = group.map(<[u8]>::len);
            add_length(
                field,
                factor,
                lengths.iter().fold(0, |sum, length| sum ^ length),
            );
            let longest = lengths.into_iter().fold(0, usize::max);
            for packet in &mut group {
                // One comparison finds a length that is neither zero nor the longest.
                if packet.len().wrapping_sub(1) < longest.saturating_sub(1) {
                    kernel.add_product(sum, factor, [packet]);
                }
                *packet = select_unpredictable(packet.len() == longest, packet, &ZEROS[..longest]);
            }
            kernel.add_product(sum, factor, group);
        }
    }
}

/// Adds `factor` times `length` to the length field at the start of `symbol`.
#[inline]
fn add_length(symbol: &mut [u8], factor: u8, length: usize) {
    for (sum, byte) in symbol.iter_mut().zip((length as u16).to_be_bytes()) {
        *sum ^= multiply(factor, byte);
    }
}
