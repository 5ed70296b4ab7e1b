//! The servers of a real run, and the files that they share.

use std::fs::{self, File};
use std::io::{self, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use sidekick::Transport;
use sidekick_units::Bytes;

use super::namespace::Namespace;
use super::process::Process;
use super::programs::command;
use crate::Error;
use crate::pattern::Pattern;
use crate::scenario::{FlowPlan, Program, Server};

/// The file that is sent, in the working folder.
pub(super) const BODY: &str = "body";
const CERTIFICATE: &str = "certificate.pem";
const KEY: &str = "key.pem";
/// Caddy picks its certificate by name when a client sends none.
pub(super) const SERVER_NAME: &str = "server.test";

/// Writes the body, a certificate and its key to the working folder.
pub(super) fn write_files(size: Bytes) -> Result<(), Error> {
    let made = rcgen::generate_simple_self_signed([SERVER_NAME.to_owned()]);
    let made = made.map_err(Error::during("make a certificate"))?;
    fs::write(CERTIFICATE, made.cert.pem())
        .and_then(|()| fs::write(KEY, made.signing_key.serialize_pem()))
        .and_then(|()| File::create(BODY))
        .and_then(|mut file| io::copy(&mut Pattern::default().take(size.0), &mut file))
        .map(drop)
        .map_err(Error::during("write the files of the run"))
}

/// Starts a server that serves the files in `root` and stores uploads there.
pub(super) fn start(
    name: &str,
    plan: &FlowPlan,
    address: SocketAddr,
    root: &Path,
    namespace: &Namespace,
) -> Result<Process, Error> {
    let command = match (plan.tcp, plan.server.real_program()) {
        (Some(_), _) | (_, Program::Caddy) => caddy(address, root, start_sink(root, namespace)?)?,
        (None, Program::Sidekick) => sidekick(&plan.server, address, root)?,
        (None, Program::Ngtcp2) => ngtcp2(address, root)?,
    };
    let mut server = listen(name, command, address, namespace)?;
    if plan.tcp.is_some() {
        server.wait_until(|_| is_bound("tcp", address, namespace))?;
    }
    Ok(server)
}

/// Starts a program, and waits until it has bound `address`.
pub(super) fn listen(
    name: &str,
    command: Command,
    address: SocketAddr,
    namespace: &Namespace,
) -> Result<Process, Error> {
    let mut process = Process::start(name, command, namespace)?;
    process.wait_until(|_| is_bound("udp", address, namespace))?;
    Ok(process)
}

pub(super) fn is_bound(
    protocol: &str,
    address: SocketAddr,
    namespace: &Namespace,
) -> Result<bool, Error> {
    let version = if address.is_ipv4() { "" } else { "6" };
    let bound = format!(":{:04X} ", address.port());
    let sockets = namespace.sockets(&format!("{protocol}{version}"))?;
    Ok(sockets.iter().any(|row| row.contains(&bound)))
}

/// The flags that `sidekick fetch` and `sidekick serve` share.
pub(super) fn transport_flags(transport: Transport) -> Vec<String> {
    let mut flags = vec![
        format!("--cc={}", transport.controller),
        format!("--assist={}", transport.assist.assist),
        format!("--ack-policy={}", transport.ack_policy),
    ];
    flags.extend(
        transport
            .slow_start
            .map(|kind| format!("--slow-start={kind}")),
    );
    flags.extend((!transport.ecn).then(|| "--no-ecn".into()));
    flags
}

fn sidekick(server: &Server, address: SocketAddr, root: &Path) -> Result<Command, Error> {
    let mut command = command("sidekick")?;
    command
        .args(["serve", "--upload", "--grace=0"])
        .args(["--listen", &address.to_string()])
        .args(["--cert", CERTIFICATE, "--key", KEY])
        .arg(format!("--stack={}", server.stack))
        .args(transport_flags(server.transport()))
        .arg("--root")
        .arg(root);
    Ok(command)
}

fn ngtcp2(address: SocketAddr, root: &Path) -> Result<Command, Error> {
    let mut command = command("gtlsserver")?;
    command
        .args(["--quiet", "--htdocs"])
        .arg(root)
        .args([address.ip().to_string(), address.port().to_string()])
        .args([KEY, CERTIFICATE]);
    Ok(command)
}

/// Caddy cannot store a file, so it passes uploads to `sink`.
fn caddy(address: SocketAddr, root: &Path, sink: SocketAddr) -> Result<Command, Error> {
    let (ip, port, root) = (address.ip(), address.port(), root.display());
    let settings = format!(
        "{{
            admin off
            auto_https off
            default_sni {SERVER_NAME}
        }}
        https://:{port} {{
            bind {ip}
            tls {CERTIFICATE} {KEY}
            @upload method PUT
            reverse_proxy @upload {sink}
            root * {root}
            file_server
        }}"
    );
    let file = format!("caddy-{port}.conf");
    fs::write(&file, settings).map_err(Error::during("write Caddy's settings"))?;
    let mut command = command("caddy")?;
    command.args(["run", "--adapter", "caddyfile", "--config", &file]);
    // Caddy saves state under these, which would otherwise be the user's own folders.
    command.envs(["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, "caddy")));
    Ok(command)
}

/// A plain HTTP server on the namespace's loopback that stores what it is sent. It ends with the
/// run.
fn start_sink(root: &Path, namespace: &Namespace) -> Result<SocketAddr, Error> {
    let listen = || tiny_http::Server::http("127.0.0.1:0").map_err(Error::during("start the sink"));
    let sink = namespace.enter(listen)?;
    let address = sink.server_addr().to_ip();
    let file: PathBuf = root.join(BODY);
    thread::spawn(move || {
        for mut request in sink.incoming_requests() {
            let stored =
                File::create(&file).and_then(|mut to| io::copy(request.as_reader(), &mut to));
            let status = if stored.is_ok() { 201 } else { 500 };
            // A client that has gone needs no answer; the stored bytes decide the run.
            let _ = request.respond(tiny_http::Response::empty(status));
        }
    });
    Ok(address.expect("the sink listens on TCP"))
}
