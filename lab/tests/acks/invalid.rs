//! Frames and parameters that break the draft, in packets that the test seals itself.

use bytes::BytesMut;
use quinn_proto::crypto::ServerConfig;
use quinn_proto::{ConnectionError, ConnectionId};
use ring::{aead, hkdf};
use sidekick::AckPolicy;

use crate::pair::{DELAY, Pair, QUICHE, QUICHE_ID, QUINN, quiche_config, quinn_server_tls};

const FRAME_ENCODING_ERROR: u64 = 0x07;
const TRANSPORT_PARAMETER_ERROR: u64 = 0x08;
const PROTOCOL_VIOLATION: u64 = 0x0a;

/// An ACK_FREQUENCY frame that asks for this many microseconds.
fn ack_frequency(micros: u64) -> Vec<u8> {
    [
        &[0x40, 0xaf, 9, 1][..],
        &(micros | 3 << 62).to_be_bytes(),
        &[1],
    ]
    .concat()
}

#[test]
fn a_delay_out_of_range_is_a_protocol_violation() {
    for micros in [0, 999, 16_384_000, (1 << 62) - 1] {
        let error = error_for(AckPolicy::Tack, &ack_frequency(micros));
        assert_eq!(error, Some(PROTOCOL_VIOLATION), "{micros}");
    }
}

#[test]
fn the_extremes_of_each_field_are_accepted() {
    let huge = [&[0x40, 0xaf][..], &[0xff; 16], &[0x43, 0xe8], &[0xff; 8]].concat();
    for frame in [ack_frequency(1000), ack_frequency(16_383_999), huge] {
        assert_eq!(error_for(AckPolicy::Tack, &frame), None);
    }
}

#[test]
fn a_frame_cut_short_or_never_announced_is_an_encoding_error() {
    let stamp = [0x7a, 0xc0, 1, 8];
    for (policy, frame) in [
        (AckPolicy::Tack, &ack_frequency(1000)[..7]),
        (AckPolicy::Tack, &stamp),
        (AckPolicy::Standard, &ack_frequency(1000)),
        (AckPolicy::Standard, &[0x1f]),
    ] {
        let error = error_for(policy, frame);
        assert_eq!(error, Some(FRAME_ENCODING_ERROR), "{frame:x?}");
    }
}

#[test]
fn a_min_ack_delay_above_max_ack_delay_is_a_parameter_error() {
    assert_eq!(error_for_min_ack_delay(2000), None);
    assert_eq!(
        error_for_min_ack_delay(2001),
        Some(TRANSPORT_PARAMETER_ERROR)
    );
}

/// The error with which quiche closes on `frame`, as quinn hears it.
fn error_for(policy: AckPolicy, frame: &[u8]) -> Option<u64> {
    let mut pair = Pair::new(policy, true, None);
    let secret = pair.client_secret.0.lock().unwrap().clone();
    pair.give_quiche(&mut seal(&secret, frame));
    if pair.quiche.local_error().is_none() {
        assert_eq!(pair.quiche.ack_stats().unwrap().requests_received, 1);
        return None;
    }
    pair.run_for(2 * DELAY);
    match pair.ending {
        Some(ConnectionError::ConnectionClosed(close)) => Some(close.error_code.into()),
        other => panic!("quinn ended with {other:?}"),
    }
}

/// A 1-RTT packet (RFC 9001, section 5).
fn seal(secret: &[u8], frames: &[u8]) -> Vec<u8> {
    const NUMBER: [u8; 4] = [0, 0, 0, 100];
    let secret = hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, secret);
    let mut nonce: [u8; 12] = expand(&secret, "quic iv");
    nonce[11] ^= NUMBER[3];
    let key = aead::UnboundKey::new(&aead::AES_128_GCM, &expand::<16>(&secret, "quic key"));
    let mut header = [&[0x43][..], &QUICHE_ID, &NUMBER].concat();
    let (nonce, mut payload) = (aead::Nonce::assume_unique_for_key(nonce), frames.to_vec());
    aead::LessSafeKey::new(key.unwrap())
        .seal_in_place_append_tag(nonce, aead::Aad::from(&header), &mut payload)
        .unwrap();
    let key = expand::<16>(&secret, "quic hp");
    let key = aead::quic::HeaderProtectionKey::new(&aead::quic::AES_128, &key).unwrap();
    let mask = key.new_mask(&payload[..16]).unwrap();
    header[0] ^= mask[0] & 0x1f;
    for (byte, mask) in header[1 + QUICHE_ID.len()..].iter_mut().zip(&mask[1..]) {
        *byte ^= mask;
    }
    [header, payload].concat()
}

fn expand<const N: usize>(secret: &hkdf::Prk, label: &str) -> [u8; N] {
    struct Len(usize);
    impl hkdf::KeyType for Len {
        fn len(&self) -> usize {
            self.0
        }
    }
    let lengths = [0, N as u8, 6 + label.len() as u8];
    let info = [&lengths[..], b"tls13 ", label.as_bytes(), &[0]];
    let mut key = [0; N];
    secret
        .expand(&info, Len(N))
        .unwrap()
        .fill(&mut key)
        .unwrap();
    key
}

/// A server's error for a client that promises 2 ms and announces `micros`.
fn error_for_min_ack_delay(micros: u16) -> Option<u64> {
    let (id, mut config) = (QUICHE_ID.to_vec().into(), quiche_config(AckPolicy::Tack));
    config.set_max_ack_delay(2);
    let mut client = quiche::connect(None, &id, QUINN, QUICHE, &mut config).unwrap();
    let mut server = quiche::accept(&id, None, QUICHE, QUINN, &mut config).unwrap();
    let (mut buffer, from, to) = ([0; 1200], QUINN, QUICHE);
    while let Ok((len, _)) = client.send(&mut buffer) {
        let mut initial = announcing(&buffer[..len], micros);
        let _ = server.recv(&mut initial, quiche::RecvInfo { from, to });
    }
    server.local_error().map(|error| error.error_code)
}

/// Rewrites `min_ack_delay` in an Initial packet, whose keys anyone can work out.
fn announcing(datagram: &[u8], micros: u16) -> Vec<u8> {
    const PARAMETER: [u8; 5] = [0xff, 0x04, 0xde, 0x1b, 2];
    let id = &datagram[6..6 + usize::from(datagram[5])];
    let keys = quinn_server_tls()
        .initial_keys(1, &ConnectionId::new(id))
        .unwrap();
    // The source ID and an empty token come before a two-byte length.
    let length_at = 6 + id.len() + 1 + QUICHE_ID.len() + 1;
    let length = u16::from_be_bytes([datagram[length_at] & 0x3f, datagram[length_at + 1]]);
    let (number_at, end) = (length_at + 2, length_at + 2 + usize::from(length));
    let mut packet = datagram[..end].to_vec();
    keys.header.remote.decrypt(number_at, &mut packet);
    let (number, payload_at) = (packet[number_at].into(), number_at + 1);
    let mut payload = BytesMut::from(&packet[payload_at..]);
    keys.packet
        .remote
        .decrypt(number, &packet[..payload_at], &mut payload)
        .unwrap();
    if let Some(at) = payload.windows(5).position(|bytes| bytes == PARAMETER) {
        payload[at + 5..at + 7].copy_from_slice(&(0x4000 | micros).to_be_bytes());
    }
    packet[payload_at..payload_at + payload.len()].copy_from_slice(&payload);
    keys.packet.remote.encrypt(number, &mut packet, payload_at);
    keys.header.remote.encrypt(number_at, &mut packet);
    [&packet, &datagram[end..]].concat()
}
