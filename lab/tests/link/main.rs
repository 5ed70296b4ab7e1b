//! The link model does what its settings say.

mod disciplines;
mod interruptions;

use std::time::{Duration, Instant};

use sidekick_lab::{
    Bandwidth, Bytes, Direction, Discipline, Exposure, Fate, Link, LinkSpec, QueueSize, Share,
};

/// One millisecond at the rate of `spec`.
const PACKET: Bytes = Bytes(1250);
const BDP: Bytes = Bytes(50_000);
const MS: Duration = Duration::from_millis(1);

fn spec(change: impl FnOnce(&mut LinkSpec)) -> LinkSpec {
    let mut spec = LinkSpec::new(Bandwidth::mbit(10.0), 20 * MS);
    change(&mut spec);
    spec
}

struct Passage {
    fates: Vec<Fate>,
    /// Each packet's number and its time on the link, in order of arrival.
    arrivals: Vec<(u32, Duration)>,
}

/// Offers `count` packets, `gap` apart.
fn pass(mut link: Link<u32>, exposure: Exposure, count: u32, gap: Duration) -> Passage {
    let start = Instant::now();
    let fates = (0..count).map(|n| link.send(start + n * gap, n, PACKET, exposure));
    let fates = fates.collect();
    let mut arrivals = Vec::new();
    while let Some(at) = link.poll_timeout() {
        assert_eq!(link.poll_arrival(at - Duration::from_nanos(1)), None);
        let n = link.poll_arrival(at).expect("a packet is due");
        arrivals.push((n, at - (start + n * gap)));
    }
    Passage { fates, arrivals }
}

fn offer(spec: &LinkSpec, count: u32, gap: Duration) -> Passage {
    let link = Link::new(spec, Direction::Down, BDP, 1);
    pass(link, Exposure::Lossy, count, gap)
}

impl Passage {
    fn share(&self, fate: Fate) -> f64 {
        self.fates.iter().filter(|f| **f == fate).count() as f64 / self.fates.len() as f64
    }

    fn mean_burst(&self) -> f64 {
        let runs = self.fates.chunk_by(|a, b| a == b);
        let bursts = runs.filter(|run| run[0] == Fate::RandomDrop).count();
        self.share(Fate::RandomDrop) * self.fates.len() as f64 / bursts as f64
    }

    fn times(&self) -> impl Iterator<Item = Duration> {
        self.arrivals.iter().map(|(_, time)| *time)
    }
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!(
        (found / expected - 1.0).abs() < 0.05,
        "{found} is not {expected}"
    );
}

#[test]
fn a_burst_leaves_at_the_rate_and_arrives_after_the_delay() {
    let passage = offer(&spec(|_| {}), 3, Duration::ZERO);
    assert_eq!(passage.arrivals, [(0, 21 * MS), (1, 22 * MS), (2, 23 * MS)]);
}

#[test]
fn a_queue_holds_its_size_in_any_unit() {
    for (queue, packets) in [
        (QueueSize::Bdp(1.0), 40),
        (QueueSize::Bytes(Bytes(5000)), 4),
        (QueueSize::Time(30 * MS), 30),
        (QueueSize::Bdp(0.01), 12),
    ] {
        let passage = offer(&spec(|s| s.queue = queue), 100, Duration::ZERO);
        assert_eq!(passage.arrivals.len(), packets, "{queue}");
        assert!(
            passage.fates[packets..]
                .iter()
                .all(|f| *f == Fate::QueueDrop)
        );
    }
}

#[test]
fn red_sheds_an_overload_with_a_shorter_queue_than_tail_drop() {
    let overloaded = |discipline| {
        let spec = spec(|s| (s.queue, s.discipline) = (QueueSize::Time(400 * MS), discipline));
        let passage = offer(&spec, 100_000, MS.mul_f64(0.95));
        assert_near(passage.share(Fate::Carried), 0.95);
        passage.times().last().expect("packets arrive") - spec.delay
    };
    assert!(overloaded(Discipline::TailDrop) > 395 * MS);
    assert!((30 * MS..100 * MS).contains(&overloaded(Discipline::Red)));
}

#[test]
fn red_drops_nothing_under_light_load() {
    let passage = offer(&spec(|s| s.discipline = Discipline::Red), 10_000, 2 * MS);
    assert_eq!(passage.arrivals.len(), 10_000);
}

#[test]
fn independent_loss_has_its_mean_and_no_memory() {
    let passage = offer(&spec(|s| s.loss = Share::percent(10.0)), 200_000, MS);
    assert_near(passage.share(Fate::RandomDrop), 0.1);
    assert_near(passage.mean_burst(), 1.0 / 0.9);
}

#[test]
fn bursty_loss_has_its_mean_and_its_burst_length() {
    let spec = spec(|s| (s.loss, s.burst) = (Share::percent(10.0), Some(5.0)));
    let passage = offer(&spec, 200_000, MS);
    assert_near(passage.share(Fate::RandomDrop), 0.1);
    assert_near(passage.mean_burst(), 5.0);
}

#[test]
fn an_exempt_flow_meets_only_the_queue() {
    let link = Link::new(&spec(|s| s.loss = Share(1.0)), Direction::Down, BDP, 1);
    let passage = pass(link, Exposure::Exempt, 100, Duration::ZERO);
    assert_eq!(passage.share(Fate::Carried), 0.8);
    assert_eq!(passage.share(Fate::QueueDrop), 0.2);
}

#[test]
fn the_way_up_can_differ() {
    let spec = spec(|s| (s.up_rate, s.up_loss) = (Some(Bandwidth::mbit(5.0)), Some(Share(0.5))));
    let up = Link::new(&spec, Direction::Up, BDP, 1);
    let up = pass(up, Exposure::Lossy, 10_000, 2 * MS);
    assert_near(up.share(Fate::RandomDrop), 0.5);
    assert!(up.times().all(|time| time == 22 * MS));
    assert_eq!(offer(&spec, 100, MS).share(Fate::Carried), 1.0);
}

#[test]
fn jitter_spreads_delay_and_keeps_order() {
    let spec = spec(|s| s.jitter = 10 * MS);
    assert!(offer(&spec, 10_000, MS).arrivals.is_sorted());

    let sparse = offer(&spec, 10_000, 20 * MS);
    assert!(sparse.times().all(|t| (21 * MS..=31 * MS).contains(&t)));
    let extra: Duration = sparse.times().map(|time| time - 21 * MS).sum();
    assert_near(extra.as_secs_f64() / 10_000.0, 0.005);
}

#[test]
fn reordered_packets_are_overtaken() {
    let spec = spec(|s| (s.reorder, s.reorder_delay) = (Share::percent(5.0), 4 * MS));
    let passage = offer(&spec, 100_000, MS);
    let late = passage.times().filter(|time| *time == 25 * MS).count();
    assert_near(late as f64, 5000.0);
    assert_eq!(passage.arrivals.len(), 100_000);
    assert!(!passage.arrivals.is_sorted());
}

#[test]
fn duplicates_arrive_beside_the_original() {
    let mut passage = offer(&spec(|s| s.duplicate = Share::percent(5.0)), 100_000, MS);
    assert_near(passage.arrivals.len() as f64 - 100_000.0, 5000.0);
    passage.arrivals.dedup();
    assert_eq!(passage.arrivals.len(), 100_000);
}

#[test]
fn the_seed_decides_everything() {
    let spec = spec(|s| (s.loss, s.jitter, s.reorder) = (Share(0.1), 5 * MS, Share(0.1)));
    let arrivals = |seed| {
        let link = Link::new(&spec, Direction::Down, BDP, seed);
        pass(link, Exposure::Lossy, 1000, MS).arrivals
    };
    assert_eq!(arrivals(7), arrivals(7));
    assert_ne!(arrivals(7), arrivals(8));
}

#[test]
fn a_half_full_queue_drops_a_quarter_and_an_emptier_one_nothing() {
    let spec =
        spec(|s| (s.queue, s.discipline) = (QueueSize::Time(20_000 * MS), Discipline::HalfFull));
    let fates = offer(&spec, 18_000, Duration::ZERO).fates;
    let drops = |fates: &[Fate]| fates.iter().filter(|f| **f == Fate::QueueDrop).count();
    assert_eq!(drops(&fates[..10_000]), 0);
    assert_near(drops(&fates[10_000..]) as f64, 2000.0);
}

#[test]
fn capacity_is_granted_in_steps_to_a_sender_that_queues() {
    let spec = spec(|s| {
        (s.first_grant, s.queue) = (Some(Bandwidth::mbit(1.0)), QueueSize::Time(5000 * MS))
    });
    let gaps = |passage: Passage| {
        let times: Vec<_> = passage.times().collect();
        let mut gaps: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
        gaps.dedup();
        gaps
    };
    let burst = offer(&spec, 3000, Duration::ZERO);
    assert_eq!(gaps(burst), [10 * MS, 5 * MS, 5 * MS / 2, 5 * MS / 4, MS]);
    assert!(
        offer(&spec, 500, 20 * MS)
            .times()
            .all(|time| time == 30 * MS)
    );
}

#[test]
fn a_queue_in_bdps_holds_at_least_min_queue() {
    for (min_queue, held) in [(None, 12), (Some(Bytes(1500)), 4), (Some(Bytes(7500)), 6)] {
        let spec = spec(|spec| (spec.queue, spec.min_queue) = (QueueSize::Bdp(0.1), min_queue));
        assert_eq!(offer(&spec, 20, Duration::ZERO).arrivals.len(), held);
    }
}
