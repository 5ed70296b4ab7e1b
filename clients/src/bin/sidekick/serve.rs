//! `sidekick serve`.

use std::fs::{File, OpenOptions};
use std::io;
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use serde::Serialize;
use sidekick::driver::{EventLoop, Socket};
use sidekick::{FileServer, Server, ServerStats, Stack, Stats};
use sidekick_units::parse_time_or_seconds;

use crate::failure::{Exit, Failure};
use crate::flags::{IdentityArgs, SharedArgs, choices};
use crate::report::{QlogFolder, StatsFile};
use crate::{explain, listen};

#[derive(Args)]
pub struct ServeArgs {
    /// The UDP address to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4433")]
    listen: String,
    /// The folder to serve
    #[arg(long, value_name = "DIR")]
    root: PathBuf,
    #[command(flatten)]
    identity: IdentityArgs,
    /// Let anyone who can connect store files under the root, with PUT or POST
    #[arg(long)]
    upload: bool,
    /// Also answer GET and HEAD over TCP on the same port, which is how browsers find HTTP/3
    #[arg(long)]
    tcp: bool,
    /// Append a line for each response to FILE, or to standard output for "-"
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,
    /// After SIGINT or SIGTERM, let open requests finish for this long
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_time_or_seconds)]
    grace: Duration,
    #[arg(long, value_name = "NAME", default_value_t, help = choices("The QUIC stack", Stack::ALL))]
    stack: Stack,
    #[command(flatten)]
    shared: SharedArgs,
}

#[derive(Serialize)]
struct Report {
    server: ServerStats,
    connections: Vec<Stats>,
}

pub fn run(args: &ServeArgs) -> Result<(), Failure> {
    let address = listen::address(&args.listen)?;
    let transport = args.shared.transport()?;
    let checked = args.stack.check(transport);
    checked.map_err(|error| Exit::Usage.explained(error))?;
    let identity = args.identity.load(address)?;
    let server = Server::with_stack(args.stack, &identity, transport, file_server(args)?);
    let mut server = server.map_err(explain::server_setup)?;
    let qlogs = QlogFolder::from_env()?;
    server.set_qlog(move |id| qlogs.open("server", id));
    listen::allow_many_files();

    let mut event_loop = EventLoop::new()?;
    let cannot_listen = |error| listen::cannot_listen(address, &error);
    let socket = if args.tcp {
        let (socket, listener) = listen::bind_udp_and_tcp(address).map_err(cannot_listen)?;
        server.listen_on_tcp(listener, &identity, file_server(args)?)?;
        socket
    } else {
        UdpSocket::bind(address).map_err(cannot_listen)?
    };
    let mut socket = Socket::new(socket, &event_loop)?;
    let stats_file = StatsFile::create(args.shared.stats.as_deref())?;
    event_loop.catch_signals()?;
    args.identity.renew_on_hangup(&identity)?;
    args.identity.announce(socket.local_addr());
    server.run(&mut event_loop, &mut socket, args.grace)?;

    let mut connections: Vec<_> = std::iter::from_fn(|| server.poll_closed()).collect();
    connections.extend(server.connections());
    stats_file.write(Report {
        server: server.stats(),
        connections,
    })
}

fn file_server(args: &ServeArgs) -> Result<FileServer, Failure> {
    let mut files = FileServer::open(&args.root, args.upload).map_err(|error| {
        let cause = format!("cannot open {:?}: {error}", args.root);
        Exit::Read.with(cause, "give --root a folder that exists")
    })?;
    if let Some(key) = &args.identity.key {
        files.withhold(key);
    }
    if let Some(path) = &args.access_log {
        let file = match path == Path::new("-") {
            true => io::stdout().as_fd().try_clone_to_owned().map(File::from),
            false => OpenOptions::new().create(true).append(true).open(path),
        };
        files.set_access_log(file.map_err(|error| {
            let cause = format!("cannot write {path:?}: {error}");
            Exit::Write.with(cause, "give --access-log a file in a writable folder")
        })?);
    }
    Ok(files)
}
