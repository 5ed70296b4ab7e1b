//! Comparing today's JSON with the release's. Keys may be added, and none may go.

use std::mem::discriminant;
use std::path::Path;

use serde_json::{Value, json};

/// Whether these hold a value or `null` depends on the timing of a run.
const TIMING_DEPENDENT: [&str; 2] = ["slow_start_exit", "interval_seconds"];

#[derive(Clone, Copy, PartialEq)]
pub enum Keep {
    /// Every released value is there unchanged.
    Values,
    /// Every released key is there with its type. An array's first element stands for them all.
    Types,
}

pub fn read(file: &Path) -> Value {
    let bytes = std::fs::read(file).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    serde_json::from_slice(&bytes).unwrap()
}

#[track_caller]
pub fn assert_keeps(keep: Keep, file: &Path, released: &Value, today: &Value) {
    let lost = losses(keep, "", released, Some(today));
    assert!(lost.is_empty(), "{file:?}:\n{}", lost.join("\n"));
}

fn losses(keep: Keep, at: &str, released: &Value, today: Option<&Value>) -> Vec<String> {
    let Some(today) = today else {
        return vec![format!("{at} is gone")];
    };
    let is_kept = match (released, today) {
        (Value::Object(fields), Value::Object(_)) => {
            let each = |(key, value)| losses(keep, &format!("{at}/{key}"), value, today.get(key));
            return fields.iter().flat_map(each).collect();
        }
        (Value::Array(items), Value::Array(_)) => {
            let count = if keep == Keep::Types { 1 } else { items.len() };
            let each = |(n, item)| losses(keep, &format!("{at}/{n}"), item, today.get(n));
            return items
                .iter()
                .take(count)
                .enumerate()
                .flat_map(each)
                .collect();
        }
        _ if keep == Keep::Values => released == today,
        (Value::Null, _) => true,
        (_, Value::Null) => TIMING_DEPENDENT.iter().any(|key| at.ends_with(key)),
        // A reader of a count cannot take a fraction.
        (Value::Number(old), Value::Number(new)) => old.is_f64() || !new.is_f64(),
        _ => discriminant(released) == discriminant(today),
    };
    if is_kept {
        Vec::new()
    } else {
        vec![format!("{at} was {released}, and is {today}")]
    }
}

#[test]
fn the_comparison_allows_new_keys_and_finds_other_changes() {
    let released = json!({ "flows": [{ "bytes": 1 }] });
    for (today, of_values, of_types) in [
        (json!({ "flows": [{ "bytes": 1, "new": 2 }] }), 0, 0),
        (json!({ "flows": [{ "bytes": 2 }] }), 1, 0),
        (json!({ "flows": [{ "bytes": 1.5 }] }), 1, 1),
        (json!({ "flows": [{ "bytes": "1" }] }), 1, 1),
        (json!({ "flows": [{ "bytes": null }] }), 1, 1),
        (json!({ "flows": [{ "octets": 1 }] }), 1, 1),
        (json!({ "flows": [] }), 1, 1),
    ] {
        let count = |keep| losses(keep, "", &released, Some(&today)).len();
        let counts = (count(Keep::Values), count(Keep::Types));
        assert_eq!(counts, (of_values, of_types), "{today}");
    }
}
