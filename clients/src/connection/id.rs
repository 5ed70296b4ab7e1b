//! Connection IDs (RFC 9000, section 5.1).

/// Length of the connection IDs that we issue: unguessable, yet cheap in every packet.
pub(crate) const CID_LEN: usize = 8;

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    boring::rand::rand_bytes(&mut bytes).expect("BoringSSL aborts rather than fail to be random");
    bytes
}

/// A server's connection ID. It keeps the first byte of the client's Destination Connection ID, so
/// that all packets of a connection can be steered to one worker by that byte.
pub(super) fn server_cid(dcid: &[u8]) -> [u8; CID_LEN] {
    let mut id = random::<CID_LEN>();
    id[0] = dcid.first().copied().unwrap_or_default();
    id
}
