use super::*;

#[test]
fn packets_share_opportunities_and_the_trace_repeats() {
    let trace = Trace {
        path: PathBuf::new(),
        millis: parse("2\r\n2\n\n10\n").unwrap(),
    };
    let mut replay = Replay {
        trace,
        offset: Duration::ZERO,
        origin: None,
        spent: 0,
    };
    let start = Instant::now();
    let mut turn = start;
    let departures = [
        (0, 1000),
        (0, 2000),
        (0, 1),
        (0, 1500),
        (21, 100),
        (22, 100),
        (23, 100),
    ]
    .map(|(arrival, size)| {
        turn = turn.max(start + Duration::from_millis(arrival));
        turn += replay.serve(turn, Bytes(size));
        (turn - start).as_millis()
    });
    assert_eq!(departures, [2, 2, 10, 12, 22, 22, 30]);
    assert_eq!(replay.bytes_between(start, turn), Bytes(9 * 1500));
}

#[test]
fn a_fault_is_named() {
    for (text, cause) in [
        ("", "no length"),
        ("0\n0", "no length"),
        ("2\n1", "line 2"),
        ("1\n2\nx", "line 3"),
    ] {
        assert!(parse(text).unwrap_err().contains(cause), "{text:?}");
    }
}
