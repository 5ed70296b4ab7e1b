//! The erasure decoder. Until it is told a lie, all that it recovers must be what was sent.

use sidekick_coding::{Decoder, Encoder, SymbolId};

use crate::input::Step;

pub fn run<'a>(steps: impl Iterator<Item = Step<'a>>) -> usize {
    let (mut encoder, mut decoder) = (Encoder::default(), Decoder::default());
    let (mut base, mut has_lied, mut recovered) = (0_u64, false, 0);
    for mut step in steps {
        let (kind, first) = (step.byte() % 8, base.saturating_add(step.byte().into()));
        match kind {
            0 | 1 => {
                let (count, losses) = (step.byte(), step.u32());
                for (index, position) in window(first, count).enumerate() {
                    if losses >> (index % 32) & 1 == 0 {
                        decoder.add_packet(position, packet(position));
                    }
                }
            }
            2..=4 => {
                let (count, key) = (step.byte(), step.u16());
                let packets = window(first, count).map(|position| [packet(position), &[]]);
                let mut symbol = encoder.encode(key, packets).to_vec();
                if kind == 4 {
                    step.edit().apply(&mut symbol);
                    has_lied = true;
                }
                let _ = decoder.add_symbol(SymbolId { first, count, key }, &symbol);
            }
            5 => {
                decoder.add_packet(first, step.rest());
                has_lied = true;
            }
            6 => decoder.forget_before(first),
            _ => base = u64::from_le_bytes(step.array()),
        }
        while let Some((position, bytes)) = decoder.poll_recovered() {
            assert!(has_lied || bytes == packet(position));
            recovered += 1;
        }
    }
    recovered
}

fn window(first: u64, count: u8) -> impl Iterator<Item = u64> {
    (0..count).map_while(move |index| first.checked_add(index.into()))
}

/// Packets differ in length and content, and some are empty.
fn packet(position: u64) -> &'static [u8] {
    const TEXT: &[u8] = include_bytes!("../../../../LICENSE");
    &TEXT[(position % 251) as usize..][..(position % 19 * 11) as usize]
}
