//! The examples in the release's crates and manual, as they were published.
#![allow(unused_imports, reason = "the examples are kept as they were")]
#![allow(
    deprecated,
    reason = "a released name may live on as a deprecated alias"
)]

type Outcome = Result<(), Box<dyn std::error::Error>>;

#[test]
fn http() -> Outcome {
    use sidekick::*;
    use std::{net::SocketAddr, time::Instant};

    let identity = Identity::self_signed(&["localhost"])?;
    let hello = |_: &Head| Reply::Now(Response::new(200).body(Bytes::from("hello")));
    let mut server = Server::new(&identity, Transport::default(), hello)?;

    let trust = Trust::from_pem(identity.certificate_pem())?;
    let route = Route {
        local: "127.0.0.1:5000".parse()?,
        peer: "127.0.0.1:443".parse()?,
    };
    let now = Instant::now();
    let mut fetch = Fetch::connect(now, "localhost", route, &trust, Transport::default())?;
    fetch.send(Request::new("GET", "localhost", "/"), Discard);

    fn carry(from: &mut dyn Endpoint, to: &mut dyn Endpoint) {
        let mut datagram = [0; MAX_DATAGRAM];
        from.handle_timeout(Instant::now());
        while let Some(sent) = from.poll_transmit(Instant::now(), &mut datagram) {
            to.handle_datagram(
                Instant::now(),
                sent.route.reversed(),
                &mut datagram[..sent.len],
            );
        }
    }
    while fetch.outcome().is_none() {
        carry(&mut fetch, &mut server);
        carry(&mut server, &mut fetch);
    }
    assert_eq!(fetch.stats().body_bytes_received, 5);
    Ok(())
}

#[test]
fn media() -> Outcome {
    use sidekick_media::{Key, Peer, Receiver, ReceiverSettings, Sender, SenderSettings};
    use std::time::Instant;

    let (now, key) = (
        Instant::now(),
        Key::new("one line of text that both ends have"),
    );
    let (here, there) = ("192.0.2.1:5004".parse()?, "192.0.2.2:5004".parse()?);
    let mut sender = Sender::new(&key, there, SenderSettings::default())?;
    let mut receiver = Receiver::new(&key, ReceiverSettings::default())?;

    sender.send_frame(now, b"hello")?;
    let mut datagram = Vec::new();
    // The second round shows the receiver that the sender is live, and no recording.
    for _ in 0..2 {
        while sender.poll_transmit(now, &mut datagram).is_some() {
            receiver.handle_datagram(now, here, &mut datagram);
        }
        while receiver.poll_transmit(now, &mut datagram).is_some() {
            sender.handle_datagram(now, there, &mut datagram);
        }
    }
    assert_eq!(receiver.poll_frame().unwrap(), b"hello");
    Ok(())
}

#[test]
fn congestion() {
    use sidekick_congestion::{Ack, Controller, Rtt, Settings};
    use std::time::{Duration, Instant};

    let start = Instant::now();
    let mut controller = Controller::new(Settings::default(), 1200, 10);
    controller.on_sent(start, 12_000, 0);

    let rtt = Duration::from_millis(50);
    controller.on_acked(
        start + rtt,
        &Ack::new(12_000, start, 0, Rtt::new(rtt, rtt, rtt)),
    );
    assert_eq!(controller.window(), 24_000);
}

#[test]
fn lab() -> Outcome {
    use sidekick_lab::{Scenario, Variant, simulate};

    let mut scenario = Scenario::named("upload")?;
    scenario.set("work.size", "1MB")?;
    scenario.set("client.cc", "cubic")?;
    scenario.set("near.loss", "4%")?;

    let lossy = simulate(&scenario, Variant::Unassisted, 1..=3)?;
    let lossless = simulate(&scenario, Variant::Lossless, 1..=3)?;
    assert!(lossy.ratio_to(&lossless) < 0.5);
    Ok(())
}

#[test]
fn protocol() {
    use sidekick_protocol::{Endpoint, Packet, Settings};
    use std::time::Instant;

    let now = Instant::now();
    let mut endpoint = Endpoint::new(Settings::default());

    // Sending the first datagram starts the search for a proxy.
    endpoint.on_sent(now, b"some ciphertext", Some(Packet::data(0)));
    let mut buffer = [0; sidekick_protocol::MAX_MESSAGE_SIZE];
    let transmit = endpoint.poll_transmit(now, &mut buffer).unwrap();
    assert!(sidekick_protocol::is_message(&buffer[..transmit.len]));
    assert_eq!(
        transmit.to, None,
        "it goes to the peer, along the base connection"
    );

    // From here on: `handle_message` or `on_received` for each datagram that arrives,
    // `handle_timeout` at `poll_timeout`, and then `poll_loss` and `poll_transmit`.
    assert!(endpoint.poll_timeout().is_some());
}

#[test]
fn proxy() -> Outcome {
    use sidekick_protocol::{Endpoint, MAX_MESSAGE_SIZE, Settings, message_kind};
    use sidekick_proxy::{Datagram, Gateway, Limits};
    use std::time::Instant;

    let now = Instant::now();
    let mut gateway = Gateway::new(Limits::default(), now)?;

    let mut endpoint = Endpoint::new(Settings::default());
    endpoint.on_sent(now, b"some ciphertext", None);
    let mut buffer = [0; MAX_MESSAGE_SIZE];
    let len = endpoint.poll_transmit(now, &mut buffer).unwrap().len;

    let (source, destination) = ("192.0.2.2:5000".parse()?, "198.51.100.2:443".parse()?);
    let discover = Datagram {
        source,
        destination,
        payload: &buffer[..len],
    };
    let mut replies = Vec::new();
    gateway.handle_from_endpoint(now, discover, (), &mut |reply| {
        replies.push((reply.destination, message_kind(reply.payload)));
    });
    assert_eq!(replies, [(source, Some("offer"))]);
    Ok(())
}

#[test]
fn power_sums() -> Outcome {
    use sidekick_quack::{Difference, PowerSums};

    let sent = [0x5eed_u32, 0xfeed, 0xbead, 0xdeed];
    let mut sender = PowerSums::new(10);
    sender.insert_batch(&sent);

    let mut proxy = PowerSums::<u32>::new(10);
    proxy.insert_batch(&[0x5eed, 0xbead, 0xdeed]);
    let mut quack = Vec::new();
    proxy.write(10, &mut quack);
    assert_eq!(quack.len(), 48);

    let mut difference = Difference::default();
    sender.reconcile(&PowerSums::read(&quack)?, &sent, &mut difference)?;
    assert_eq!(difference.missing, [0xfeed]);
    Ok(())
}

#[test]
fn riblt() -> Outcome {
    use sidekick_quack::{Difference, Riblt};

    let (mut proxy, mut client) = (Riblt::new(160), Riblt::new(160));
    proxy.insert_batch(&[11, 12, 13, 14]);
    client.insert_batch(&[11, 13, 14, 99]);
    let mut eack = Vec::new();
    client.write(Riblt::symbols_for(4), &mut eack);

    let mut difference = Difference::default();
    proxy.reconcile(&Riblt::read(&eack)?, &mut difference)?;
    assert_eq!((difference.missing, difference.extra), (vec![12], vec![99]));
    Ok(())
}

#[test]
fn packed_riblt() {
    use sidekick_quack::{PackedRiblt, Riblt};

    let (mut sketch, mut unpacked) = (Riblt::new(160), Riblt::new(1));
    sketch.insert(11);
    let mut packed = PackedRiblt::new(&sketch);
    packed.insert_batch(&[12, 13]);
    packed.unpack_into(&mut unpacked);
    sketch.insert_batch(&[12, 13]);
    assert_eq!(unpacked, sketch);
}

#[test]
fn patcher() -> Outcome {
    let stack = sidekick_patcher::Stack::open("quiche")?;
    assert_eq!(stack.archive_variable(), "SIDEKICK_QUICHE_ARCHIVE");
    Ok(())
}

/// It has only to compile: the example of the lab crate makes the same calls on a shorter transfer.
#[expect(dead_code, reason = "its twenty transfers take too long")]
fn lab_manual() -> Outcome {
    use sidekick_lab::{Scenario, Variant, simulate};

    let mut scenario = Scenario::named("upload")?;
    scenario.set("near.loss", "4%")?;
    let assisted = simulate(&scenario, Variant::Assisted, 1..=10)?;
    let lossless = simulate(&scenario, Variant::Lossless, 1..=10)?;
    println!("{:.2}", assisted.ratio_to(&lossless));
    Ok(())
}

/// `scripts/test-embedding` runs these two calls in a whole client.
#[expect(dead_code, reason = "it has only to compile here")]
fn embedding_manual(config: &mut quiche::Config) {
    config.set_assist(Default::default()); // look for a proxy, and take its help both ways
    config.set_controller(Default::default()); // our paced controller; only senders need it
}
