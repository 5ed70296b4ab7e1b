//! CoDel, flow queuing and the policer.

use std::time::{Duration, Instant};

use sidekick_lab::{Bytes, Direction, Discipline, Exposure, Fate, Link, QueueSize, Share};

use crate::{BDP, MS, PACKET, assert_near, offer, spec};

/// A packet that arrived.
struct Arrival {
    flow: usize,
    number: u32,
    at: Duration,
    /// Its time in the queue.
    sojourn: Duration,
}

/// Each flow offers a packet every `gaps[flow]`, for `time`.
fn share(discipline: Discipline, queue: u64, gaps: &[Duration], time: Duration) -> Vec<Arrival> {
    let spec = spec(|s| (s.discipline, s.queue) = (discipline, QueueSize::Bytes(Bytes(queue))));
    let mut offers = Vec::new();
    for (flow, &gap) in gaps.iter().enumerate() {
        let times = (0..).map(|number| (number * gap, flow, number));
        offers.extend(times.take_while(|(at, ..)| *at < time));
    }
    offers.sort();
    let (start, mut link) = (Instant::now(), Link::new(&spec, Direction::Down, BDP, 1));
    for &offer @ (at, flow, _) in &offers {
        link.send_in_flow(start + at, flow, offer, PACKET, Exposure::Lossy);
    }
    let mut arrivals = Vec::new();
    while let Some(now) = link.poll_timeout() {
        let at = now - start;
        arrivals.extend(link.poll_arrival(now).map(|(sent, flow, number)| Arrival {
            flow,
            number,
            at,
            sojourn: at - sent - spec.delay - MS,
        }));
    }
    let stats = link.stats();
    assert_eq!(stats.packets, offers.len() as u64);
    assert_eq!(stats.packets - stats.queue_drops, arrivals.len() as u64);
    arrivals
}

/// When the packets after each gap in a flow arrived, in milliseconds.
fn drop_times(arrivals: &[Arrival], flow: usize) -> Vec<u128> {
    let own: Vec<_> = arrivals.iter().filter(|a| a.flow == flow).collect();
    let gaps = own.windows(2).filter(|w| w[1].number > w[0].number + 1);
    gaps.map(|pair| pair[1].at.as_millis()).collect()
}

#[test]
fn codel_spares_a_burst_that_drains_within_its_interval() {
    let arrivals = share(Discipline::Codel, 1_000_000, &[MS / 10], 9 * MS);
    assert_eq!(arrivals.len(), 90);
}

#[test]
fn codel_drops_at_intervals_that_shrink_with_the_root_of_the_count() {
    let arrivals = share(Discipline::Codel, 1_000_000, &[MS / 2], 400 * MS);
    let drops = drop_times(&arrivals, 0);
    // The delay reaches the target after 10 ms, and the next packet takes 21 ms to arrive.
    assert_eq!(drops[0], 10 + 100 + 21);
    for (count, pair) in (1..=5).zip(drops.windows(2)) {
        let expected = 100.0 / f64::from(count).sqrt();
        assert!(
            ((pair[1] - pair[0]) as f64 - expected).abs() <= 1.0,
            "{drops:?}"
        );
    }
}

#[test]
fn codel_holds_a_slight_overload_near_its_target_and_drops_at_the_tail_when_full() {
    let gap = MS.mul_f64(0.98);
    let arrivals = share(Discipline::Codel, 1_000_000, &[gap], 20_000 * MS);
    assert!(arrivals.iter().all(|a| a.sojourn < 20 * MS));
    assert_eq!(share(Discipline::Codel, 12_500, &[MS / 100], MS).len(), 11);
}

#[test]
fn flow_queuing_shares_the_link_equally_and_lets_a_sparse_flow_pass() {
    for discipline in [Discipline::Fq, Discipline::FqCodel] {
        let arrivals = share(discipline, 100_000, &[MS / 4, MS, 20 * MS], 2000 * MS);
        let of = |flow| arrivals.iter().filter(move |a| a.flow == flow);
        assert_near(of(0).count() as f64, of(1).count() as f64);
        assert_eq!(of(2).count(), 100);
        assert!(of(2).skip(1).all(|a| a.sojourn <= MS));
    }
}

#[test]
fn of_the_flow_queues_only_fq_codel_drops_before_it_is_full() {
    let drops = |discipline| {
        let arrivals = share(discipline, 10_000_000, &[MS, 5 * MS], 1000 * MS);
        [0, 1].map(|flow| !drop_times(&arrivals, flow).is_empty())
    };
    assert_eq!(drops(Discipline::Fq), [false, false]);
    assert_eq!(drops(Discipline::FqCodel), [true, false]);
}

#[test]
fn random_loss_strikes_packets_as_they_leave_a_flow_queue() {
    let spec = spec(|s| (s.discipline, s.loss) = (Discipline::FqCodel, Share::percent(20.0)));
    let (start, mut link) = (Instant::now(), Link::new(&spec, Direction::Down, BDP, 1));
    for n in 0..20_000 {
        let exposure = [Exposure::Lossy, Exposure::Exempt][n as usize % 2];
        link.send(start + 2 * n * MS, n, PACKET, exposure);
    }
    assert_near(link.stats().random_drops as f64, 2000.0);
}

#[test]
fn a_policer_passes_its_bucket_and_then_its_rate_with_no_delay() {
    let spec = spec(|s| (s.discipline, s.queue) = (Discipline::Policer, QueueSize::Time(20 * MS)));
    let burst = offer(&spec, 100, Duration::ZERO);
    assert_eq!(burst.share(Fate::Carried), 0.2);
    assert_eq!(burst.share(Fate::QueueDrop), 0.8);
    let overload = offer(&spec, 10_000, MS / 2);
    assert_near(overload.share(Fate::Carried), 0.5);
    assert!(overload.times().all(|time| time == 20 * MS));
    assert_eq!(offer(&spec, 1000, MS).share(Fate::Carried), 1.0);
}
