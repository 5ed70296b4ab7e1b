//! Flows that pause, move or lose their proxy.

use std::time::Duration;

use sidekick_proxy::{Gateway, Limits};

use crate::limits::{assert_repaired, with_one_client};
use crate::site::Site;

/// Gives the endpoint a second of lossy traffic to notice a change, and expects a new session.
#[track_caller]
fn assert_resumes(mut site: Site) {
    (0..1000).for_each(|_| site.exchange(|number| number % 10 == 0));
    assert_repaired(&mut site, |_| {});
    assert_eq!(site.clients[0].endpoint.stats().sessions, 2);
}

fn pause(site: &mut Site, seconds: u32) {
    (0..10 * seconds).for_each(|_| site.wait(Duration::from_millis(100)));
}

#[test]
fn a_short_pause_frees_the_cache_and_keeps_the_session() {
    let mut site = with_one_client(Limits::default());
    pause(&mut site, 20);
    let stats = site.gateway.stats();
    assert_eq!((stats.sessions, stats.cache_bytes), (1, 0));
    assert_repaired(&mut site, |_| {});
    assert_eq!(site.clients[0].endpoint.stats().sessions, 1);
}

#[test]
fn an_idle_flow_is_forgotten_and_assisted_again_when_it_wakes() {
    let mut site = with_one_client(Limits::default());
    pause(&mut site, 45);
    assert_eq!(site.gateway.stats().state_bytes, 0);
    assert_eq!(site.gateway.poll_timeout(), None);
    assert_resumes(site);
}

#[test]
fn a_port_that_a_nat_rebinds_gets_a_new_session() {
    let mut site = with_one_client(Limits::default());
    site.clients[0].address.set_port(6000);
    assert_resumes(site);
}

#[test]
fn a_migrated_flow_is_assisted_at_once() {
    let mut site = with_one_client(Limits::default());
    site.clients[0].address = crate::site::address(9, 6000);
    site.clients[0].endpoint.on_path_changed();
    (0..5).for_each(|_| site.exchange(|_| false));
    assert_repaired(&mut site, |_| {});
    assert_eq!(
        site.gateway.stats().sessions,
        1,
        "the old session was closed"
    );
}

#[test]
fn an_endpoint_that_moves_to_another_link_gets_a_new_session() {
    let mut site = with_one_client(Limits::default());
    site.clients[0].link = 1;
    assert_resumes(site);
}

#[test]
fn a_restarted_proxy_is_found_again() {
    let mut site = with_one_client(Limits::default());
    site.gateway = Gateway::new(Limits::default(), site.now).unwrap();
    assert_resumes(site);
}

#[test]
fn a_first_packet_that_ends_in_zeros_is_cached() {
    let (mut site, host) = (Site::new(Limits::default()), crate::site::address(1, 1));
    crate::limits::establish(&mut site, host);
    site.forward(host, 0, &[0; 1200]);
    assert!(site.gateway.stats().cache_bytes > 0);
}
