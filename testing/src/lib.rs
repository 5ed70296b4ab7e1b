//! What the tests of several crates share.

use std::io::{self, Write};
use std::{env, thread};

/// When this is set, as it is in CI, a test that cannot run fails.
const NO_SKIPS: &str = "SIDEKICK_NO_SKIPS";

/// Says that the calling test cannot run on this machine. The test then returns.
///
/// # Panics
///
/// If `SIDEKICK_NO_SKIPS` is set and not empty.
#[track_caller]
pub fn skip(reason: &str) {
    let allowed = env::var_os(NO_SKIPS).is_none_or(|value| value.is_empty());
    assert!(
        allowed,
        "the test cannot run, and {NO_SKIPS} is set: {reason}"
    );
    let thread = thread::current();
    let test = thread.name().unwrap_or("a test");
    // The harness would capture `eprintln!`, and show it only for a test that fails.
    writeln!(io::stderr(), "skipped {test}: {reason}").expect("standard error is open");
}
