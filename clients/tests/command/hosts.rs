//! Hosts in network namespaces that exist only inside one test.

use std::fs::File;
use std::process::Command;
use std::{env, thread};

use nix::sched::{CloneFlags, setns};

use crate::site::{Site, skip, succeeds};

const INSIDE: &str = "SIDEKICK_TEST_ISOLATED";

/// Returns `true` in a copy of the calling test that is root of a private network, and `false` in
/// the original once that copy has passed. All that the copy starts ends with it.
pub fn is_isolated() -> bool {
    if env::var_os(INSIDE).is_some() {
        return true;
    }
    let isolate = |script: &str| {
        let mut command = Command::new("unshare");
        command.args([
            "-Urnm",
            "--pid",
            "--fork",
            "--kill-child",
            "--mount-proc",
            "sh",
            "-c",
        ]);
        command.arg(format!("mount -t tmpfs tmpfs /run && {script}"));
        command.env("PATH", env::var("PATH").unwrap() + ":/usr/sbin:/sbin");
        command
    };
    let probe = isolate("ip tuntap add mode tun && nft add table ip probe").output();
    if !probe.is_ok_and(|probe| probe.status.success()) {
        skip("it needs user namespaces, /dev/net/tun, iproute2 and nftables");
        return false;
    }
    let mut copy = isolate(r#""$0" --exact "$1""#);
    copy.arg(env::current_exe().unwrap())
        .arg(thread::current().name().unwrap());
    let output = copy.env(INSIDE, "1").output().unwrap();
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(report.contains("ok. 1 passed"), "{report}");
    false
}

#[derive(Clone, Copy)]
pub struct Host(&'static str);

impl Host {
    pub fn new(name: &'static str) -> Self {
        succeeds(Command::new("ip").args(["netns", "add", name]));
        let host = Self(name);
        host.run("ip link set lo up; echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad");
        host
    }

    /// Joins it to `gateway`, its default route, on the IPv4 subnet `v4` and the IPv6 subnet `v6`.
    /// Each end of the link is named after the other host, and the gateway's addresses end in 1.
    pub fn attach(self, gateway: Self, v4: &str, v6: &str) {
        let (own, other) = (self.0, gateway.0);
        self.run(&format!(
            "ip link add name {other} type veth peer name {own} netns {other}"
        ));
        for (host, link, last) in [(gateway, own, 1), (self, other, 2)] {
            host.run(&format!(
                "ip address add {v4}.{last}/24 dev {link}; ip address add {v6}::{last}/64 dev {link}
                ip link set dev {link} up"
            ));
        }
        self.run(&format!(
            "ip route add default via {v4}.1; ip route add default via {v6}::1"
        ));
    }

    pub fn forward(self) {
        self.run("cd /proc/sys/net; echo 1 >ipv4/ip_forward; echo 1 >ipv6/conf/all/forwarding");
    }

    /// The output of a shell script that must succeed.
    #[track_caller]
    pub fn run(self, script: &str) -> String {
        let output = succeeds(Command::new("nsenter").args([&self.flag(), "sh", "-ec", script]));
        String::from_utf8(output).unwrap()
    }

    pub fn sidekick(self, site: &Site, args: &str) -> Command {
        let mut command = site.command("nsenter", &self.flag());
        command
            .arg(env!("CARGO_BIN_EXE_sidekick"))
            .args(args.split_whitespace());
        command
    }

    /// The sockets that `work` opens stay on this host.
    pub fn enter<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            let namespace = File::open(format!("/run/netns/{}", self.0)).unwrap();
            setns(namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    fn flag(self) -> String {
        format!("--net=/run/netns/{}", self.0)
    }
}
