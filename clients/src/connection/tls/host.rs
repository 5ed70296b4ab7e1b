//! Whether a server's certificate names the host (RFC 9525), by the same rules as curl.

use std::net::{IpAddr, Ipv4Addr};

use boring::error::ErrorStack;
use boring::nid::Nid;
use boring::ssl::SslRef;
use boring::x509::verify::X509VerifyFlags;
use boring::x509::{X509Ref, X509StoreContextRef, X509VerifyError};

use super::pinned::Pinned;

/// Makes a connection accept only certificates for `host`, a name or an IP address.
pub(crate) fn expect_host(tls: &mut SslRef, host: &str) -> Result<(), ErrorStack> {
    // RFC 6066, section 3 allows only a name as the server name, and no trailing dot.
    let host = without_root_label(host).to_owned();
    let check = tls.verify_param_mut();
    // As in curl, a trusted certificate need not be a root.
    check.set_flags(X509VerifyFlags::PARTIAL_CHAIN);
    match host.parse::<IpAddr>() {
        Ok(address) => check.set_ip(address)?,
        Err(_) => check.set_host(&host).and(tls.set_hostname(&host))?,
    }
    let pinned = Pinned::of(tls);
    // Two kinds of failure get a second look. The library goes on to its other checks after either.
    tls.set_verify_callback(tls.verify_mode(), move |passed, check| {
        let excused = !passed && (pinned.excuses(check) || is_false_mismatch(check, &host));
        if excused {
            check.set_error(Ok(()));
        }
        passed || excused
    });
    Ok(())
}

fn is_false_mismatch(check: &X509StoreContextRef, host: &str) -> bool {
    let mismatches = [
        Err(X509VerifyError::HOSTNAME_MISMATCH),
        Err(X509VerifyError::IP_ADDRESS_MISMATCH),
    ];
    mismatches.contains(&check.verify_result())
        && check.chain().is_some_and(|chain| {
            let has_issuer = chain.len() > 1;
            chain.get(0).is_some_and(|own| names(own, host, has_issuer))
        })
}

/// The cases that curl accepts and the library does not: an underscore under a wildcard, a trailing
/// dot in the certificate, and a common name that is an address or stands beside other kinds of name.
fn names(certificate: &X509Ref, host: &str, has_issuer: bool) -> bool {
    let alternatives = certificate.subject_alt_names();
    let all = || alternatives.iter().flatten();
    if all().any(|name| name.dnsname().is_some() || name.ipaddress().is_some()) {
        let mut patterns = all().filter_map(|name| name.dnsname());
        return host.parse::<IpAddr>().is_err() && patterns.any(|one| matches(one, host));
    }
    // The library applies an issuer's name constraints to a common name only in this case.
    let is_constrained = alternatives.is_none() && host.parse::<Ipv4Addr>().is_ok();
    let common_name = certificate.subject_name().entries_by_nid(Nid::COMMONNAME);
    let common_name = common_name.last().map(|entry| entry.data().as_slice());
    (is_constrained || !has_issuer)
        && common_name.is_some_and(|name| name.eq_ignore_ascii_case(host.as_bytes()))
}

/// A wildcard is the whole first label, stands for exactly one, and has at least two after it.
fn matches(pattern: &str, name: &str) -> bool {
    let pattern = without_root_label(pattern);
    match (pattern.strip_prefix("*."), name.split_once('.')) {
        (Some(domain), Some((label, rest))) => {
            !label.is_empty() && domain.contains('.') && domain.eq_ignore_ascii_case(rest)
        }
        _ => pattern.eq_ignore_ascii_case(name),
    }
}

fn without_root_label(name: &str) -> &str {
    name.strip_suffix('.').unwrap_or(name)
}
