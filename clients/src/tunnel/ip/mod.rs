//! What CONNECT-IP (RFC 9484) puts on the wire: packets, ICMP errors, capsules and a request's scope.

pub(super) mod capsule;
pub(super) mod icmp;
pub(super) mod packet;
pub(super) mod scope;

/// The secret under which addresses are leased.
pub(super) fn random_key() -> u128 {
    let mut bytes = [0; size_of::<u128>()];
    boring::rand::rand_bytes(&mut bytes).expect("BoringSSL aborts rather than fails");
    u128::from_ne_bytes(bytes)
}
