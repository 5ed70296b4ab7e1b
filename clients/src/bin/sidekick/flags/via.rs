//! The flags that name tunnel servers.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Instant;

use clap::{Args, value_parser};
use sidekick::Url;
use sidekick::tunnel::{MAX_PACKET, Mode, Options, Protocol};

use super::names::resolve;
use crate::failure::{Exit, Failure};
use crate::files::read_secret;

/// IPv6's and UDP's, which are the larger.
const HEADERS: usize = 48;

#[derive(Args)]
pub struct ViaArgs {
    /// Go through the tunnel server at this https URL; of several, the quickest to answer
    #[arg(long, value_name = "URL")]
    tunnel: Vec<String>,
    /// stream, datagram, reliable or tecc [default: tecc for fetch, reliable for forward and up]
    #[arg(long, value_name = "MODE", requires = "tunnel")]
    tunnel_mode: Option<Mode>,
    /// A file whose one line is the tunnel server's token
    #[arg(long, value_name = "FILE", requires = "tunnel")]
    token_file: Option<PathBuf>,
    /// In stream mode, spread datagrams over this many streams [default: 1]
    #[arg(long, value_name = "N", requires = "tunnel", value_parser = value_parser!(u8).range(1..=i64::from(Options::MAX_STREAMS)))]
    tunnel_streams: Option<u8>,
    /// Send a lost datagram again at most this often [default: 5]
    #[arg(long, value_name = "N", requires = "tunnel", value_parser = value_parser!(u8).range(..=i64::from(Options::MAX_REPAIRS)))]
    tunnel_repairs: Option<u8>,
    /// Repair by retransmission alone, with no repair symbols
    #[arg(long, requires = "tunnel")]
    tunnel_no_coding: bool,
    /// The MTU of the way to the tunnel server [default: 1398 for fetch, 1448 for forward and up]
    #[arg(long, value_name = "BYTES", requires = "tunnel", value_parser = packet_size)]
    tunnel_mtu: Option<usize>,
}

impl ViaArgs {
    /// Each server's port and settings, given the command's own defaults.
    pub fn servers(
        &self,
        mode: Mode,
        packet_size: usize,
        ecn: bool,
    ) -> Result<Vec<(u16, Options)>, Failure> {
        self.servers_for(Protocol::Udp, mode, packet_size, ecn)
    }

    /// The same, for tunnels of any protocol.
    pub fn servers_for(
        &self,
        protocol: Protocol,
        mode: Mode,
        packet_size: usize,
        ecn: bool,
    ) -> Result<Vec<(u16, Options)>, Failure> {
        let mode = self.tunnel_mode.unwrap_or(mode);
        if self.tunnel_streams.is_some() && mode != Mode::Stream {
            let cause = format!("--tunnel-streams has no use in {mode} mode");
            return Err(Exit::Usage.with(cause, "add --tunnel-mode stream"));
        }
        let token = self.token_file.as_deref();
        let token = token.map(|path| read_secret(path, "token")).transpose()?;
        let server = |text: &String| {
            let (origin, path) = split_template(text);
            let url = Url::parse_as_is(origin)?;
            let mut options = Options::new(url.host(), mode);
            options.template = template(protocol, text, path)?.unwrap_or(options.template);
            options.authority = url.authority().into();
            options.token = token.clone();
            options.streams = self.tunnel_streams.unwrap_or(options.streams);
            options.repairs = self.tunnel_repairs.unwrap_or(options.repairs);
            options.packet_size = self.tunnel_mtu.unwrap_or(packet_size);
            options.ecn = ecn;
            options.coded = !self.tunnel_no_coding;
            Ok((url.port(), options))
        };
        self.tunnel.iter().map(server).collect()
    }
}

/// Every address of those servers whose names resolve. It fails if none does.
pub fn resolve_tunnel_servers(
    servers: &[(u16, Options)],
    deadline: Option<Instant>,
) -> Result<Vec<(SocketAddr, Options)>, Failure> {
    let (mut found, mut failure) = (Vec::new(), None);
    for (port, options) in servers {
        match resolve(&options.host, *port, deadline) {
            Ok(peers) => found.extend(peers.into_iter().map(|peer| (peer, options.clone()))),
            Err(error) => failure = Some(error),
        }
    }
    match failure {
        Some(failure) if found.is_empty() => Err(failure),
        _ => Ok(found),
    }
}

/// The scheme and authority, and the rest, which is no URL until it is expanded.
fn split_template(text: &str) -> (&str, &str) {
    let authority = text.find("://").map_or(0, |at| at + "://".len());
    let len = text[authority..].find(['/', '?', '#', '{']);
    text.split_at(len.map_or(text.len(), |len| authority + len))
}

fn template(protocol: Protocol, text: &str, path: &str) -> Result<Option<String>, Failure> {
    // A fragment is never sent. A `#` that opens an expression is not one.
    let fragment = path.find('#').filter(|&at| !path[..at].ends_with('{'));
    let path = &path[..fragment.unwrap_or(path.len())];
    if let "" | "/" = path {
        return Ok(None);
    }
    let path = match path.starts_with('?') {
        true => format!("/{path}"),
        false => path.into(),
    };
    protocol.check_template(&path).map_err(|error| {
        let fix = match protocol {
            Protocol::Udp => "leave it out, or write it as /PATH/{target_host}/{target_port}/",
            _ => "leave it out, or write it as /PATH/{target}/{ipproto}/",
        };
        let cause = format!("the path of the tunnel URL {text:?} is no template: {error}");
        Exit::BadUrl.with(cause, fix)
    })?;
    Ok(Some(path))
}

/// The size of the UDP payloads that an MTU allows.
pub fn packet_size(mtu: &str) -> Result<usize, &'static str> {
    match mtu.parse::<usize>().map(|mtu| mtu.saturating_sub(HEADERS)) {
        Ok(size @ quiche::MIN_CLIENT_INITIAL_LEN..) => Ok(size.min(MAX_PACKET)),
        _ => Err("give a number of bytes, 1248 or more"),
    }
}
