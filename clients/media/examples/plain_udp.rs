//! Adds assistance to a plain UDP sender: `plain_udp IP:PORT` sends numbered datagrams for two
//! seconds, and sends again any that a proxy on the path reports lost.
//!
//! The five marked lines are all that the program needs of `sidekick-protocol`.

use std::error::Error;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use sidekick_protocol::{Assist, Endpoint, Goal, MAX_MESSAGE_SIZE, Packet, Settings, is_message};

const READINGS: u32 = 100;
const INTERVAL: Duration = Duration::from_millis(20);

struct Program {
    socket: UdpSocket,
    peer: SocketAddr,
    endpoint: Endpoint,
    /// The reading in each packet, by the packet's number.
    sent: Vec<u32>,
}

fn main() -> Result<(), Box<dyn Error>> {
    let peer = std::env::args().nth(1).ok_or("usage: plain_udp IP:PORT")?;
    let peer: SocketAddr = peer.parse()?;
    let mut settings = Settings::new(Assist::Robin);
    settings.goal = Goal::Latency;
    let mut program = Program {
        socket: UdpSocket::bind(if peer.is_ipv4() {
            "0.0.0.0:0"
        } else {
            "[::]:0"
        })?,
        peer,
        endpoint: Endpoint::new(settings),
        sent: Vec::new(),
    };
    for reading in 0..READINGS {
        program.send(reading)?;
        program.listen_until(Instant::now() + INTERVAL)?;
    }
    let (status, again) = (
        program.endpoint.stats().status,
        program.sent.len() as u32 - READINGS,
    );
    println!("proxy: {status:?}; sent {READINGS} readings, and {again} of them again");
    Ok(())
}

impl Program {
    /// The last four bytes name a datagram, so they must differ: here a number, usually a cipher's tag.
    fn send(&mut self, reading: u32) -> io::Result<()> {
        let number = self.sent.len() as u32;
        let datagram = [reading.to_be_bytes(), (number + 1).to_be_bytes()].concat();
        self.socket.send_to(&datagram, self.peer)?;
        self.sent.push(reading);
        // 1. Tell it what is sent.
        self.endpoint
            .on_sent(Instant::now(), &datagram, Some(Packet::data(number.into())));
        Ok(())
    }

    fn listen_until(&mut self, end: Instant) -> io::Result<()> {
        let mut buffer = [0; MAX_MESSAGE_SIZE];
        while Instant::now() < end {
            // 2. Run its timer.
            self.endpoint.handle_timeout(Instant::now());
            // 3. Send again what never reached the proxy.
            while let Some(loss) = self.endpoint.poll_loss() {
                self.send(self.sent[loss.number as usize])?;
            }
            // 4. Send its messages from the same socket.
            while let Some(message) = self.endpoint.poll_transmit(Instant::now(), &mut buffer) {
                self.socket
                    .send_to(&buffer[..message.len], message.destination(self.peer))?;
            }
            let wake = self.endpoint.poll_timeout().map_or(end, |due| due.min(end));
            let wait = wake.saturating_duration_since(Instant::now());
            self.socket
                .set_read_timeout(Some(wait.max(Duration::from_micros(1))))?;
            if let Ok(len) = self.socket.recv(&mut buffer)
                && is_message(&buffer[..len])
            {
                // 5. Hand it the proxy's messages. It counts and ignores a bad one.
                let _ = self.endpoint.handle_message(Instant::now(), &buffer[..len]);
            }
        }
        Ok(())
    }
}
