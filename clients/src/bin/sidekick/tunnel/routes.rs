//! The routes that send a range into the tunnel, and leave the way to its servers outside.
//!
//! A route to the server by another device, or a policy rule, would outlive a killed process, and
//! would be wrong once the machine is on another network. So the range is cut around the server's
//! address, and every piece belongs to the TUN device and goes with it.

use std::net::IpAddr;

use sidekick::tunnel::IpNet;

/// The pieces of `range`. `others` are the machine's routes, such as that of its LAN: where one
/// would beat a route to the whole range, it gets no piece that would beat it.
pub fn pieces(range: IpNet, servers: &[IpAddr], others: &[IpNet]) -> Vec<IpNet> {
    // Two halves beat a default route whatever its metric.
    let whole = range.prefix_len().max(1);
    let (mut left, mut pieces) = (vec![range.trunc()], Vec::new());
    while let Some(piece) = left.pop() {
        if piece.prefix_len() > whole && others.contains(&piece) {
            continue;
        }
        if piece.prefix_len() >= whole && !servers.iter().any(|server| piece.contains(server)) {
            pieces.push(piece);
        } else if let Ok(halves) = piece.subnets(piece.prefix_len() + 1) {
            left.extend(halves);
        }
    }
    pieces
}
