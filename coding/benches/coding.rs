//! Prints the time per source packet, beside that of `reed-solomon-simd` at the same redundancy.
//!
//! Both codes see the same packets and lose the same ones. They take turns, and the median turn
//! is reported, so that a busy machine slows both alike.

use std::error::Error;
use std::hint::black_box;
use std::time::Instant;

use rand::{Rng, RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use sidekick_coding::{Decoder, Encoder, SymbolId};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const PACKET_SIZE: usize = 1350;

/// The packets in one turn, a multiple of every window.
const PACKETS: usize = 2048;

/// The packets come from a ring of this many, which stays in the processor's cache as packets that
/// have just arrived do. It is a multiple of every window.
const DISTINCT: usize = 128;

const TURNS: usize = 101;

/// A window or block, and the repair symbols for that many packets. The last two are the nearest
/// that a block comes to 1 in 5 and 1 in 10.
const SETTINGS: [(usize, usize); 4] = [(32, 4), (64, 4), (64, 13), (128, 13)];

fn main() -> Result<()> {
    println!(
        "Nanoseconds per source packet of {PACKET_SIZE} bytes, on {}.\n",
        processor()
    );
    println!(
        "| Work | Window or block + symbols | Loss | `reed-solomon-simd` | Ours | Ratio (target ≥ 1) |"
    );
    println!("|---|---|---|---|---|---|");
    let workloads = SETTINGS.map(|(window, symbols)| Workload::new(window, symbols));
    for workload in &workloads {
        workload.print("Encode", "", workload.time_encoding()?);
    }
    for workload in &workloads {
        let loss = format!("{:.1}%", 100.0 * workload.loss);
        workload.print("Decode", &loss, workload.time_decoding()?);
    }
    Ok(())
}

struct Workload {
    window: usize,
    symbols: usize,
    loss: f64,
    ring: Vec<u8>,
    lost: Vec<bool>,
}

impl Workload {
    /// Loses source packets at random at half the redundancy, but no more in a block than
    /// Reed-Solomon can recover.
    fn new(window: usize, symbols: usize) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(1);
        let mut ring = vec![0; DISTINCT * PACKET_SIZE];
        rng.fill_bytes(&mut ring);
        let mut lost = Vec::new();
        while lost.len() < PACKETS {
            let block: Vec<_> = (0..window)
                .map(|_| rng.random_ratio(symbols as u32, 2 * window as u32))
                .collect();
            if count(&block) <= symbols {
                lost.extend(block);
            }
        }
        let loss = count(&lost) as f64 / PACKETS as f64;
        Self {
            window,
            symbols,
            loss,
            ring,
            lost,
        }
    }

    fn packet(&self, position: usize) -> &[u8] {
        &self.ring[position % DISTINCT * PACKET_SIZE..][..PACKET_SIZE]
    }

    /// The symbol that follows the packet at `position`, if one does. They are evenly spaced.
    fn symbol_after(&self, position: usize) -> Option<SymbolId> {
        let end = position + 1;
        let first = end.saturating_sub(self.window);
        ((end * self.symbols) & (self.window - 1) < self.symbols).then_some(SymbolId {
            first: first as u64,
            count: (end - first) as u8,
            key: (end * self.symbols / self.window) as u16,
        })
    }

    fn encode<'e>(&self, encoder: &'e mut Encoder, id: SymbolId) -> &'e [u8] {
        let window = (id.first as usize..).take(id.count.into());
        encoder.encode(
            id.key,
            window.map(|position| [self.packet(position), black_box(&[])]),
        )
    }

    fn encode_block(
        &self,
        encoder: &mut ReedSolomonEncoder,
        first: usize,
        mut emit: impl FnMut(&[u8]),
    ) -> Result<()> {
        for position in first..first + self.window {
            encoder.add_original_shard(self.packet(position))?;
        }
        encoder.encode()?.recovery_iter().for_each(&mut emit);
        Ok(())
    }

    fn time_encoding(&self) -> Result<[f64; 2]> {
        let mut theirs = ReedSolomonEncoder::new(self.window, self.symbols, PACKET_SIZE)?;
        let mut ours = Encoder::default();
        // These positions are past the start of the stream, so every window is full.
        let ids: Vec<_> = (PACKETS..2 * PACKETS)
            .filter_map(|position| self.symbol_after(position))
            .collect();
        medians(|_| {
            let theirs = time(|| {
                (0..PACKETS).step_by(self.window).try_for_each(|first| {
                    self.encode_block(&mut theirs, first, |symbol| _ = black_box(symbol))
                })
            })?;
            let ours = time(|| {
                for &id in &ids {
                    black_box(self.encode(&mut ours, id));
                }
                Ok(())
            })?;
            Ok([theirs, ours])
        })
    }

    fn time_decoding(&self) -> Result<[f64; 2]> {
        let mut block_symbols = Vec::new();
        let mut encoder = ReedSolomonEncoder::new(self.window, self.symbols, PACKET_SIZE)?;
        for first in (0..PACKETS).step_by(self.window) {
            self.encode_block(&mut encoder, first, |symbol| {
                block_symbols.push(symbol.to_vec())
            })?;
        }
        let mut theirs = ReedSolomonDecoder::new(self.window, self.symbols, PACKET_SIZE)?;
        let (mut encoder, mut ours) = (Encoder::default(), Decoder::default());
        let mut recovered = 0;
        let times = medians(|turn| {
            let symbols: Vec<_> = (turn * PACKETS..(turn + 1) * PACKETS)
                .map(|position| self.symbol_after(position))
                .map(|id| id.map(|id| (id, self.encode(&mut encoder, id).to_vec())))
                .collect();
            let theirs = time(|| self.decode_blocks(&mut theirs, &block_symbols))?;
            let ours = time(|| {
                recovered += self.decode_stream(&mut ours, turn * PACKETS, &symbols)?;
                Ok(())
            })?;
            Ok([theirs, ours])
        })?;
        // A run of losses can outlast a sliding window, but the comparison needs nearly all back.
        let share = recovered as f64 / (TURNS * count(&self.lost)) as f64;
        assert!(
            share > 0.95,
            "only {share} of the lost packets were recovered"
        );
        Ok(times)
    }

    /// Skips the blocks that lack nothing, and adds no more symbols than a block needs.
    fn decode_blocks(&self, decoder: &mut ReedSolomonDecoder, symbols: &[Vec<u8>]) -> Result<()> {
        let blocks = self
            .lost
            .chunks(self.window)
            .zip(symbols.chunks(self.symbols));
        for (block, (lost, symbols)) in blocks.enumerate().filter(|(_, (lost, _))| count(lost) > 0)
        {
            for index in (0..self.window).filter(|&index| !lost[index]) {
                decoder.add_original_shard(index, self.packet(block * self.window + index))?;
            }
            for (index, symbol) in symbols.iter().enumerate().take(count(lost)) {
                decoder.add_recovery_shard(index, symbol)?;
            }
            for packet in decoder.decode()?.restored_original_iter() {
                black_box(packet);
            }
        }
        Ok(())
    }

    /// Returns the number of packets recovered.
    fn decode_stream(
        &self,
        decoder: &mut Decoder,
        first: usize,
        symbols: &[Option<(SymbolId, Vec<u8>)>],
    ) -> Result<usize> {
        let mut recovered = 0;
        for (position, (symbol, lost)) in (first..).zip(symbols.iter().zip(&self.lost)) {
            if !lost {
                decoder.add_packet(position as u64, self.packet(position));
            }
            if let Some((id, symbol)) = symbol {
                decoder.add_symbol(*id, symbol)?;
                decoder.forget_before(id.first);
            }
            while black_box(decoder.poll_recovered()).is_some() {
                recovered += 1;
            }
        }
        Ok(recovered)
    }

    fn print(&self, work: &str, loss: &str, [theirs, ours]: [f64; 2]) {
        let Self {
            window, symbols, ..
        } = self;
        let ratio = theirs / ours;
        let verdict = if ratio < 1.0 { " **missed**" } else { "" };
        println!(
            "| {work} | {window} + {symbols} | {loss} | {theirs:.0} | {ours:.0} | {ratio:.2}{verdict} |"
        );
    }
}

fn count(lost: &[bool]) -> usize {
    lost.iter().filter(|&&lost| lost).count()
}

/// The nanoseconds per packet of one turn.
fn time(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(start.elapsed().as_nanos() as f64 / PACKETS as f64)
}

fn medians(turn: impl FnMut(usize) -> Result<[f64; 2]>) -> Result<[f64; 2]> {
    let mut turns = (0..TURNS).map(turn).collect::<Result<Vec<_>>>()?;
    Ok([0, 1].map(|code| {
        turns.sort_by(|a, b| a[code].total_cmp(&b[code]));
        turns[TURNS / 2][code]
    }))
}

fn processor() -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let line = info.lines().find(|line| line.starts_with("model name"));
    let name = line.and_then(|line| line.split_once(':'));
    name.map_or(std::env::consts::ARCH, |(_, name)| name.trim())
        .to_owned()
}
