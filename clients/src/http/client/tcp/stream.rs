//! A TCP socket that never blocks, with or without TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use boring::error::ErrorStack;
use boring::ssl::{self, ErrorCode, Ssl, SslMode, SslStream, SslVersion};
use boring::x509::X509VerifyError;
use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::fault::Fault;
use crate::connection::{ClientError, Error, SetupError, Trust, expect_host};
use crate::driver::EventLoop;

/// Probes find a peer that has forgotten the connection, and give an outage five minutes.
const KEEP_ALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(15))
    .with_interval(Duration::from_secs(5))
    .with_retries(57);

/// What one step may move, so that a fast peer holds up neither other transfers nor signals.
const MAX_BYTES_PER_STEP: usize = 1 << 20;

const ALPN: &[u8] = b"\x08http/1.1";

pub(super) struct Stream {
    layer: Layer,
    phase: Phase,
    verifies: bool,
    /// Bytes moved in this step.
    moved: usize,
}

enum Layer {
    Plain(TcpStream),
    Tls(SslStream<TcpStream>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Connecting,
    Handshaking,
    Connected,
}

impl Stream {
    pub fn open(
        event_loop: &EventLoop,
        peer: SocketAddr,
        tls: Option<(&str, &Trust)>,
    ) -> Result<Self, ClientError> {
        let socket = connect(event_loop, peer).map_err(|error| ClientError::Socket(peer, error))?;
        let layer = match tls {
            Some((host, trust)) => {
                Layer::Tls(secure(socket, host, trust).map_err(SetupError::stack)?)
            }
            None => Layer::Plain(socket),
        };
        Ok(Self {
            layer,
            phase: Phase::Connecting,
            verifies: tls.is_some_and(|(_, trust)| trust.verifies()),
            moved: 0,
        })
    }

    /// Goes on with the handshakes, and returns whether they are done.
    pub fn connect(&mut self) -> Result<bool, Fault> {
        if self.phase == Phase::Connecting {
            let socket = match &self.layer {
                Layer::Plain(socket) => socket,
                Layer::Tls(tls) => tls.get_ref(),
            };
            if let Some(error) = socket.take_error().map_err(Fault::Socket)? {
                return Err(Fault::Socket(error));
            }
            if socket.peer_addr().is_err() {
                return Ok(false);
            }
            self.phase = Phase::Handshaking;
        }
        if let (Phase::Handshaking, Layer::Tls(tls)) = (self.phase, &mut self.layer)
            && let Err(error) = tls.connect()
        {
            return match tls.ssl().verify_result() {
                _ if would_block(&error) => Ok(false),
                Err(cause) if self.verifies && cause != X509VerifyError::INVALID_CALL => {
                    Err(Error::Certificate(cause.error_string().into()).into())
                }
                _ => Err(Error::Handshake(error.to_string()).into()),
            };
        }
        self.phase = Phase::Connected;
        Ok(true)
    }

    pub fn is_connected(&self) -> bool {
        self.phase == Phase::Connected
    }

    pub fn start_step(&mut self) {
        self.moved = 0;
    }

    /// Whether reads and writes are held back until the next step.
    pub fn has_used_step(&self) -> bool {
        self.moved >= MAX_BYTES_PER_STEP
    }

    /// `None` if nothing has arrived, and zero at the end. An end without TLS's `close_notify` may
    /// be a truncation (RFC 9112, section 9.8), and is `UnexpectedEof`.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        self.transfer(|layer| match layer {
            Layer::Plain(socket) => socket.read(buffer),
            Layer::Tls(tls) => match tls.ssl_read(buffer) {
                Err(error) if error.code() == ErrorCode::ZERO_RETURN => Ok(0),
                result => result.map_err(into_io_error),
            },
        })
    }

    /// `None` if the socket is full.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<Option<usize>> {
        self.transfer(|layer| match layer {
            Layer::Plain(socket) => socket.write(bytes),
            Layer::Tls(tls) => tls.ssl_write(bytes).map_err(into_io_error),
        })
    }

    fn transfer(
        &mut self,
        operation: impl FnOnce(&mut Layer) -> io::Result<usize>,
    ) -> io::Result<Option<usize>> {
        if self.has_used_step() {
            return Ok(None);
        }
        match operation(&mut self.layer) {
            Ok(len) => {
                self.moved += len;
                Ok(Some(len))
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error),
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if let (Phase::Connected, Layer::Tls(tls)) = (self.phase, &mut self.layer) {
            // Without `close_notify` some servers log an error. Nothing else depends on it.
            let _ = tls.shutdown();
        }
    }
}

fn connect(event_loop: &EventLoop, peer: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(peer), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&KEEP_ALIVE)?;
    match socket.connect(&peer.into()) {
        Err(error) if error.raw_os_error() == Some(nix::libc::EINPROGRESS) => {}
        result => result?,
    }
    event_loop.register_duplex(&socket)?;
    Ok(socket.into())
}

fn secure(
    socket: TcpStream,
    host: &str,
    trust: &Trust,
) -> Result<SslStream<TcpStream>, ErrorStack> {
    let mut context = trust.context()?;
    context.set_min_proto_version(Some(SslVersion::TLS1_2))?;
    context.set_alpn_protos(ALPN)?;
    context.set_mode(SslMode::ENABLE_PARTIAL_WRITE | SslMode::ACCEPT_MOVING_WRITE_BUFFER);
    let mut tls = Ssl::new(&context.build())?;
    expect_host(&mut tls, host)?;
    SslStream::new(tls, socket)
}

fn would_block(error: &ssl::Error) -> bool {
    [ErrorCode::WANT_READ, ErrorCode::WANT_WRITE].contains(&error.code())
}

fn into_io_error(error: ssl::Error) -> io::Error {
    if would_block(&error) {
        return ErrorKind::WouldBlock.into();
    }
    error
        .into_io_error()
        .unwrap_or_else(|error| match error.code() {
            ErrorCode::SYSCALL => ErrorKind::UnexpectedEof.into(),
            _ => io::Error::other(error),
        })
}
