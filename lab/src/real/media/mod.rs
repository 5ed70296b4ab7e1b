//! A media stream between the real `sidekick media send` and `receive`.
//!
//! ```text
//! source -> tap -> send -> [ the path ] -> receive -> tap
//! ```

mod router;
mod tap;

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use sidekick_media::{Assist, ReceiverStats, SenderStats};

use self::router::Router;
use self::tap::{Tap, bind_loopback};
use super::Binaries;
use super::namespace::Namespace;
use super::process::{POLL_INTERVAL, Process};
use super::programs::command;
use super::proxy::Proxy;
use super::topology::Topology;
use crate::Error;
use crate::ip::Subnet;
use crate::link::Direction;
use crate::outcome::{Playback, Run};
use crate::scenario::{MEDIA_KEY, MEDIA_PORT, Media, Scenario};

/// Each receiver is a process, and takes one address of a small subnet.
const MAX_RECEIVERS: usize = 64;
/// What the taps record is held in memory.
const MAX_RECORDED: u64 = 1_000_000_000;
const KEY_FILE: &str = "key";
const INPUT: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 5006);
/// After the last frame, time for the deadline to pass.
const DRAIN_TIME: Duration = Duration::from_millis(1500);

/// Where one end runs, and the help that it asks for.
#[derive(Clone, Copy)]
struct Side<'a> {
    host: &'a Namespace,
    subnet: Subnet,
    assist: Assist,
}

/// A running `sidekick media`.
struct End {
    process: Process,
    stats_file: String,
}

#[derive(Deserialize)]
struct StatsFile<T> {
    media: T,
    assist: Value,
}

pub(super) fn check(scenario: &Scenario, media: &Media) -> Result<(), String> {
    let recorded = media.frames_in(scenario.work.time_limit) * media.frame.0;
    Err(if media.receivers() > MAX_RECEIVERS {
        format!("a real run has at most {MAX_RECEIVERS} receivers; leave out --real")
    } else if !media.stagger.is_zero() {
        "media.stagger is only simulated; leave out --real".into()
    } else if recorded * (1 + media.receivers() as u64) > MAX_RECORDED {
        "a real run records at most 1 GB; shorten work.time_limit".into()
    } else {
        return Ok(());
    })
}

pub(super) fn run(
    scenario: &Scenario,
    media: &Media,
    seed: u64,
    topology: &Topology,
    binaries: &Binaries,
) -> Result<Run, Error> {
    let (family, time) = (scenario.family, scenario.work.time_limit);
    let [sending, receiving] = sides(scenario, topology);
    fs::write(KEY_FILE, MEDIA_KEY).map_err(Error::during("write a key"))?;
    let group = media.group(family);
    if let Some(group) = group {
        let router = Router::open(&topology.gateway, group.ip())?;
        thread::spawn(|| router.run());
    }
    let to = group.unwrap_or((receiving.subnet.host(family, 0), MEDIA_PORT).into());
    let mut proxy = Proxy::new(scenario, &topology.gateway, binaries)?;
    let receivers = (0..media.receivers()).map(|index| {
        let output = Tap::open(receiving.host, None)?;
        let mut args = format!("receive --listen {to} --output udp://{}", output.address);
        if group.is_some() {
            args += &format!(" --bind {}", receiving.subnet.host(family, index));
        }
        Ok((
            End::start(&format!("receiver{index}"), &args, receiving)?,
            output,
        ))
    });
    let receivers = receivers.collect::<Result<Vec<_>, Error>>()?;
    let (from, input) = (sending.subnet.host(family, 0), SocketAddr::from(INPUT));
    let args = format!(
        "send --to {to} --bind {from} --input udp://{input} --fec {}",
        media.fec
    );
    let sender = End::start("sender", &args, sending)?;
    let input = Tap::open(sending.host, Some(input))?;

    if media.ffmpeg {
        encode(time, sending.host, input.address, &mut proxy)?;
    } else {
        generate(media, time, sending.host, input.address, &mut proxy)?;
    }
    thread::sleep(DRAIN_TIME);
    let mut run = collect(scenario, seed, sender, &input, receivers)?;
    run.gateway = proxy.finish();
    Ok(run)
}

/// The sender's and the receivers'.
fn sides<'a>(scenario: &Scenario, topology: &'a Topology) -> [Side<'a>; 2] {
    let client = Side {
        host: &topology.client,
        subnet: Subnet::Near,
        assist: scenario.client.assist,
    };
    let server = Side {
        host: &topology.server,
        subnet: Subnet::Far,
        assist: Assist::Off,
    };
    match scenario.work.direction {
        Direction::Up => [client, server],
        Direction::Down => [server, client],
    }
}

fn generate(
    media: &Media,
    time: Duration,
    host: &Namespace,
    to: SocketAddr,
    proxy: &mut Proxy<'_>,
) -> Result<(), Error> {
    let (socket, start) = (bind_loopback(host)?, Instant::now());
    for number in 0..media.frames_in(time) {
        thread::sleep((media.interval * number as u32).saturating_sub(start.elapsed()));
        socket
            .send_to(&media.frame(number), to)
            .map_err(Error::during("send a frame"))?;
        proxy.advance(start.elapsed())?;
    }
    Ok(())
}

/// A tone as Opus in RTP, in real time, with RTCP on the same port.
fn encode(
    time: Duration,
    host: &Namespace,
    to: SocketAddr,
    proxy: &mut Proxy<'_>,
) -> Result<(), Error> {
    let mut ffmpeg =
        command("ffmpeg").map_err(|_| Error::Run("cannot find ffmpeg; install it".into()))?;
    let (seconds, port) = (time.as_secs_f64(), to.port());
    let args = format!(
        "-nostdin -loglevel error -re -f lavfi -i sine=r=48000:samples_per_frame=960:d={seconds} \
         -c:a libopus -b:a 96k -f rtp rtp://{to}?rtcpport={port}&localaddr=127.0.0.1"
    );
    ffmpeg.args(args.split_whitespace());
    let (mut ffmpeg, start) = (Process::start("ffmpeg", ffmpeg, host)?, Instant::now());
    loop {
        match ffmpeg.exit_status()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(ffmpeg.failure(status)),
            None => proxy.advance(start.elapsed())?,
        }
        thread::sleep(POLL_INTERVAL);
    }
}

/// Stops the ends, and checks what came out against what went in.
fn collect(
    scenario: &Scenario,
    seed: u64,
    sender: End,
    input: &Tap,
    receivers: Vec<(End, Tap)>,
) -> Result<Run, Error> {
    let (sender, sent) = (sender.finish::<SenderStats>()?, input.datagrams());
    if sender.media.frames != sent.len() as u64 {
        return Err(Error::Run(
            "the sender missed some of its input; lower the rate".into(),
        ));
    }
    let finished = receivers.into_iter().map(|(end, output)| {
        let stats = end.finish::<ReceiverStats>()?;
        Ok((output.check(&sent, stats.media.played)?, stats))
    });
    let finished = finished.collect::<Result<Vec<_>, Error>>()?;
    let playback = Playback {
        sender: sender.media,
        receivers: finished.iter().map(|(_, stats)| stats.media).collect(),
    };
    let (bytes, first) = &finished[0];
    let mut run = Run::of_stream(seed, playback, *bytes, scenario.work.time_limit);
    run.flows[0].assist = Some(match scenario.work.direction {
        Direction::Up => sender.assist,
        Direction::Down => first.assist.clone(),
    });
    Ok(run)
}

impl End {
    /// Returns once it has its sockets, after which it makes its file of statistics.
    fn start(name: &str, args: &str, side: Side<'_>) -> Result<Self, Error> {
        let stats_file = format!("{name}.json");
        let args = format!(
            "media {args} --key-file {KEY_FILE} --assist {} --stats {stats_file}",
            side.assist
        );
        let mut command = command("sidekick")?;
        command.args(args.split_whitespace());
        let mut process = Process::start(name, command, side.host)?;
        process.wait_until(|_| Ok(fs::exists(&stats_file).unwrap_or(false)))?;
        Ok(Self {
            process,
            stats_file,
        })
    }

    fn finish<T: DeserializeOwned>(mut self) -> Result<StatsFile<T>, Error> {
        self.process.expect_running()?;
        self.process.terminate();
        let json = fs::read(&self.stats_file).unwrap_or_default();
        serde_json::from_slice(&json).map_err(Error::during(format!("read {}", self.stats_file)))
    }
}
