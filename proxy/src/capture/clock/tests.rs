use super::*;

const SECOND: Duration = Duration::from_secs(1);

/// A clock that was last read ten seconds after it started, at second 1,000 of the wall clock.
fn clock() -> (Clock, Instant) {
    let start = Instant::now();
    let reading = Reading {
        wall: Timestamp(1000 * SECOND),
        monotonic: start + 10 * SECOND,
    };
    let latest = start;
    (Clock { reading, latest }, start)
}

#[test]
fn a_frame_keeps_its_age() {
    let (mut clock, start) = clock();
    assert_eq!(
        clock.advance_to(Timestamp(993 * SECOND)),
        start + 3 * SECOND
    );
    clock.catch_up(start + 10 * SECOND);
    assert_eq!(clock.now(), start + 10 * SECOND);
}

#[test]
fn time_never_runs_backward() {
    let (mut clock, _) = clock();
    let first = clock.advance_to(Timestamp(995 * SECOND));
    assert_eq!(clock.advance_to(Timestamp(994 * SECOND)), first);
    assert_eq!(clock.advance_to(Timestamp(Duration::ZERO)), first);
}

#[test]
fn a_stamp_from_the_future_counts_as_now() {
    let instant = Clock::new().advance_to(Timestamp(Duration::MAX));
    assert!(instant <= Instant::now());
}
