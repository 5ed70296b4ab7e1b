//! A session's sketch between two eACKs, in as little memory as it takes.

use sidekick_quack::PackedRiblt;

use crate::EackKind;
use crate::sketch::Sketch;

#[derive(Debug)]
pub(super) enum PackedSketch {
    Riblt(PackedRiblt),
    /// They are already as small as they can be.
    PowerSums(Box<Sketch>),
}

impl PackedSketch {
    pub(super) fn new(kind: EackKind) -> Self {
        match Sketch::new(kind) {
            Sketch::Riblt(sketch) => Self::Riblt(PackedRiblt::new(&sketch)),
            sums => Self::PowerSums(Box::new(sums)),
        }
    }

    pub(super) fn insert_batch(&mut self, ids: &[u32]) {
        match self {
            Self::Riblt(packed) => packed.insert_batch(ids),
            Self::PowerSums(sums) => sums.insert_batch(ids),
        }
    }

    /// Runs `work` on the sketch and keeps the changes. An IBLT is unpacked into `unpacked`.
    pub(super) fn open<T>(
        &mut self,
        unpacked: &mut Sketch,
        work: impl FnOnce(&mut Sketch) -> T,
    ) -> T {
        let packed = match self {
            Self::Riblt(packed) => packed,
            Self::PowerSums(sums) => return work(sums),
        };
        packed.unpack_into(unpacked.as_riblt());
        let result = work(unpacked);
        packed.pack(unpacked.as_riblt());
        result
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match self {
            Self::Riblt(packed) => packed.heap_bytes(),
            Self::PowerSums(sums) => size_of::<Sketch>() + sums.capacity() * size_of::<u32>(),
        }
    }
}
