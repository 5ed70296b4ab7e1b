//! The release's files open whole.

use std::process::Command;

use serde_json::{Value, json};
use sidekick_lab::{Run, Scenario};

use crate::json::{self, Keep, assert_keeps};
use crate::{binaries, fixture, fixtures};

#[test]
fn the_proxy_accepts_its_configuration_files() {
    for file in fixtures("config", "toml") {
        let mut proxy = Command::new(binaries().join("sidekick-proxy"));
        // The files name interfaces that this machine may lack.
        proxy.args(["--check", "--interface", "lo", "--config"]);
        let output = proxy.arg(&file).output().unwrap();
        assert!(output.status.success(), "{file:?}: {output:?}");
    }
}

#[test]
fn scenario_files_mean_what_they_meant_defaults_included() {
    let readings = json::read(&fixture("scenarios/readings.json"));
    for file in fixtures("scenarios", "toml") {
        let name = file.file_stem().unwrap().to_str().unwrap();
        let scenario = Scenario::from_file(&file).unwrap();
        // A trace's path is made absolute, and the fixture has it from the crate's folder.
        let folder = format!("{}/", std::env::current_dir().unwrap().display());
        let reading = json!(scenario).to_string().replace(&folder, "");
        let reading = serde_json::from_str(&reading).unwrap();
        assert_keeps(Keep::Values, &file, &readings[name], &reading);
        if name != "every-key" {
            scenario.check().unwrap();
            assert!(Scenario::named(name).is_ok(), "{name} is not built in");
        }
    }
}

#[test]
fn the_scenarios_and_runs_of_result_files_are_read_whole() {
    let mut runs = 0;
    for name in ["transfer", "tunnel", "media"] {
        let file = fixture(&format!("outputs/lab-{name}.json"));
        let result = json::read(&file);
        let released = &result["scenario"];
        let scenario: Scenario = serde_json::from_value(without_nulls(released)).unwrap();
        assert_keeps(Keep::Values, &file, released, &json!(scenario));

        let variants = result["variants"].as_array().unwrap().iter();
        for released in variants.flat_map(|variant| variant["runs"].as_array().unwrap()) {
            let run: Run = serde_json::from_value(released.clone()).unwrap();
            assert_keeps(Keep::Values, &file, released, &json!(run));
            runs += 1;
        }
    }
    assert_eq!(runs, 3);
}

/// A result writes an unset key as `null`, where a scenario file leaves it out.
fn without_nulls(value: &Value) -> Value {
    let Some(fields) = value.as_object() else {
        return value.clone();
    };
    let set = fields.iter().filter(|(_, value)| !value.is_null());
    set.map(|(key, value)| (key, without_nulls(value)))
        .collect()
}
