//! A sender's packets, and a decoder whose output is checked against them.

use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};

use rand::{Rng, RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use sidekick_coding::{Decoder, Encoder, SymbolError, SymbolId};

/// Its methods take indices, which count from the position `base`.
pub struct Stream {
    pub base: u64,
    pub packets: Vec<Vec<u8>>,
    pub decoder: Decoder,
    pub key: u16,
    /// The packets that were received or recovered.
    pub known: BTreeSet<usize>,
    /// The recovered packets, in the order of recovery.
    pub recovered: Vec<usize>,
    encoder: Encoder,
}

impl Stream {
    pub fn new(seed: u64, count: usize, lengths: RangeInclusive<usize>) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let packet = |_| {
            let mut packet = vec![0; rng.random_range(lengths.clone())];
            rng.fill_bytes(&mut packet);
            packet
        };
        Self {
            base: 0,
            packets: (0..count).map(packet).collect(),
            decoder: Decoder::default(),
            key: seed as u16,
            known: BTreeSet::new(),
            recovered: Vec::new(),
            encoder: Encoder::default(),
        }
    }

    pub fn deliver(&mut self, indices: impl IntoIterator<Item = usize>) {
        for index in indices {
            self.decoder
                .add_packet(self.base + index as u64, &self.packets[index]);
            self.known.insert(index);
            self.poll();
        }
    }

    /// Makes a symbol with the next key.
    pub fn encode(&mut self, window: Range<usize>) -> (SymbolId, Vec<u8>) {
        self.key = self.key.wrapping_add(1);
        let id = SymbolId {
            first: self.base + window.start as u64,
            count: window.len() as u8,
            key: self.key,
        };
        let packets = self.packets[window].iter().map(|packet| [&packet[..], &[]]);
        (id, self.encoder.encode(id.key, packets).to_vec())
    }

    /// Makes a symbol and delivers it.
    pub fn repair(&mut self, window: Range<usize>) -> Result<(), SymbolError> {
        let (id, symbol) = self.encode(window);
        let result = self.decoder.add_symbol(id, &symbol);
        self.poll();
        result
    }

    pub fn missing(&self) -> Vec<usize> {
        (0..self.packets.len())
            .filter(|index| !self.known.contains(index))
            .collect()
    }

    pub fn has_equation_for(&self, index: usize) -> bool {
        self.decoder.has_equation_for(self.base + index as u64)
    }

    fn poll(&mut self) {
        while let Some((position, packet)) = self.decoder.poll_recovered() {
            let index = (position - self.base) as usize;
            assert_eq!(packet, self.packets[index], "packet {index} is wrong");
            assert!(self.known.insert(index), "packet {index} was known already");
            self.recovered.push(index);
        }
    }
}
