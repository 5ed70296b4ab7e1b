//! Measuring many paths at once.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, thread};

use crate::Outcome;

/// Shortens a sweep to its first paths.
const PATHS_VARIABLE: &str = "SIDEKICK_PATHS";

/// How many paths to measure, of `all` that a sweep has.
pub fn path_count(all: usize) -> Outcome<usize> {
    let Some(text) = env::var_os(PATHS_VARIABLE) else {
        return Ok(all);
    };
    match text.to_string_lossy().parse::<NonZeroUsize>() {
        Ok(count) => Ok(all.min(count.get())),
        Err(_) => Err(format!("{PATHS_VARIABLE} is {text:?}; give a whole number above 0").into()),
    }
}

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

/// Calls `measure` with each index below `count`, `jobs` at a time, and stops at the first error.
///
/// Rayon cannot do this. Each run has a pool of its own, and a worker that waits for another pool
/// starts more work meanwhile, so the runs under way would have no bound.
pub fn measure_all<T: Send>(
    count: usize,
    jobs: usize,
    measure: impl Fn(usize) -> Outcome<T> + Sync,
) -> Outcome<Vec<T>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let mut done = Vec::new();
        while let index = next.fetch_add(1, Ordering::Relaxed)
            && index < count
        {
            let result = measure(index).map_err(|error| error.to_string());
            if result.is_err() {
                next.store(count, Ordering::Relaxed);
            }
            done.push((index, result));
        }
        done
    };
    let mut results: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs.max(1)).map(|_| scope.spawn(work)).collect();
        let done = workers.into_iter().map(|worker| worker.join());
        done.flat_map(|done| done.expect("a run does not panic"))
            .collect()
    });
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| Ok(result?)).collect()
}

/// One figure as a multiple of another. Two that are both zero are equal.
pub fn ratio(figure: f64, baseline: f64) -> f64 {
    if figure == baseline {
        1.0
    } else {
        figure / baseline
    }
}
