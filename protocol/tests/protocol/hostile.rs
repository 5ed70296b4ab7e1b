//! Messages that are forged, replayed, cut short or made up.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sidekick_protocol::proxy::Flow;
use sidekick_protocol::{MAGIC, Rejected, Settings, Status};

use crate::harness::{FLOW, Net, PROXY, ms};

fn busy() -> Net {
    let mut net = Net::distant();
    net.upload(60, |number| number == 9);
    net.download(60, |number| number == 209);
    net.run(ms(50));
    net
}

#[test]
fn a_replay_or_any_changed_or_missing_byte_is_refused() {
    let mut net = busy();
    for kind in ["control", "eack", "report", "verdict", "manifest"] {
        let message = net.sent(kind).last().unwrap().to_vec();
        let mut deliver = |bytes: &[u8]| match kind {
            "control" | "eack" => net.tell_proxy(FLOW, false, bytes),
            _ => net.endpoint.handle_message(net.now, bytes),
        };
        assert_eq!(deliver(&message), Err(Rejected::Stale), "{kind}");
        for index in 0..message.len() {
            let mut changed = message.clone();
            changed[index] ^= 0x40;
            for bytes in [&changed[..], &message[..index]] {
                assert!(
                    deliver(bytes).is_err_and(|cause| cause != Rejected::Stale),
                    "{kind} {index}"
                );
            }
        }
    }
}

#[test]
fn a_cookie_holds_only_for_its_flow_and_only_for_a_while() {
    let mut net = Net::established(Settings::default());
    let open = net.sent("open")[0].to_vec();
    net.session = None;
    let neighbour = Flow {
        endpoint: PROXY,
        ..FLOW
    };
    assert_eq!(
        net.tell_proxy(neighbour, false, &open),
        Err(Rejected::Forged)
    );
    net.now += ms(17_000);
    assert_eq!(net.tell_proxy(FLOW, false, &open), Err(Rejected::Forged));
}

#[test]
fn a_neighbour_cannot_take_over_a_flow_that_has_a_session() {
    let (mut net, other) = (busy(), busy());
    for kind in ["discover", "open", "control", "eack"] {
        assert!(
            net.tell_proxy(FLOW, false, other.sent(kind)[0]).is_err(),
            "{kind}"
        );
    }
}

#[test]
fn an_offer_for_another_endpoint_is_ignored() {
    let offer = busy().sent("offer")[0].to_vec();
    let mut net = Net::idle(Settings::default());
    net.upload(1, |_| false);
    assert_eq!(
        net.endpoint.handle_message(net.now, &offer),
        Err(Rejected::Unexpected)
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..ProptestConfig::default() })]

    #[test]
    fn junk_is_counted_and_leaves_the_session_working(
        junk in prop::collection::vec((0..15_u8, prop::collection::vec(any::<u8>(), 0..1300)), 20),
    ) {
        let mut net = busy();
        let mut expected = net.endpoint.stats().messages_rejected;
        for (kind, rest) in junk {
            let message = [&MAGIC[..], &[1, kind], &rest].concat();
            prop_assert!(net.tell_proxy(FLOW, false, &message).is_err());
            let refused = net.endpoint.handle_message(net.now, &message).is_err();
 let peers_search = matches!(kind, 1 | 3);
 prop_assert!(refused || peers_search);
 expected += u64::from(refused);
        }
        prop_assert_eq!(net.endpoint.stats().messages_rejected, expected);
        net.download(60, |number| number == 80);
        prop_assert_eq!((net.endpoint.stats().status, net.never_received()), (Status::Assisted, vec![]));
    }
}
