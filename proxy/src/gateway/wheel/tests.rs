use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// From microseconds to over two minutes, evenly in the logarithm.
fn span() -> impl Strategy<Value = Duration> {
    (0..1_u64 << 27, 0..27).prop_map(|(micros, shift)| Duration::from_micros(micros >> shift))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_timer_fires_once_within_a_tick_of_its_earliest_deadline(
        steps in prop::collection::vec((0..4, 0..20_u32, span()), 0..200),
    ) {
        let mut now = Instant::now();
        let (mut wheel, mut model) = (Wheel::new(now), BTreeMap::new());
        let tick = Duration::from_micros(TICK_MICROS);
        for (action, id, span) in steps {
            if action == 0 {
                wheel.cancel(id);
                model.remove(&id);
            } else if action == 1 {
                now += span;
                while let Some(at) = wheel.poll_timeout().filter(|&at| at <= now) {
                    while let Some(id) = wheel.pop(at) {
                        let due = model.remove(&id).unwrap();
                        prop_assert!(due <= at && at < due + tick);
                    }
                }
                prop_assert!(model.values().all(|&due| now < due + tick));
            } else {
                wheel.fire_by(id, now + span);
                let due = model.entry(id).or_insert(now + span);
                *due = (*due).min(now + span);
            }
        }
    }
}
