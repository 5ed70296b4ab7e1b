//! The released endpoint with today's proxy, and today's endpoint with the released proxy.
//! `scripts/test-release` builds this against both versions of the crate.
#![cfg(test)]
#![allow(deprecated, reason = "both versions are driven by the released names")]

use std::collections::{BTreeSet, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::{Duration, Instant};

const STEP: Duration = Duration::from_micros(500);
/// Long enough for today's pair to choose coded repair.
const DELAY: Duration = Duration::from_millis(12);
const WHOLE_RTT: Duration = Duration::from_millis(80);
const PACKETS: u64 = 3000;

#[derive(Debug, PartialEq)]
struct Outcome {
    never_received: u64,
    reported_lost: Vec<u64>,
    /// Every kind of message that either end sent.
    kinds: BTreeSet<&'static str>,
}

/// The session is up before the first loss, and packets follow the last.
fn is_lost(number: u64) -> bool {
    (200..PACKETS - 100).contains(&number) && number.is_multiple_of(37)
}

fn datagram(number: u64) -> Vec<u8> {
    let tag = BuildHasherDefault::<DefaultHasher>::default().hash_one(number);
    [number.to_be_bytes(), tag.to_be_bytes()].concat()
}

/// Sends `PACKETS` each way between an endpoint of one crate and a proxy of another.
macro_rules! run {
    ($endpoint:ident :: $new:ident, $proxy:ident) => {{
        use $proxy::proxy::{CacheBudget, Flow, Greeter, Recipient, Request, Scratch};
        #[allow(
            clippy::disallowed_methods,
            reason = "virtual time has to start somewhere"
        )]
        let mut now = Instant::now();
        let flow = Flow {
            endpoint: ([192, 0, 2, 2], 5000).into(),
            peer: ([192, 0, 2, 3], 443).into(),
        };
        let mut endpoint = $endpoint::Endpoint::$new(Default::default());
        endpoint.set_path_rtt(WHOLE_RTT, WHOLE_RTT);
        let greeter = Greeter::new(now, CacheBudget::new(1 << 24, 1 << 22)).unwrap();
        let (mut session, mut scratch) = (None, Scratch::default());
        let (mut up, mut down) = (VecDeque::new(), VecDeque::new());
        let (mut received, mut reported_lost, mut kinds) =
            (BTreeSet::new(), Vec::new(), BTreeSet::new());
        for number in 0..PACKETS + 500 {
            let mut send = |payload: &[u8]| down.push_back((now + DELAY, payload.to_vec()));
            if number < PACKETS {
                let payload = datagram(number);
                endpoint.on_sent(now, &payload, Some($endpoint::Packet::data(number)));
                if let Some(session) = &mut session {
                    $proxy::proxy::Session::handle_to_endpoint(session, now, &payload);
                }
                if !is_lost(number) {
                    send(&payload);
                    up.push_back((now + DELAY, payload));
                }
            }
            while up.front().is_some_and(|(due, _)| *due <= now) {
                let (_, payload) = up.pop_front().unwrap();
                kinds.extend(current::message_kind(&payload));
                match (Request::parse(&payload), &mut session) {
                    (Ok((request, Recipient::Offer)), session) => {
                        let offer =
                            greeter.offer(now, flow, request, None, session.as_ref(), &mut scratch);
                        send(offer.unwrap());
                    }
                    (Ok((request, Recipient::Accept)), session) => {
                        let accept = || greeter.accept(now, flow, request, || Some(1)).unwrap();
                        let session = session.get_or_insert_with(accept);
                        session
                            .accept_again(request, &mut scratch)
                            .map(&mut send)
                            .ok();
                    }
                    (Ok((request, _)), Some(session)) => {
                        session
                            .handle_request(now, request, false, &mut scratch, &mut send)
                            .unwrap();
                    }
                    (Err(_), Some(session)) => {
                        assert!(!current::is_message(&payload));
                        session.handle_from_endpoint(now, &payload, &mut scratch, &mut send);
                    }
                    (_, None) => {}
                }
            }
            if let Some(session) = &mut session {
                session.handle_timeout(now, &mut scratch, &mut send);
            }
            while down.front().is_some_and(|(due, _)| *due <= now) {
                let (_, payload) = down.pop_front().unwrap();
                if let Some(kind) = current::message_kind(&payload) {
                    kinds.insert(kind);
                    let outcome = endpoint.handle_message(now, &payload);
                    // An Offer or an Accept may answer a repeated request.
                    assert!(
                        outcome.is_ok() || matches!(kind, "offer" | "accept"),
                        "{kind}"
                    );
                    continue;
                }
                let number = u64::from_be_bytes(*payload.first_chunk().unwrap());
                if received.insert(number) {
                    let id = endpoint.identify(&payload);
                    endpoint.on_received(now, id, Some($endpoint::Packet::data(number)));
                }
            }
            endpoint.handle_timeout(now);
            reported_lost
                .extend(std::iter::from_fn(|| endpoint.poll_loss()).map(|loss| loss.number));
            let mut buffer = [0; $endpoint::MAX_MESSAGE_SIZE];
            while let Some(transmit) = endpoint.poll_transmit(now, &mut buffer) {
                up.push_back((now + DELAY, buffer[..transmit.len].to_vec()));
            }
            now += STEP;
        }
        Outcome {
            never_received: PACKETS - received.len() as u64,
            reported_lost,
            kinds,
        }
    }};
}

#[test]
fn the_released_pair_repairs_and_reports_every_loss() {
    let outcome = run!(released::new, released);
    assert_eq!(outcome.never_received, 0);
    assert!(
        outcome
            .reported_lost
            .into_iter()
            .eq((0..PACKETS).filter(|&number| is_lost(number)))
    );
}

#[test]
fn the_released_endpoint_fares_the_same_with_todays_proxy() {
    assert_eq!(run!(released::new, current), run!(released::new, released));
}

#[test]
fn todays_endpoint_fares_the_same_with_the_released_proxy() {
    assert_eq!(
        run!(current::with_decoding, released),
        run!(released::new, released)
    );
}

#[test]
fn a_program_written_for_the_released_endpoint_fares_the_same_with_todays_pair() {
    assert_eq!(run!(current::new, current), run!(released::new, released));
}
