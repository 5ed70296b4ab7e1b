//! What only the kernel shows: an interface's MTU, ICMP errors, and a server that is killed.

use std::net::UdpSocket;
use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::site::*;

/// Starts a server, and a transfer each way, on a loopback interface of its own. `$1` is the stack,
/// `$2` the host, and `$3` and `$4` the MTU before and after the download has begun.
const SHRINKING_LOOPBACK: &str = r#"
set -e
ip link set lo up mtu "$3"
tc qdisc add dev lo root tbf rate 100mbit burst 100kb latency 100ms
"$SIDEKICK" serve --listen "$2:4433" --root root --cert cert.pem --key key.pem --upload --stack "$1" >listening &
trap "kill $!" EXIT
until [ -s listening ]; do sleep 0.01; done
fetch() { "$SIDEKICK" fetch -fsS -m 60 --cacert cert.pem "$@"; }
fetch -T root/file --stats up.json "https://$2:4433/copy" &
upload=$!
fetch "https://$2:4433/file" | { head -c 1 && ip link set lo mtu "$4" && cat; } >got
wait "$upload"
"#;

#[test]
fn transfers_fit_an_interface_that_is_small_or_shrinks() {
    let site = Site::new();
    let search_path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let isolated = |script: &str, args: &str| {
        let mut command = site.command("unshare", "-Urn sh -c");
        command.args([script, "sh"]).args(args.split_whitespace());
        command.env("SIDEKICK", env!("CARGO_BIN_EXE_sidekick"));
        command.env("PATH", &search_path).output()
    };
    let probe = isolated(
        "tc qdisc add dev lo root tbf rate 1mbit burst 9kb latency 1s",
        "",
    );
    if !probe.is_ok_and(|probe| probe.status.success()) {
        return skip("it needs user namespaces, iproute2 and tbf");
    }
    for args in [
        "quiche 127.0.0.1 1280 1280",
        "tquic [::1] 1280 1280",
        "quiche [::1] 1500 1280",
        "tquic 127.0.0.1 1500 1280",
    ] {
        site.write("listening", "");
        let output = isolated(SHRINKING_LOOPBACK, args).unwrap();
        assert!(output.status.success(), "{args}: {output:?}");
        assert!(site.read("got") == content() && site.read("root/copy") == content());
        std::fs::remove_file(site.path("root/copy")).unwrap();
    }
}

#[test]
fn a_closed_port_shows_though_a_proxy_has_answered() {
    let (site, port) = (Site::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let mut fetch = site.fetch(&format!("https://{}/", port.local_addr().unwrap()));
    let mut fetch = Running::start(fetch.stderr(Stdio::null()));
    let (_, client) = port.recv_from(&mut [0; 1500]).unwrap();
    let offer = [&sidekick_protocol::MAGIC[..], &[1, 2], &[0; 52]].concat();
    port.send_to(&offer, client).unwrap();
    drop(port);
    assert_eq!(fetch.wait().code(), Some(7));
}

#[test]
fn a_server_that_is_killed_and_restarted_resets_an_upload() {
    for stack in ["quiche", "tquic"] {
        let site = Site::new();
        let (mut first, url) = site.serve(&format!("--upload --stack {stack}"));
        let mut upload = site.begin_upload(&format!("{url}/new"));
        first.stop(Signal::SIGKILL);
        let listen = format!("--listen 127.0.0.1:{}", port_of(&url));
        let args =
            format!("serve {listen} --root root --cert cert.pem --key key.pem --stack {stack}");
        let _second = listening(&mut site.sidekick(&args));
        let code = upload.wait().code();
        let message = std::io::read_to_string(upload.0.stderr.take().unwrap()).unwrap();
        assert!(message.contains("stateless reset"), "{message}");
        assert_eq!(code, Some(56));
    }
}
