//! `sidekick media`.

mod args;
mod summary;

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use sidekick::driver::EventLoop;
use sidekick::media::{self, Input, Warning};
use sidekick_media::{Key, Receiver, ReceiverSettings, Sender, SenderSettings, sockets};

pub use self::args::MediaCommand;
use self::args::{ReceiveArgs, SendArgs, SharedArgs};
use self::summary::Report;
use crate::failure::{Exit, Failure, to_stderr, to_stdout};
use crate::files::read_secret;
use crate::report::StatsFile;

/// One captured packet lets anyone try keys offline, so a shorter key gets a warning.
const MIN_STRONG_KEY_LEN: usize = 16;

/// A multicast output is for players on this link.
const OUTPUT_HOPS: u8 = 1;

pub fn run(command: &MediaCommand) -> Result<(), Failure> {
    match command {
        MediaCommand::Send(args) => send(args),
        MediaCommand::Receive(args) => receive(args),
    }
}

fn send(args: &SendArgs) -> Result<(), Failure> {
    let (key, to) = (key(&args.shared)?, args.to);
    check_bind(&args.shared, to)?;
    let mut settings = SenderSettings::default();
    (settings.assist, settings.fec) = (args.shared.assist, args.fec);
    let mut sender =
        Sender::new(&key, to, settings).map_err(|error| Exit::Usage.explained(error))?;
    let socket = sockets::sender(to, args.shared.bind, args.ttl).map_err(cannot("send to", to))?;
    let (input, announcement) = input(args)?;
    let stats_file = StatsFile::create(args.shared.stats.as_deref())?;
    let event_loop = &mut EventLoop::new()?;

    event_loop.catch_signals()?;
    to_stdout(announcement);
    let (duration, warn) = (args.shared.duration, warn_once());
    media::send(event_loop, &mut sender, socket, input, duration, warn)?;

    let (media, assist) = (sender.stats(), sender.assist_stats());
    let report = Report { media, assist };
    to_stdout(&report);
    if media.frames > 0 && media.receivers == 0 {
        let fix = "check --to, and that both ends have the same key";
        to_stderr(format_args!("sidekick: no receiver answered; {fix}"));
    }
    stats_file.write(report)
}

/// Also returns the line that announces it.
fn input(args: &SendArgs) -> Result<(Input, String), Failure> {
    let Some(address) = args.input else {
        let (frame_size, interval) = (args.frame_size, args.interval);
        let input = Input::Test {
            frame_size,
            interval,
        };
        return Ok((input, format!("sending a test stream to {}", args.to)));
    };
    if loops_back(args.to, address) {
        let cause = format!("--to {} is the input itself", args.to);
        return Err(Exit::Usage.with(cause, "give --input another port"));
    }
    let (unicast, group) =
        sockets::receiver(address, None).map_err(cannot("listen on", address))?;
    let socket = group.unwrap_or(unicast);
    let announcement = format!("listening on udp://{}", socket.local_addr()?);
    Ok((Input::Socket(socket), announcement))
}

fn receive(args: &ReceiveArgs) -> Result<(), Failure> {
    let (key, listen, bind) = (key(&args.shared)?, args.listen, args.shared.bind);
    if bind.is_some() && !listen.ip().is_multicast() {
        let cause = "--bind is for joining a multicast group";
        return Err(Exit::Usage.with(cause, "give that address to --listen"));
    }
    check_bind(&args.shared, listen)?;
    let (unicast, group) = sockets::receiver(listen, bind).map_err(cannot("listen on", listen))?;
    let address = group.as_ref().unwrap_or(&unicast).local_addr()?;
    let output = match args.output {
        None => None,
        Some(to) if loops_back(to, address) => {
            let cause = format!("--output {to} is where the stream arrives");
            return Err(Exit::Usage.with(cause, "give it the player's port"));
        }
        Some(to) => {
            let socket = sockets::sender(to, None, OUTPUT_HOPS);
            Some((socket.map_err(cannot("send to", to))?, to))
        }
    };
    let mut settings = ReceiverSettings::default();
    (settings.assist, settings.deadline) = (args.shared.assist, args.deadline);
    settings.group = group.is_some().then_some(address);
    let mut receiver =
        Receiver::new(&key, settings).map_err(|error| Exit::Usage.explained(error))?;
    let stats_file = StatsFile::create(args.shared.stats.as_deref())?;
    let event_loop = &mut EventLoop::new()?;

    event_loop.catch_signals()?;
    to_stdout(format_args!("listening on udp://{address}"));
    let (sockets, duration, once) = ((unicast, group), args.shared.duration, args.once);
    media::receive(
        event_loop,
        &mut receiver,
        sockets,
        output,
        duration,
        once,
        warn_once(),
    )?;

    let (media, assist) = (receiver.stats(), receiver.assist_stats());
    let report = Report { media, assist };
    to_stdout(&report);
    stats_file.write(report)
}

/// Prints each kind of warning once, since it tends to recur with every packet.
fn warn_once() -> impl FnMut(Warning) {
    let mut given = Vec::new();
    move |warning| {
        let advice = match warning {
            Warning::Output(..) => "; check --output",
            Warning::Oversized(_) => " (in ffmpeg, pkt_size=1316)",
            Warning::Unauthentic => "; check that both ends have the same key",
            _ => "; check the route and the firewall",
        };
        if !given.contains(&advice) {
            given.push(advice);
            to_stderr(format_args!("sidekick: {warning}{advice}"));
        }
    }
}

fn key(args: &SharedArgs) -> Result<Key, Failure> {
    let text = read_secret(&args.key_file, "key")?;
    if text.chars().count() < MIN_STRONG_KEY_LEN {
        log::warn!("a key of under {MIN_STRONG_KEY_LEN} characters is easy to guess");
    }
    Ok(Key::new(&text))
}

fn check_bind(args: &SharedArgs, other: SocketAddr) -> Result<(), Failure> {
    match args.bind {
        Some(ip) if ip.is_ipv4() != other.is_ipv4() => {
            let cause = format!("--bind {ip} cannot reach {other}");
            Err(Exit::Usage.with(cause, "give addresses of one IP version"))
        }
        _ => Ok(()),
    }
}

/// Whether what is sent to `to` would come back in at `listen`.
fn loops_back(to: SocketAddr, listen: SocketAddr) -> bool {
    let is_here = to.ip() == listen.ip() || (listen.ip().is_unspecified() && to.ip().is_loopback());
    is_here && to.port() == listen.port()
}

fn cannot(action: impl Display, address: SocketAddr) -> impl FnOnce(io::Error) -> Failure {
    move |error| {
        let fix = match error.kind() {
            ErrorKind::AddrInUse => "stop what uses that port, or choose another",
            ErrorKind::PermissionDenied => "choose a port above 1023",
            _ => "use an address of this machine, and for multicast give one to --bind",
        };
        Exit::Listen.with(format!("cannot {action} {address}: {error}"), fix)
    }
}
