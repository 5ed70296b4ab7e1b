//! Each sketch beside its textbook version, as `<group>/textbook` and `<group>/ours`.
//!
//! Inputs rotate through a seeded pool too large for the branch predictor to learn, and the two
//! versions must give the right answer before either is timed.

mod textbook_riblt;
mod textbook_sums;

use std::hint::black_box;
use std::time::Duration;

use criterion::{Bencher, Criterion};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use sidekick_quack::{Difference, PowerSums, Riblt};

/// Identifiers that an encoder cycles through.
const POOL: usize = 1 << 16;

/// Differences that a decoder cycles through.
const CASES: usize = 512;

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_millis(800))
        .sample_size(40)
        .nresamples(5000)
        .configure_from_args();
    let mut rng = Pcg64Mcg::seed_from_u64(1);
    let pool: Vec<u32> = (0..POOL).map(|_| rng.random()).collect();
    for (threshold, batch) in [(10, 16), (10, 64), (32, 16), (32, 64)] {
        encode(&mut criterion, &pool, threshold, batch);
    }
    insert(&mut criterion, &pool, 10);
    decode(&mut criterion, &pool, 10, 320);
    riblt_insert(&mut criterion, &pool, 160);
    riblt_encode(&mut criterion, &pool, 160, 64);
    for (missing, symbols) in [(10, 160), (10, 24), (3, 16), (1, 8)] {
        riblt_decode(&mut criterion, &pool, missing, symbols);
    }
    criterion.final_summary();
}

fn encode(criterion: &mut Criterion, pool: &[u32], threshold: usize, batch: usize) {
    let (mut textbook, mut ours) = (
        textbook_sums::Sums::new(threshold),
        PowerSums::new(threshold),
    );
    textbook.insert_batch(pool);
    ours.insert_batch(pool);
    let mut bytes = Vec::new();
    ours.write(threshold, &mut bytes);
    let sums = textbook
        .sums
        .iter()
        .flat_map(|&sum| (sum as u32).to_be_bytes());
    assert!(bytes.ends_with(&sums.collect::<Vec<u8>>()));

    let batches: Vec<&[u32]> = pool.chunks(batch).collect();
    compare(
        criterion,
        &format!("encode_t{threshold}_batch{batch}"),
        &batches,
        |batch| black_box(&mut textbook).insert_batch(batch),
        |batch| black_box(&mut ours).insert_batch(batch),
    );
}

/// One identifier at a time, as a thin stream gives them.
fn insert(criterion: &mut Criterion, pool: &[u32], threshold: usize) {
    let mut textbook = textbook_sums::Sums::new(threshold);
    let mut ours = PowerSums::new(threshold);
    compare(
        criterion,
        &format!("insert_t{threshold}"),
        pool,
        |&identifier| black_box(&mut textbook).insert_batch(&[identifier]),
        |&identifier| black_box(&mut ours).insert(identifier),
    );
}

fn decode(criterion: &mut Criterion, pool: &[u32], missing: usize, sent: usize) {
    let case = |log| {
        let lost = <[u32]>::iter(log).copied().step_by(sent / missing);
        let lost: Vec<u32> = lost.collect();
        let (mut textbook, mut ours) = (textbook_sums::Sums::new(missing), PowerSums::new(missing));
        textbook.insert_batch(&lost);
        ours.insert_batch(&lost);
        assert_eq!(textbook.decode(log), lost);
        assert_eq!(ours.decode(log).map(|decoded| decoded.missing), Ok(lost));
        (log, textbook, ours)
    };
    compare(
        criterion,
        &format!("decode_{missing}_of_{sent}"),
        &pool.chunks_exact(sent).map(case).collect::<Vec<_>>(),
        |(log, textbook, _)| drop(black_box(textbook.decode(log))),
        |(log, _, ours)| drop(black_box(ours.decode(log))),
    );
}

fn riblt_insert(criterion: &mut Criterion, pool: &[u32], symbols: usize) {
    let (mut textbook, mut ours) = (textbook_riblt::Table::new(symbols), Riblt::new(symbols));
    compare(
        criterion,
        &format!("riblt_insert_{symbols}"),
        pool,
        |&identifier| black_box(&mut textbook).insert(identifier),
        |&identifier| black_box(&mut ours).insert(identifier),
    );
}

fn riblt_encode(criterion: &mut Criterion, pool: &[u32], symbols: usize, batch: usize) {
    let (mut textbook, mut ours) = (textbook_riblt::Table::new(symbols), Riblt::new(symbols));
    compare(
        criterion,
        &format!("riblt_encode_{symbols}_batch{batch}"),
        &pool.chunks(batch).collect::<Vec<_>>(),
        |batch| {
            let textbook = black_box(&mut textbook);
            batch
                .iter()
                .for_each(|&identifier| textbook.insert(identifier));
        },
        |batch| black_box(&mut ours).insert_batch(batch),
    );
}

/// Times subtraction and peeling together, on differences that both versions decode.
fn riblt_decode(criterion: &mut Criterion, pool: &[u32], missing: usize, symbols: usize) {
    let (mut textbook, mut ours) = (textbook_riblt::Table::new(symbols), Riblt::new(symbols));
    let sent = &pool[..CASES];
    sent.iter()
        .for_each(|&identifier| textbook.insert(identifier));
    ours.insert_batch(sent);

    let mut difference = Difference::default();
    let case = |lost: &[u32]| {
        let mut received = (textbook_riblt::Table::new(symbols), Riblt::new(symbols));
        for &identifier in sent.iter().filter(|identifier| !lost.contains(identifier)) {
            received.0.insert(identifier);
            received.1.insert(identifier);
        }
        ours.reconcile(&received.1, &mut difference).ok()?;
        for found in [&textbook.missing_from(&received.0)?, &difference.missing] {
            assert!(found.len() == missing && lost.iter().all(|lost| found.contains(lost)));
        }
        Some(received)
    };
    let cases: Vec<_> = sent.windows(missing).filter_map(case).collect();
    compare(
        criterion,
        &format!("riblt_decode_{missing}_in_{symbols}"),
        &cases,
        |(theirs, _)| drop(black_box(textbook.missing_from(theirs))),
        |(_, theirs)| assert!(ours.reconcile(theirs, black_box(&mut difference)).is_ok()),
    );
}

fn compare<I>(
    criterion: &mut Criterion,
    name: &str,
    inputs: &[I],
    textbook: impl FnMut(&I),
    ours: impl FnMut(&I),
) {
    let mut group = criterion.benchmark_group(name);
    group.bench_function("textbook", in_turn(inputs, textbook));
    group.bench_function("ours", in_turn(inputs, ours));
    group.finish();
}

fn in_turn<I>(inputs: &[I], mut run: impl FnMut(&I)) -> impl FnMut(&mut Bencher) {
    let mut inputs = inputs.iter().cycle();
    move |bencher| bencher.iter(|| inputs.next().map(&mut run))
}
