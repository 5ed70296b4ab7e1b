//! Which addresses a tunnel may lead to.

use sidekick::tunnel::Guard;

fn permitted(allowed: &[&str], addresses: &'static str) -> Vec<&'static str> {
    let guard = Guard::new(allowed.iter().map(|net| net.parse().unwrap()).collect());
    let own = ["203.0.113.7", "2001:db8::7"].map(|own| own.parse().unwrap());
    let permits = |address: &&str| guard.permits(address.parse().unwrap(), &own);
    addresses.split_whitespace().filter(permits).collect()
}

#[test]
fn only_public_addresses_pass() {
    let closed = "0.0.0.0 127.9.9.9 10.0.0.1 172.31.0.1 192.168.1.1 169.254.1.1 100.64.0.1
            224.0.0.1 255.255.255.255 :: ::1 fe80::1 fd00::1 ff02::1 ::ffff:127.0.0.1 ::10.0.0.1
            64:ff9b::10.0.0.1 2002:7f00:1:: 2001::1 203.0.113.7 ::ffff:203.0.113.7 2001:db8::7";
    assert_eq!(permitted(&[], closed), [""; 0]);
    let open = "203.0.113.8 ::ffff:192.0.2.1 64:ff9b::192.0.2.1 2001:db8::8";
    assert_eq!(permitted(&[], open).len(), 4);
}

#[test]
fn an_allowed_range_opens_just_itself() {
    assert_eq!(
        permitted(
            &["10.1.0.0/16", "203.0.113.7/32"],
            "10.1.2.3 ::ffff:10.1.2.3 10.2.0.1 203.0.113.7"
        ),
        ["10.1.2.3", "::ffff:10.1.2.3", "203.0.113.7"]
    );
}
