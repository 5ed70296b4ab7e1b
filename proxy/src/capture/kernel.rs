//! What the running kernel supports.

/// Whether PACKET_VNET_HDR can describe a UDP GSO frame, which came with Linux 6.2. An older
/// kernel drops such a frame and stalls the ring, so there we do not ask.
pub fn kernel_describes_udp_offload() -> bool {
    let system = nix::sys::utsname::uname();
    system.is_ok_and(|system| release_is_at_least(&system.release().to_string_lossy(), [6, 2]))
}

fn release_is_at_least(release: &str, wanted: [u32; 2]) -> bool {
    let numbers = release.split(|c: char| !c.is_ascii_digit());
    numbers
        .map_while(|number| number.parse::<u32>().ok())
        .ge(wanted)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_compare_by_number() {
        for release in ["6.2", "6.2-rc1", "6.12.9+bpo-amd64", "10.0.1"] {
            assert!(release_is_at_least(release, [6, 2]), "{release}");
        }
        for release in ["6.1.0-28-amd64", "5.15.167", "6", ""] {
            assert!(!release_is_at_least(release, [6, 2]), "{release}");
        }
    }
}
