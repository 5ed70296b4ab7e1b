//! What the commands with a TUN device share.

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use sidekick::tunnel::{Device, IpNet};
use sidekick_service::Capability;

use crate::failure::{Exit, Failure};

/// The kernel puts the first free number in place of `%d`.
const DEFAULT_NAME: &str = "sidekick%d";
/// Linux's limit.
const MAX_NAME: usize = 15;

pub fn create(name: Option<&str>, queues: usize) -> Result<Device, Failure> {
    Device::create(name.unwrap_or(DEFAULT_NAME), queues).map_err(|error| {
        let fix = match error.kind() {
            ErrorKind::PermissionDenied => {
                "run as root, or grant CAP_NET_ADMIN and access to /dev/net/tun, as with: \
                 setcap cap_net_admin+ep /usr/bin/sidekick"
            }
            ErrorKind::AlreadyExists => "choose another name with --device",
            _ => "run `modprobe tun`, or give the container /dev/net/tun and CAP_NET_ADMIN",
        };
        Exit::Listen.with(format!("cannot make a TUN device: {error}"), fix)
    })
}

pub fn drop_privilege(keep: &[Capability]) -> Result<(), Failure> {
    sidekick_service::drop_privilege(keep).map_err(|error| {
        let cause = format!("cannot drop privilege: {error}");
        Exit::Usage.with(cause, "allow the system calls capset and setresuid")
    })
}

/// For an error that ends a running tunnel.
pub fn failed(error: io::Error) -> Failure {
    match error.kind() {
        ErrorKind::Other => Exit::Receive.with(error, "start the command again"),
        _ => error.into(),
    }
}

pub fn name(text: &str) -> Result<String, &'static str> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    match (1..=MAX_NAME).contains(&text.len()) && text.chars().all(is_allowed) {
        true => Ok(text.into()),
        false => Err("give up to 15 letters, digits, hyphens and underscores"),
    }
}

pub fn range(text: &str) -> Result<IpNet, &'static str> {
    let range = text.parse().or(text.parse::<IpAddr>().map(IpNet::from));
    range.or(Err("give an address, or a range such as 10.0.0.0/8"))
}
