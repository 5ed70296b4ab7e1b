//! Well-authenticated nonsense, from an endpoint to the gateway and from a proxy to an endpoint.

use std::time::{Duration, Instant};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sidekick_protocol::{Endpoint, MAX_MESSAGE_SIZE, Packet, Settings, Status, is_message};
use sidekick_proxy::Limits;
use sidekick_quack::{PowerSums, Riblt};

use crate::by_hand::{CONTROL, EACK, HEADER_LEN, PUBLIC_KEY, Signer, message};
use crate::limits::{assert_repaired, half_open, with_one_client};
use crate::site::{PEER, address};

/// Identifiers come from so few that the nonsense often names real packets.
const IDS: u32 = 24;
/// The kinds of Listing and Symbol follow it.
const FEEDBACK: u8 = 11;

#[derive(Clone, Debug)]
enum Step {
    /// A base datagram with this identifier and length, toward the endpoint or from it.
    Packet(bool, u32, usize),
    Wait(Duration),
    /// Its kind, epoch and body. A proxy's Report and Verdict are the two kinds after an endpoint's.
    Message(u8, u8, Vec<u8>),
}

fn bytes(most: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![0..3_u8, any::<u8>(), Just(u8::MAX)], 0..most)
}

fn sketch(riblt: bool) -> impl Strategy<Value = Vec<u8>> {
    let changes = vec((0..IDS, prop::bool::weighted(0.9)), 0..30);
    (changes, 1..200_usize).prop_map(move |(changes, symbols)| {
        let (mut table, mut sums, mut out) = (Riblt::new(200), PowerSums::new(200), Vec::new());
        for (id, insert) in changes {
            match insert {
                true => (table.insert(id), sums.insert(id)),
                false => (table.remove(id), sums.remove(id)),
            };
        }
        match riblt {
            true => table.write(symbols, &mut out),
            false => sums.write(symbols, &mut out),
        }
        out
    })
}

fn eack(riblt: bool) -> impl Strategy<Value = Vec<u8>> {
    let fields = (0..16_u8, 0..IDS, 0..IDS, [0..3_u8, 0..3, 0..3, 0..3, 0..3]);
    (fields, vec((0..IDS, any::<u8>()), 0..34), sketch(riblt)).prop_map(
        |((flags, anchor, last, small), queries, sketch)| {
            let mut body = vec![flags];
            body.extend(
                (flags & 8 != 0)
                    .then(|| anchor.to_be_bytes())
                    .iter()
                    .flatten(),
            );
            body.extend(last.to_be_bytes().into_iter().chain(small));
            body.push(queries.len() as u8);
            for (after, span) in queries {
                body.extend(after.to_be_bytes().into_iter().chain([span]));
            }
            [body, sketch].concat()
        },
    )
}

fn control() -> impl Strategy<Value = Vec<u8>> {
    (
        0..130_u8,
        0..12_u8,
        vec(prop_oneof![0..3_u8, any::<u8>()], 5),
    )
        .prop_map(|(threshold, sums, rest)| [vec![threshold, sums], rest].concat())
}

fn report() -> impl Strategy<Value = Vec<u8>> {
    (0..4_u8, 0..2_u8, 0..8_u8, any::<[u8; 2]>(), sketch(false)).prop_map(
        |(flags, gaps, echo, held, quack)| [&[flags, gaps, 0, echo][..], &held, &quack].concat(),
    )
}

fn verdict() -> impl Strategy<Value = Vec<u8>> {
    (0..3_u8, 0..12_u8, any::<[u8; 3]>(), bytes(40)).prop_map(|(outcome, echo, counts, answers)| {
        [&[outcome, 0, echo][..], &counts, &answers].concat()
    })
}

/// Positions and rates are often small, so that they name real packets.
fn small_or_any<const N: usize>() -> impl Strategy<Value = Vec<u8>> {
    let small = (0..40_u8).prop_map(|low| [vec![0; N - 1], vec![low]].concat());
    prop_oneof![4 => small, 1 => vec(any::<u8>(), N)]
}

fn feedback() -> impl Strategy<Value = Vec<u8>> {
    let anchor = prop::option::of(small_or_any::<4>());
    let run = (small_or_any::<4>(), any::<u8>(), 0..4_u8);
    let run = run.prop_map(|(first, count, flags)| [first, vec![count, flags]].concat());
    (
        anchor,
        small_or_any::<4>(),
        any::<[u8; 8]>(),
        vec(run, 0..34),
    )
        .prop_map(|(anchor, needed, coding, runs)| {
            let flags = vec![anchor.is_some().into()];
            let (anchor, count) = (anchor.unwrap_or_default(), vec![runs.len() as u8]);
            [flags, anchor, needed, coding.to_vec(), count, runs.concat()].concat()
        })
}

/// A Listing and then a part of a symbol, which a Listing's reader ignores.
fn symbol() -> impl Strategy<Value = Vec<u8>> {
    let answer = (
        small_or_any::<2>(),
        any::<[u8; 2]>(),
        small_or_any::<4>(),
        any::<u8>(),
    );
    let answer = answer
        .prop_map(|(echo, seen, oldest, rate)| [echo, seen.to_vec(), oldest, vec![rate]].concat());
    let ids = vec((0..IDS as u8).prop_map(|id| [0, 0, id]), 0..12);
    // Most start with a valid form of codepoints, so that they reach the decoder.
    let content = (0..6_u8, bytes(950)).prop_map(|(form, bytes)| [vec![form], bytes].concat());
    let part = (0..4_u8, small_or_any::<1>(), 0..3_u8, 0..4_u8, content);
    let part = part.prop_map(|(key, window, index, parts, bytes)| {
        [vec![0, key], window, vec![index, parts], bytes].concat()
    });
    (
        prop::option::of(answer),
        any::<[u8; 4]>(),
        small_or_any::<4>(),
        ids,
        part,
    )
        .prop_map(|(answer, time, first, ids, part)| {
            let (flags, count) = (vec![answer.is_some().into()], vec![ids.len() as u8]);
            [
                flags,
                answer.unwrap_or_default(),
                time.to_vec(),
                first,
                count,
                ids.concat(),
                part,
            ]
            .concat()
        })
}

fn steps(
    robin: impl Strategy<Value = Vec<u8>>,
    packrat: impl Strategy<Value = Vec<u8>>,
    coded: impl Strategy<Value = (u8, Vec<u8>)>,
) -> impl Strategy<Value = Vec<Step>> {
    let epoch = || prop_oneof![4 => Just(0), 1 => 0..3_u8];
    let step = prop_oneof![
        10 => (any::<bool>(), 0..IDS, 0..1500_usize).prop_map(|(a, b, c)| Step::Packet(a, b, c)),
        3 => (0..22_u32).prop_map(|bits| Step::Wait(Duration::from_micros(1 << bits))),
        2 => (epoch(), robin).prop_map(|(epoch, body)| Step::Message(CONTROL, epoch, body)),
        4 => (epoch(), packrat).prop_map(|(epoch, body)| Step::Message(EACK, epoch, body)),
        4 => (epoch(), coded).prop_map(|(epoch, (kind, body))| Step::Message(kind, epoch, body)),
        1 => (4..14_u8, epoch(), bytes(1200)).prop_map(|(a, b, c)| Step::Message(a, b, c)),
    ];
    vec(step, 0..150)
}

fn packet(id: u32, length: usize) -> Vec<u8> {
    [&vec![0x40; length][..], &id.to_be_bytes()].concat()
}

/// Plays the proxy's part of the handshake, from so far away that an endpoint that can decode does.
fn lure(endpoint: &mut Endpoint, now: &mut Instant) -> Signer {
    let mut buffer = [0; MAX_MESSAGE_SIZE];
    let mut next = |endpoint: &mut Endpoint, now| {
        endpoint.poll_transmit(now, &mut buffer).unwrap();
        buffer[HEADER_LEN..][..32].to_vec()
    };
    endpoint.on_sent(*now, b"first packet", None);
    let key = next(endpoint, *now);
    *now += Duration::from_millis(40);
    let now = *now;
    let offer = [&key[..8], &[0; 16], &[7], &[0; 18]].concat();
    endpoint
        .handle_message(now, &message(2, 0, 0, 1, &offer))
        .unwrap();
    let signer = Signer::new(7, &next(endpoint, now));
    let accept = message(4, 0, 7, 2, &[&key[..8], &PUBLIC_KEY, &[7, 0, 2]].concat());
    endpoint.handle_message(now, &signer.seal(accept)).unwrap();
    assert_eq!(endpoint.stats().status, Status::Assisted);
    signer
}

/// Plays the steps to an endpoint, which must then let go of every gap within QUIC's idle timeout.
fn endpoint_withstands(mut endpoint: Endpoint, steps: Vec<Step>) -> Result<(), TestCaseError> {
    let mut now = Instant::now();
    let mut signer = lure(&mut endpoint, &mut now);
    let (mut sent, mut received) = (0, 0);
    let ending = vec![Step::Wait(Duration::from_secs(1)); 20];
    for step in steps.into_iter().chain(ending) {
        match step {
            Step::Packet(true, id, length) => {
                received += 1 + u64::from(length % 4 == 0);
                let id = endpoint.on_datagram(now, &packet(id, length));
                endpoint.on_received(now, id, Some(Packet::data(received)));
            }
            Step::Packet(false, id, length) => {
                endpoint.on_sent(now, &packet(id, length), Some(Packet::data(sent)));
                sent += 1;
            }
            Step::Wait(time) => now += time,
            Step::Message(kind, epoch, body) => {
                let _ = endpoint.handle_message(now, &signer.sign(kind + 1, epoch, &body));
            }
        }
        let (mut decoded, mut most) = (Vec::new(), 0..256);
        while endpoint.poll_decoded(&mut decoded).is_some() {
            prop_assert!(most.next().is_some() && decoded.len() <= 2046);
            endpoint.on_datagram(now, &decoded);
        }
        let mut turns = 0..100;
        while endpoint.poll_timeout().is_some_and(|due| due <= now) {
            prop_assert!(turns.next().is_some(), "it spins");
            endpoint.handle_timeout(now);
            endpoint.poll_transmit(now, &mut [0; MAX_MESSAGE_SIZE]);
        }
        while let Some(loss) = endpoint.poll_loss() {
            prop_assert!(loss.number < sent);
        }
    }
    prop_assert_eq!(endpoint.ack_ceiling(), None);
    Ok(())
}

#[test]
fn a_very_late_answer_does_not_stretch_the_hold() {
    let steps = vec![
        Step::Packet(false, 0, 0),
        Step::Wait(Duration::from_millis(500)),
        Step::Message(CONTROL, 0, vec![]),
        Step::Wait(Duration::from_secs(2)),
        Step::Wait(Duration::from_secs(2)),
        Step::Wait(Duration::from_millis(1250)),
        Step::Message(CONTROL, 0, vec![0; 18]),
        Step::Packet(true, 0, 0),
        Step::Message(EACK, 0, vec![0, 0, 1, 0, 0, 0]),
        Step::Packet(true, 0, 0),
        Step::Packet(true, 0, 0),
        Step::Message(EACK, 0, vec![0, 0, 2, 0, 0, 0]),
        Step::Wait(Duration::from_millis(2)),
        Step::Packet(true, 0, 0),
    ];
    endpoint_withstands(Endpoint::new(Settings::default()), steps).unwrap();
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 128, ..ProptestConfig::default() })]

    #[test]
    fn an_endpoint_gets_only_its_own_packets_and_harms_no_other(
        (riblt, steps) in any::<bool>().prop_flat_map(|riblt| (Just(riblt), steps(control(), eack(riblt), (Just(FEEDBACK), feedback())))),
        cache in 0..40_000_usize,
    ) {
        let mut limits = Limits::default();
        limits.cache_bytes_per_address = cache + (256 << 10) * usize::from(cache % 2 == 0);
        let (mut site, host) = (with_one_client(limits), address(1, 1));
        let mut signer = half_open(&mut site, host, 0, &[7, (!riblt).into(), 0]).unwrap();
        let (mut forwarded, mut repairs) = (Vec::new(), 0);
        for step in steps {
            match step {
                Step::Packet(true, id, length) => {
                    site.forward(host, 0, &packet(id, length));
                    forwarded.push(packet(id, length));
                }
                Step::Packet(false, id, length) => drop(site.send(host, PEER, 0, &packet(id, length))),
                Step::Wait(time) => site.wait(time),
                Step::Message(kind, epoch, body) => {
                    for answer in site.send(host, PEER, 0, &signer.sign(kind, epoch, &body)) {
                        repairs += usize::from(!is_message(&answer));
                        prop_assert!((is_message(&answer) && answer.len() <= MAX_MESSAGE_SIZE) || forwarded.contains(&answer));
                    }
                }
            }
            prop_assert!(repairs <= 16 + forwarded.len() / 2);
        }
        if cache % 2 == 0 && site.gateway.stats().sessions == 2 {
            assert_repaired(&mut site, |_| {});
        }
        site.clients.clear();
        site.wait(Duration::from_secs(31));
        let stats = site.gateway.stats();
        prop_assert_eq!((stats.sessions, stats.cache_bytes, stats.state_bytes), (0, 0, 0));
    }

    #[test]
    fn a_proxy_cannot_make_an_endpoint_spin_invent_packets_or_hold_a_gap_for_ever(
        steps in steps(report(), verdict(), (FEEDBACK..=FEEDBACK + 1, symbol())),
        can_decode in any::<bool>(),
    ) {
        let new = if can_decode { Endpoint::with_decoding } else { Endpoint::new };
        endpoint_withstands(new(Settings::default()), steps)?;
    }
}
