//! A program that reads the release's `--stats` and result files finds the same keys in today's.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::json::{self, Keep, assert_keeps};
use crate::{binaries, fixture, fixtures};

#[test]
fn todays_files_have_every_released_key_and_column() {
    let probe = Command::new("unshare").args(["-Urn", "true"]).output();
    if !probe.is_ok_and(|output| output.status.success()) {
        return sidekick_testing::skip("it needs user namespaces");
    }
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("released-outputs");
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/record-outputs");
    let output = Command::new(script).arg(binaries()).arg(&folder).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{output:?}");

    for file in fixtures("outputs", "json") {
        let released = json::read(&file);
        let today = json::read(&folder.join(file.file_name().unwrap()));
        assert_eq!(released["version"], today["version"], "{file:?}");
        assert_keeps(Keep::Types, &file, &released, &today);
    }
    let [released, today] = [fixture("outputs"), folder]
        .map(|folder| fs::read_to_string(folder.join("series-header.csv")).unwrap());
    let today: Vec<_> = today.trim().split(',').collect();
    for column in released.trim().split(',') {
        assert!(today.contains(&column), "the column {column} is gone");
    }
}
