//! What was written for or by the release keeps working. `README.md` says where the fixtures are from.
#![allow(
    clippy::unwrap_used,
    reason = "a helper that fails should fail its test"
)]

mod examples;
mod files;
mod flags;
mod json;
mod outputs;

use std::fs;
use std::path::{Path, PathBuf};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/released/fixtures")
        .join(name)
}

/// The files in a folder of fixtures that have this extension, in order of name.
fn fixtures(folder: &str, extension: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(fixture(folder)).unwrap();
    let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| file.extension().is_some_and(|found| found == extension));
    files.sort();
    assert!(!files.is_empty(), "{folder} has no .{extension} file");
    files
}

/// The folder that holds today's three commands.
fn binaries() -> &'static Path {
    let lab = Path::new(env!("CARGO_BIN_EXE_sidekick-lab"));
    let is_built = |name| lab.with_file_name(name).exists();
    assert!(
        is_built("sidekick") && is_built("sidekick-proxy"),
        "run `cargo build --workspace` first"
    );
    lab.parent().unwrap()
}
