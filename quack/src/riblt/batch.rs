//! Adds many identifiers to a table, with vectors where they help.

use super::header::Header;
use super::mapping::Entry;

/// Adds each identifier to `cells`, and returns `header` with them added too.
#[inline]
pub fn add(header: Header, cells: &mut [u64], identifiers: &[u32]) -> Header {
    #[cfg(target_arch = "x86_64")]
    if let Some(added) = super::avx512::add(cells, identifiers) {
        return header.plus(added);
    }
    add_in_turn(header, cells, identifiers)
}

#[inline]
fn add_in_turn(mut header: Header, cells: &mut [u64], identifiers: &[u32]) -> Header {
    for entry in identifiers.iter().copied().map(Entry::new) {
        header = header.plus(Header::of(entry));
        entry.add_to(cells, entry.value());
    }
    header
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_pcg::Pcg64Mcg;

    use super::super::mapping::{MAX_SYMBOLS, cells_for};
    use super::*;

    #[test]
    fn a_batch_adds_what_its_identifiers_add_in_turn() {
        let mut rng = Pcg64Mcg::seed_from_u64(1);
        for symbols in 1..=MAX_SYMBOLS {
            for len in (0..=34).chain([63, 64, 65, 1000]) {
                let mut identifiers: Vec<u32> = (0..len).map(|_| rng.random()).collect();
                // Copies meet in every cell, and zero is what pads a vector.
                identifiers[..len / 4].fill([0, 1, u32::MAX][len % 3]);
                let mut cells: Vec<u64> = (0..cells_for(symbols)).map(|_| rng.random()).collect();
                let mut expected = cells.clone();
                let before = Header::of(Entry::new(rng.random()));
                let header = add(before, &mut cells, &identifiers);
                assert_eq!(header, add_in_turn(before, &mut expected, &identifiers));
                assert_eq!(cells, expected, "{len} identifiers in {symbols} symbols");
            }
        }
    }
}
