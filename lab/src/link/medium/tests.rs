use std::time::{Duration, Instant};

use sidekick_units::Bytes;

use crate::ip::FULL_PACKET;
use crate::link::Exposure;
use crate::path::{Lane, Path};
use crate::scenario::Scenario;

const ACK: Bytes = Bytes(64);

/// These tests send bare sizes.
impl crate::link::HasEcn for Bytes {
    fn ecn(&self) -> sidekick::Codepoint {
        sidekick::Codepoint::NotEct
    }

    fn set_ecn(&mut self, _: sidekick::Codepoint) {}
}

/// Mbit/s that arrive each way in two seconds. The `saturated` lanes always have a full packet to
/// send, and each `ack_every` packets down are answered by a small one.
fn carried(name: &str, saturated: &[Lane], ack_every: u64) -> [f64; 2] {
    let mut path = Path::new(&Scenario::named(name).expect("it is built in"), 1);
    let (start, time) = (Instant::now(), Duration::from_secs(2));
    let (mut now, mut bytes) = (start, [0; 2]);
    while now < start + time {
        for &lane in saturated {
            while path.backlogs(now)[lane as usize].0 < 70 * FULL_PACKET.0 {
                path.send(now, lane, (), FULL_PACKET, FULL_PACKET, Exposure::Lossy);
            }
        }
        let (at, lane) = path.next_arrival().expect("a lane is saturated");
        now = at;
        if let Some(size) = path.poll_arrival(now, lane) {
            bytes[lane as usize] += size.0;
            if lane == Lane::NearDown && (bytes[1] / size.0).is_multiple_of(ack_every) {
                path.send(now, Lane::NearUp, (), ACK, ACK, Exposure::Lossy);
            }
        }
    }
    bytes.map(|bytes| 8.0 * bytes as f64 / time.as_secs_f64() / 1e6)
}

#[test]
fn udp_alone_reaches_the_papers_rates_and_acks_take_airtime() {
    let rates = [
        ("wlan-b", 7.0),
        ("wlan-g", 26.0),
        ("wlan-n", 210.0),
        ("wlan-ac", 590.0),
    ];
    for (name, rate) in rates {
        let [_, alone] = carried(name, &[Lane::NearDown], u64::MAX);
        assert!((alone / rate - 1.0).abs() < 0.01, "{name}: {alone}");
        // The ACKs are 2% of the bytes.
        let [_, acked] = carried(name, &[Lane::NearDown], 2);
        assert!(acked < 0.93 * alone, "{name}: {acked}");
    }
}

#[test]
fn two_busy_stations_share_one_channel_evenly() {
    let [up, down] = carried("wlan-g", &[Lane::NearUp, Lane::NearDown], u64::MAX);
    assert!((up / down - 1.0).abs() < 0.1, "{up} and {down}");
    assert!((24.0..28.0).contains(&(up + down)), "{up} and {down}");
}
