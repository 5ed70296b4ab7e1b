use super::*;

fn session(host: u8, forwarded: u64) -> SessionView {
    let mut counts = SessionStats::default();
    counts.packets_to_endpoint = forwarded;
    SessionView {
        flow: Flow {
            endpoint: ([192, 0, 2, host], 5000).into(),
            peer: ([198, 51, 100, 1], 443).into(),
        },
        round_trip: Some(Duration::from_millis(20)),
        latest_round_trip: None,
        counts,
    }
}

fn snapshot(ended: Vec<SessionView>, sessions: Vec<SessionView>) -> [Snapshot; 1] {
    let stats = InterfaceStats::default();
    [Snapshot {
        stats,
        sessions,
        ended,
    }]
}

#[test]
fn each_packet_counts_once_though_sessions_end_and_begin_between_samples() {
    let mut history = History::default();
    history.sample(&snapshot(vec![], vec![session(1, 100)]));
    let ended = vec![session(1, 150), session(1, 7)];
    history.sample(&snapshot(ended, vec![session(1, 20)]));
    history.sample(&snapshot(vec![], vec![session(1, 21)]));
    let client = history.clients.values().next().expect("it is listed");
    let forwarded: Vec<_> = client.samples.iter().map(|each| each.forwarded).collect();
    assert_eq!(forwarded, [100, 77, 1]);
}

#[test]
fn it_is_bounded_and_forgets_clients_and_warnings() {
    let mut history = History::default();
    let mut crowd = snapshot(vec![], (0..=255).map(|host| session(host, 1)).collect());
    crowd[0].stats.capture.missed = 1;
    for _ in 0..SAMPLES - 1 {
        history.sample(&crowd);
    }
    assert_eq!(history.clients.len(), MAX_CLIENTS);
    assert_eq!(history.warnings().count(), 1);
    crowd[0].sessions.clear();
    for _ in 0..SAMPLES {
        history.sample(&crowd);
        assert!(
            history
                .clients
                .values()
                .all(|each| each.samples.len() <= SAMPLES)
        );
    }
    assert!(history.clients.is_empty() && history.counted.is_empty());
    assert_eq!(history.warnings().count(), 0);
}
