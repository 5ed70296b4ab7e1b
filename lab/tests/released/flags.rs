//! Every command, flag and named value of the release is still accepted.

use std::fs;
use std::process::{Command, Output};

use crate::{binaries, fixture};

/// A command checks the flags and values before `--help`, and then does nothing but print.
fn parse(line: &str) -> Output {
    let mut words = line.split(' ');
    let mut command = Command::new(binaries().join(words.next().unwrap()));
    command.args(words).arg("--help").output().unwrap()
}

#[test]
fn every_released_flag_is_accepted() {
    let lines = fs::read_to_string(fixture("flags.txt")).unwrap();
    let mut refusals = String::new();
    for line in lines.lines() {
        let output = parse(line);
        if !output.status.success() {
            refusals += &format!("{line}: {}", String::from_utf8_lossy(&output.stderr));
        }
    }
    assert!(refusals.is_empty(), "{refusals}");
}

#[test]
fn help_does_not_hide_a_flag_or_value_that_is_unknown() {
    for line in [
        "sidekick unknown",
        "sidekick fetch --unknown",
        "sidekick fetch --cc unknown",
        "sidekick tunnel forward --tunnel-mode unknown",
        "sidekick-proxy --unknown",
        "sidekick-proxy --workers unknown",
        "sidekick-lab run --unknown",
        "sidekick-lab run --variants unknown",
    ] {
        assert!(!parse(line).status.success(), "{line}");
    }
}
