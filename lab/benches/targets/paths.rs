//! Downloads from Caddy behind a thin uplink, beside curl over TCP.

use sidekick_lab::Variant;
use sidekick_lab::real::Testbed;

use crate::Outcome;
use crate::table::{at_least, goodput, header, row, scenario};

const SEEDS: std::ops::RangeInclusive<u64> = 1..=3;

pub fn thin_uplink() -> Outcome {
    let testbed = Testbed::new()?;
    header(&[
        "Uplink",
        "curl over TCP",
        "`fetch`",
        "Over curl",
        "`fetch`, with a proxy",
        "Over curl",
    ]);
    for uplink in ["100kbit", "250kbit"] {
        let changes = [
            ("work.size", "5MB"),
            ("near.rate", "10mbit"),
            ("near.up_rate", uplink),
            ("near.delay", "15ms"),
            ("near.loss", "0%"),
            ("far.rate", "1gbit"),
            ("far.delay", "15ms"),
            ("server.program", "caddy"),
        ];
        let variants = [Variant::TcpCubic, Variant::Unassisted, Variant::Assisted];
        let trials = testbed.run(&scenario("wifi", &changes)?, &variants, SEEDS)?;
        let over_curl = |index: usize| at_least(trials[index].ratio_to(&trials[0]), 1.0);
        row(&[
            &uplink,
            &goodput(&trials[0]),
            &goodput(&trials[1]),
            &over_curl(1),
            &goodput(&trials[2]),
            &over_curl(2),
        ]);
    }
    Ok(())
}
