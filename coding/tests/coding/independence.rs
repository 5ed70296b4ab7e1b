//! How often as many symbols as losses fail to recover them. For random coefficients that is about
//! 1 time in 255.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::stream::Stream;

#[derive(Clone, Copy, Debug)]
enum Loss {
    Scattered,
    Burst,
}

/// The failures in 255 trials, on average. Consecutive keys cover windows that each lie `shift`
/// after the one before, and all the windows cover all the losses.
fn failures(window: usize, shift: usize, losses: usize, loss: Loss, trials: u32) -> f64 {
    let mut rng = Pcg64Mcg::seed_from_u64(1);
    let shared = (losses - 1) * shift..window;
    let mut stream = Stream::new(1, window + shared.start, 1..=1);
    let mut candidates: Vec<_> = shared.clone().collect();
    let mut failures = 0;
    for _ in 0..trials {
        stream.base += stream.packets.len() as u64;
        stream.decoder.forget_before(stream.base);
        stream.known.clear();
        stream.recovered.clear();
        let lost: Vec<_> = match loss {
            Loss::Scattered => candidates.partial_shuffle(&mut rng, losses).0.to_vec(),
            Loss::Burst => (rng.random_range(shared.start..=window - losses)..)
                .take(losses)
                .collect(),
        };
        stream.deliver((0..stream.packets.len()).filter(|index| !lost.contains(index)));
        for first in (0..losses).map(|symbol| symbol * shift) {
            assert_eq!(stream.repair(first..first + window), Ok(()));
        }
        if stream.recovered.len() < losses {
            failures += 1;
            stream.deliver(lost);
        }
    }
    255.0 * f64::from(failures) / f64::from(trials)
}

#[test]
fn one_symbol_always_recovers_one_loss() {
    assert_eq!(failures(20, 0, 1, Loss::Scattered, 1 << 16), 0.0);
}

#[test]
fn two_symbols_fail_at_most_twice_as_often_as_random_ones() {
    for (window, shift) in [(8, 0), (32, 8), (64, 0), (64, 5), (64, 16), (128, 10)] {
        for (loss, limit) in [(Loss::Scattered, 2.1), (Loss::Burst, 1.3)] {
            let failures = failures(window, shift, 2, loss, 1 << 15);
            assert!(
                failures < limit,
                "{window} by {shift}, {loss:?}: {failures}"
            );
        }
    }
}

#[test]
fn more_symbols_fail_about_as_often_as_random_ones() {
    let cases = [
        (64, 0, 3),
        (64, 16, 3),
        (64, 5, 4),
        (64, 1, 8),
        (128, 10, 8),
        (64, 1, 20),
    ];
    for (window, shift, losses) in cases {
        for loss in [Loss::Scattered, Loss::Burst] {
            let failures = failures(window, shift, losses, loss, 15_000);
            assert!(
                failures < 1.5,
                "{losses} in {window} by {shift}, {loss:?}: {failures}"
            );
        }
    }
}

#[test]
fn symbols_alone_recover_a_whole_window() {
    for window in [16, 17, 32, 34, 48, 64] {
        let failures = failures(window, 0, window, Loss::Burst, 1500);
        assert!(failures < 2.5, "{window}: {failures}");
    }
}
