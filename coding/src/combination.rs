//! Adds up the source symbols of a window, each times its coefficient.

use std::array::from_fn;

use crate::coefficients::{CLASSES, Coefficients, RUN, reduce};
use crate::field::multiply;
use crate::kernel::Kernel;
use crate::symbol::{LENGTH_SIZE, MAX_PACKET_SIZE};

/// The most packets in one pass over the sum. With this many, reading them takes most of the time.
const GROUP: usize = 4;

/// Packets are held back within blocks of this many indices.
const BLOCK: usize = GROUP * RUN;

/// Takes the place of an absent packet, which costs less than a branch that depends on the key.
static ZEROS: Aligned = Aligned([0; MAX_PACKET_SIZE]);

#[repr(align(64))]
struct Aligned([u8; MAX_PACKET_SIZE]);

/// Packets by run, then by offset in the run. The last offset never has one.
type Block<'a> = [[&'a [u8]; CLASSES]; GROUP];

static EMPTY: Block = [[&ZEROS.0; CLASSES]; GROUP];

/// Adds source symbols to a sum. It holds back packets of one length, as most of a flow's are, so
/// that those of one class can share a pass. No packet costs more than one pass.
pub struct Combination<'a> {
    symbol: &'a mut [u8],
    coefficients: &'a Coefficients,
    held: Block<'a>,
    /// A bit for each index of the block whose packet is held.
    present: u64,
    /// The number of the block in the window.
    block: usize,
    /// The length of every packet held.
    length: usize,
    /// The index and the length of the last packet that was too short to be held.
    last_short: Option<(u8, usize)>,
}

impl<'a> Combination<'a> {
    /// `symbol` must be as long as the longest source symbol that will be added to it.
    #[inline]
    pub fn new(symbol: &'a mut [u8], coefficients: &'a Coefficients) -> Self {
        Self {
            symbol,
            coefficients,
            held: EMPTY,
            present: 0,
            block: 0,
            length: 0,
            last_short: None,
        }
    }

    /// Adds the packet at `index` in the window. Indices must come in rising order.
    #[inline]
    pub fn add(&mut self, index: u8, packet: &'a [u8]) {
        let (block, place) = (usize::from(index) / BLOCK, usize::from(index) % BLOCK);
        if packet.len() != self.length || block != self.block {
            if self.is_stray(index, packet.len()) {
                return self.extend(index, 0, packet);
            }
            if self.present != 0 {
                self.finish();
                self.held = EMPTY;
            }
            (self.block, self.length) = (block, packet.len());
        }
        self.held[place / RUN][place % RUN] = packet;
        self.present |= 1 << place;
    }

    /// Extends the packet at `index`, which was added with `length` bytes, by `tail`.
    #[inline(never)]
    pub fn extend(&mut self, index: u8, length: usize, tail: &[u8]) {
        let factor = self.coefficients.at(index);
        add_length(self.symbol, factor, length ^ (length + tail.len()));
        let sum = &mut self.symbol[LENGTH_SIZE + length..];
        Kernel::best().add_product(sum, factor, tail);
    }

    /// Adds the packets that are held back. The sum is incomplete without this.
    pub fn finish(&mut self) {
        let Some(last) = self.present.checked_ilog2() else {
            return;
        };
        match last as usize / RUN {
            0 => self.add_runs::<1>(),
            1 => self.add_runs::<2>(),
            2 => self.add_runs::<3>(),
            _ => self.add_runs::<GROUP>(),
        }
    }

    /// Whether a packet is a short one among longer ones. A second like it straight after suggests
    /// that the flow's packets have become shorter.
    fn is_stray(&mut self, index: u8, length: usize) -> bool {
        length < self.length
            && self.last_short.replace((index, length)) != Some((index.wrapping_sub(1), length))
    }

    /// Adds the first `N` runs of the block, in one pass for each class that has a packet.
    ///
    /// No branch here depends on the key, since one that is mispredicted costs as much as a pass.
    fn add_runs<const N: usize>(&mut self) {
        let present = std::mem::take(&mut self.present);
        let runs: [usize; N] = from_fn(|run| self.block * GROUP + run);
        // These have a bit for each class: whether it has any packets, and an odd number of them.
        let (mut any, mut odd) = (0, 0);
        for (n, &run) in runs.iter().enumerate() {
            let classes = self
                .coefficients
                .classes_of((present >> (n * RUN)) as u16, run);
            (any, odd) = (any | classes, odd ^ classes);
        }
        let (held, coefficients) = (&self.held, self.coefficients);
        let factor_if =
            move |classes: u32, class| coefficients.of_class(class) * (classes >> class & 1) as u8;
        let (field, sum) = self.symbol.split_at_mut(LENGTH_SIZE);
        let factor = (0..CLASSES).fold(0, |sum, class| sum ^ factor_if(odd, class));
        add_length(field, factor, self.length);
        let firsts = runs.map(|run| coefficients.offset_of_first_class(run));
        Kernel::best().add_products(
            &mut sum[..self.length],
            CLASSES,
            #[inline(always)]
            move |class| {
                let mut group = [&[][..]; N];
                for n in 0..N {
                    group[n] = held[n][reduce(firsts[n] + class)];
                }
                (factor_if(any, class), group)
            },
        );
    }
}

/// Adds `factor` times `length` to the length field at the start of `symbol`.
#[inline]
fn add_length(symbol: &mut [u8], factor: u8, length: usize) {
    for (sum, byte) in symbol.iter_mut().zip((length as u16).to_be_bytes()) {
        *sum ^= multiply(factor, byte);
    }
}
