//! What neighbours can and cannot take from an honest endpoint.

use std::net::SocketAddr;
use std::time::Duration;

use sidekick_protocol::proxy::{DISCOVER_SIZE, Flow};
use sidekick_protocol::{Rejected, Status};
use sidekick_proxy::Limits;

use crate::by_hand::{CONTROL, EACK, Signer, USUAL_TERMS, control, discover, open};
use crate::site::{PEER, STEP, Site, address};

pub fn half_open(site: &mut Site, from: SocketAddr, link: u32, terms: &[u8]) -> Option<Signer> {
    let offer = site.send(from, PEER, link, &discover()).pop()?;
    let accept = site.send(from, PEER, link, &open(&offer, terms)).pop()?;
    Some(Signer::from_accept(&accept))
}

pub fn establish(site: &mut Site, from: SocketAddr) -> Signer {
    let mut signer = half_open(site, from, 0, USUAL_TERMS).unwrap();
    let request = signer.sign(CONTROL, 0, &control(10, 16, 100));
    assert_eq!(site.send(from, PEER, 0, &request).len(), 1);
    signer
}

pub fn with_one_client(limits: Limits) -> Site {
    let mut site = Site::new(limits);
    site.join(address(0, 5000));
    (0..20).for_each(|_| site.exchange(|_| false));
    assert_eq!(site.clients[0].endpoint.stats().status, Status::Assisted);
    site
}

/// Has the first client lose a tenth of its packets while `meanwhile` goes on.
#[track_caller]
pub fn assert_repaired(site: &mut Site, mut meanwhile: impl FnMut(&mut Site)) {
    site.clients[0].missing.clear();
    for _ in 0..300 {
        meanwhile(site);
        site.exchange(|number| number % 10 == 0);
    }
    (0..20).for_each(|_| site.exchange(|_| false));
    assert_eq!(site.clients[0].missing, [0_u64; 0]);
}

fn rejected(site: &Site, cause: Rejected) -> u64 {
    site.gateway
        .stats()
        .rejected
        .get(&cause)
        .copied()
        .unwrap_or(0)
}

#[test]
fn an_unproven_address_gets_fewer_bytes_than_it_sent_and_no_state() {
    let (mut site, request) = (Site::new(Limits::default()), discover());
    assert_eq!(request.len(), DISCOVER_SIZE);
    let offer = site.send(address(1, 1), PEER, 0, &request).remove(0);
    assert!(offer.len() < request.len());
    assert!(
        site.send(address(1, 1), PEER, 0, &request[..DISCOVER_SIZE - 1])
            .is_empty()
    );
    assert!(
        site.send(address(2, 1), PEER, 0, &open(&offer, USUAL_TERMS))
            .is_empty()
    );
    assert_eq!(site.gateway.stats().state_bytes, 0);
}

#[test]
fn spoofed_discovers_are_answered_at_a_limited_rate() {
    let mut site = with_one_client(Limits::default());
    let (mut hosts, mut offers) = (1.., 0);
    assert_repaired(&mut site, |site| {
        for host in hosts.by_ref().take(100) {
            offers += site.send(address(host, 1), PEER, 0, &discover()).len();
        }
    });
    // A second's worth that was saved up, and 0.3 s of 4,000 a second.
    assert!((5000..5300).contains(&offers), "{offers}");
}

#[test]
fn one_address_cannot_take_all_handshakes() {
    let mut limits = Limits::default();
    limits.handshakes_per_second = 80;
    let mut site = Site::new(limits);
    let mut opens =
        |host, port| half_open(&mut site, address(host, port), 0, USUAL_TERMS).is_some();
    assert_eq!((1..500).filter(|&port| opens(1, port)).count(), 10);
    // Once in 512 times, two addresses share a token bucket.
    assert!((2..6).any(|host| opens(host, 1)));
}

#[test]
fn half_open_sessions_make_way_and_established_ones_do_not() {
    let mut limits = Limits::default();
    limits.sessions = 8;
    let (mut site, mut hosts) = (with_one_client(limits), 1..);
    assert_repaired(&mut site, |site| {
        half_open(site, address(hosts.next().unwrap(), 1), 0, USUAL_TERMS).unwrap();
        assert!(site.gateway.stats().sessions <= 8);
    });
    assert_eq!(site.gateway.stats().sessions_evicted, 293);

    (1000..1007).for_each(|host| _ = establish(&mut site, address(host, 1)));
    assert!(half_open(&mut site, address(2000, 1), 0, USUAL_TERMS).is_none());
    assert_eq!(rejected(&site, Rejected::OverLimit), 1);
    assert_eq!(site.clients[0].endpoint.stats().sessions, 1);
}

#[test]
fn only_a_large_table_looks_ahead_and_at_a_batch_at_most() {
    let flows_read = |site: &Site| {
        let mut hosts = 500..u32::MAX;
        site.gateway.prefetch(hosts.by_ref().map(|host| Flow {
            endpoint: address(host, 5000),
            peer: PEER,
        }));
        hosts.start - 500
    };
    let mut site = with_one_client(Limits::default());
    assert_eq!(flows_read(&site), 0);
    for host in 1..1100 {
        establish(&mut site, address(host, 5000));
        site.wait(STEP);
    }
    assert_repaired(&mut site, |site| assert_eq!(flows_read(site), 64));
}

#[test]
fn an_address_has_a_limit_on_sessions() {
    let mut limits = Limits::default();
    limits.sessions_per_address = 3;
    let mut site = Site::new(limits);
    let opens = |&port: &u16| half_open(&mut site, address(1, port), 0, USUAL_TERMS).is_some();
    assert_eq!((1..10).filter(opens).count(), 3);
    site.wait(Duration::from_secs(6));
    assert_eq!(site.gateway.stats().state_bytes, 0);
    establish(&mut site, address(1, 10));
}

#[test]
fn one_address_cannot_fill_the_cache() {
    let mut limits = Limits::default();
    (limits.cache_bytes, limits.cache_bytes_per_address) = (1 << 20, 1 << 19);
    let mut site = with_one_client(limits);
    (1..=20).for_each(|port| _ = establish(&mut site, address(1, port)));
    assert_repaired(&mut site, |site| {
        for port in 1..=20 {
            let mut payload = [0x40; 1400];
            site.random.fill(&mut payload[1390..]);
            site.forward(address(1, port), 0, &payload);
        }
    });
    assert!((1 << 18..3 << 18).contains(&site.gateway.stats().cache_bytes));
}

#[test]
fn requests_are_rationed_by_address_and_by_their_cost() {
    let undecodable = [&[0; 11][..], &[0x55; 12 + 160 * 5]].concat();
    for (kind, body, expected) in [
        (CONTROL, control(10, 16, 100), 6900..7100),
        (EACK, undecodable, 700..800),
    ] {
        let mut site = with_one_client(Limits::default());
        let mut signers = [1, 2].map(|port| (establish(&mut site, address(1, port)), port));
        let mut answers = 0;
        assert_repaired(&mut site, |site| {
            for _ in 0..25 {
                for (signer, port) in &mut signers {
                    let request = signer.sign(kind, 0, &body);
                    answers += site.send(address(1, *port), PEER, 0, &request).len();
                }
            }
        });
        assert!(expected.contains(&answers), "{answers}");
        assert!(rejected(&site, Rejected::Throttled) > 7000);
    }
}

#[test]
fn forgeries_and_replays_do_not_spend_an_endpoints_ration() {
    let (mut site, host) = (Site::new(Limits::default()), address(1, 1));
    let mut signer = establish(&mut site, host);
    let request = signer.sign(CONTROL, 0, &control(10, 16, 100));
    let forgery = [&request[..request.len() - 8], &[0; 8]].concat();
    for _ in 0..5000 {
        site.send(host, PEER, 0, &request);
        site.send(host, PEER, 0, &forgery);
    }
    site.wait(STEP);
    let request = signer.sign(CONTROL, 0, &control(10, 16, 100));
    assert_eq!(site.send(host, PEER, 0, &request).len(), 1);
    assert_eq!(rejected(&site, Rejected::Throttled), 0);
}

#[test]
fn a_neighbour_who_borrows_an_address_gets_none_of_its_packets() {
    let (mut site, victim) = (Site::new(Limits::default()), address(0, 5000));
    half_open(&mut site, victim, 7, USUAL_TERMS).unwrap();
    site.join(victim);
    site.forward(victim, 0, &[0x40; 1200]);
    let stats = site.gateway.stats();
    assert_eq!(
        (
            stats.sessions,
            stats.sessions_misdirected,
            stats.cache_bytes
        ),
        (0, 1, 0)
    );
    (0..20).for_each(|_| site.exchange(|_| false));
    assert_repaired(&mut site, |_| {});
}
