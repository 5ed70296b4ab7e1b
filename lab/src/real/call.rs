//! Small packets at a steady rate that the far host echoes, as a call's delay and loss are judged.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::topology::Topology;
use crate::Error;

const INTERVAL: Duration = Duration::from_millis(20);
const SIZE: usize = 200;
/// How long the last echoes are waited for.
const LINGER: Duration = Duration::from_millis(500);

/// A call in progress. Its echoing thread ends with the run.
pub(super) struct Call {
    stop: Arc<AtomicBool>,
    caller: JoinHandle<io::Result<CallStats>>,
}

#[derive(Serialize)]
pub(super) struct CallStats {
    sent: usize,
    /// The round trip of each packet that came back.
    seconds: Vec<f64>,
}

impl Call {
    /// From the client's host to `server`, by whatever route it has.
    pub(super) fn start(topology: &Topology, server: IpAddr) -> Result<Self, Error> {
        let failed = || Error::during("open the call's sockets");
        let echo = (topology.server).enter(|| UdpSocket::bind((server, 0)).map_err(failed()))?;
        let target = echo.local_addr().map_err(failed())?;
        let socket = topology
            .client
            .enter(|| connect(target).map_err(failed()))?;
        thread::spawn(move || -> io::Result<()> {
            let mut packet = [0; SIZE];
            loop {
                let (_, from) = echo.recv_from(&mut packet)?;
                echo.send_to(&packet, from)?;
            }
        });
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let caller = thread::spawn(move || call(&socket, &stopped));
        Ok(Self { stop, caller })
    }

    pub(super) fn finish(self) -> Result<CallStats, Error> {
        self.stop.store(true, Ordering::Relaxed);
        let stats = self.caller.join().expect("the caller does not panic");
        stats.map_err(Error::during("make the call"))
    }
}

fn connect(target: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(if target.is_ipv4() {
        "0.0.0.0:0"
    } else {
        "[::]:0"
    })?;
    socket.connect(target).map(|()| socket)
}

fn call(socket: &UdpSocket, stop: &AtomicBool) -> io::Result<CallStats> {
    let (mut sent_at, mut seconds) = (Vec::new(), Vec::new());
    let (mut due, mut packet) = (Instant::now(), [0; SIZE]);
    let mut is_lingering = false;
    while !is_lingering {
        is_lingering = stop.load(Ordering::Relaxed);
        due += if is_lingering { LINGER } else { INTERVAL };
        packet[..size_of::<usize>()].copy_from_slice(&sent_at.len().to_be_bytes());
        sent_at.push(Some(Instant::now()));
        socket.send(&packet)?;
        while let Some(left) = due.checked_duration_since(Instant::now()) {
            socket.set_read_timeout(Some(left.max(Duration::from_micros(1))))?;
            if socket.recv(&mut packet).is_ok()
                && let Some(&number) = packet.first_chunk()
                && let Some(at) = sent_at
                    .get_mut(usize::from_be_bytes(number))
                    .and_then(Option::take)
            {
                seconds.push(at.elapsed().as_secs_f64());
            }
        }
    }
    let sent = sent_at.len();
    Ok(CallStats { sent, seconds })
}
