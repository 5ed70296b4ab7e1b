//! QUIC's variable-length integers (RFC 9000, section 16), as datagrams and capsules use them.

use bytes::Buf;
use octets::{Octets, OctetsMut};

pub(super) const MAX_LEN: usize = 8;

pub(super) fn take(bytes: &mut impl Buf) -> Option<u64> {
    let mut reader = Octets::with_slice(bytes.chunk());
    let value = reader.get_varint().ok()?;
    bytes.advance(reader.off());
    Some(value)
}

/// Up to three integers, followed by `tails`.
pub(super) fn join(varints: &[u64], tails: &[&[u8]]) -> Vec<u8> {
    let mut head = [0; 3 * MAX_LEN];
    let mut writer = OctetsMut::with_slice(&mut head);
    for &value in varints {
        writer
            .put_varint(value)
            .expect("a header has at most three numbers");
    }
    let len = writer.off();
    let mut bytes = Vec::with_capacity(len + tails.iter().map(|tail| tail.len()).sum::<usize>());
    bytes.extend_from_slice(&head[..len]);
    tails.iter().for_each(|tail| bytes.extend_from_slice(tail));
    bytes
}
