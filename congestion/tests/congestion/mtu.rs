//! Path MTU discovery for a sender of datagrams that cannot be split, with small ones between them.

use std::time::{Duration, Instant};

use sidekick_congestion::path::{BASE_MTU, Established, Monitor};

const RTT: Duration = Duration::from_millis(50);
const CEILING: usize = 1452;

struct Sender {
    monitor: Monitor,
    now: Instant,
    number: u64,
}

impl Sender {
    #[allow(
        clippy::disallowed_methods,
        reason = "virtual time has to start somewhere"
    )]
    fn new() -> Self {
        let (now, address) = (Instant::now(), ([192, 0, 2, 1], 443).into());
        let connection = Established {
            addresses: (address, address),
            max_datagram: CEILING,
            max_ack_delay: Duration::from_millis(25),
            is_server: true,
        };
        Self {
            monitor: Monitor::new(now, connection),
            now,
            number: 0,
        }
    }

    /// Each round trip has any probe, a full packet and a small one, so no probe timeout fires.
    fn run(&mut self, round_trips: u32, mtu: usize) {
        for _ in 0..round_trips {
            let probe = self.monitor.mtu.due_probe(self.now);
            self.monitor.mtu.set_probe_in_progress(probe);
            let mut arrived = Vec::new();
            for len in probe.into_iter().chain([self.monitor.mtu.assumed(), 100]) {
                self.number += 1;
                self.monitor.on_sent(self.now, self.number, len, true);
                arrived.extend((len <= mtu).then_some(self.number));
            }
            self.now += RTT;
            let contains = |number| arrived.contains(&number);
            self.monitor.on_ack(self.now, self.number, contains);
        }
    }
}

#[test]
fn a_wide_path_is_settled_in_one_round_trip() {
    let mut sender = Sender::new();
    assert_eq!(sender.monitor.mtu.confirmed(), BASE_MTU);
    sender.run(1, CEILING);
    assert_eq!(sender.monitor.mtu.confirmed(), CEILING);
    assert!(!sender.monitor.mtu.is_searching());
}

#[test]
fn any_fall_is_found_to_within_a_step_though_small_packets_pass() {
    for mtu in BASE_MTU..CEILING {
        let mut sender = Sender::new();
        sender.run(3, CEILING);
        sender.run(20, mtu);
        let found = sender.monitor.mtu.assumed();
        let expected = match mtu.checked_sub(1232) {
            Some(above) => mtu - above % 20,
            None => BASE_MTU,
        };
        assert_eq!(
            (found, sender.monitor.mtu.confirmed()),
            (expected, expected)
        );
        assert!(!sender.monitor.mtu.is_searching(), "{mtu}");
    }
}
