//! What the gateway allocates, as the allocator counts it.

use allocation_counter::measure;
use sidekick_proxy::{Datagram, Limits};

use crate::by_hand::{CONTROL, control};
use crate::hour;
use crate::limits::establish;
use crate::site::{PEER, STEP, Site, address};

#[test]
fn an_hour_of_sessions_leaves_no_growth() {
    let minutes = hour::run();
    assert!(minutes[59].1 > 7000, "{minutes:?}");
    let (early, late) = (hour::mean(&minutes[10..20]), hour::mean(&minutes[50..]));
    // One leaked pointer for each session would be more.
    assert!(late - early < 8.0 * 4800.0, "{minutes:?}");
}

#[test]
fn a_session_takes_under_two_kilobytes() {
    let mut site = Site::new(Limits::default());
    let change = measure(|| {
        for number in 0..1024 {
            establish(&mut site, address(number / 8, 1 + number as u16));
        }
    });
    let (allocated, stated) = (
        change.bytes_current as usize,
        site.gateway.stats().state_bytes,
    );
    assert!(allocated < 1024 * 2000, "{allocated}");
    assert!(
        stated.abs_diff(allocated) < allocated / 20,
        "{stated} of {allocated}"
    );
}

#[test]
fn the_caches_allocate_no_more_than_their_limit() {
    let mut limits = Limits::default();
    limits.cache_bytes = 1 << 20;
    for length in [4, 250, 1400, 60_000] {
        let mut site = Site::new(limits);
        let hosts = [1, 2, 3].map(|host| address(host, 1));
        hosts
            .iter()
            .for_each(|&host| _ = establish(&mut site, host));
        let mut payload = vec![0x40; length];
        let change = measure(|| {
            for number in 0..(3_000_000 / length).min(20_000) {
                payload[length - 4..].copy_from_slice(&(number as u32).to_be_bytes());
                site.forward(hosts[number % 3], 0, &payload);
            }
        });
        let cached = site.gateway.stats().cache_bytes;
        assert_eq!(change.bytes_current as usize, cached);
        assert!((1 << 19..=1 << 20).contains(&cached), "{cached}");
    }
}

#[test]
fn a_packet_allocates_nothing() {
    let mut limits = Limits::default();
    limits.cache_bytes_per_session = 64 << 10;
    let (mut site, host) = (Site::new(limits), address(1, 1));
    let mut signer = establish(&mut site, host);
    site.send(
        host,
        PEER,
        0,
        &signer.sign(CONTROL, 0, &control(10, 16, 100)),
    );
    let mut pass = || {
        for _ in 0..300 {
            let mut payload = [0x40; 1200];
            site.random.fill(&mut payload[1190..]);
            let datagram = Datagram {
                source: host,
                destination: PEER,
                payload: &payload,
            };
            site.gateway
                .handle_from_endpoint(site.now, datagram, 0, &mut |_| {});
            site.forward(host, 0, &payload);
            site.wait(STEP);
        }
    };
    pass();
    assert_eq!(measure(pass).count_total, 0);
    assert!(site.gateway.stats().totals.reports > 50);
}
