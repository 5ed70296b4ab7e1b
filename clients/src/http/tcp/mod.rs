//! HTTP/1.1 over TLS on the same port as HTTP/3. A browser starts there, and `Alt-Svc` (RFC 7838)
//! leads it to QUIC.

mod clients;
mod request;
mod response;
mod stream;

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use boring::ssl::{AlpnError, Ssl, SslContext, SslVersion, select_next_proto};

use self::clients::{Client, Clients};
use self::request::{Incoming, RequestReader};
use self::stream::TimedStream;
use super::files::FileServer;
use super::message::Response;
use super::server::{Companion, Handler, Reply, Server};
use crate::connection::{Head, Identity};

/// How long a client may take over its handshake, or over sending the next request's whole head.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// How long a browser may remember that the port speaks HTTP/3: the default of RFC 7838.
const ALT_SVC_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

/// The pause after a failure to accept, which mostly means that no descriptor is free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

impl Server {
    /// Also answers GET and HEAD from `files` over TCP, on threads of its own, until the server is
    /// drained or dropped. Every response announces HTTP/3 on the same port as `listener`'s.
    pub fn listen_on_tcp(
        &mut self,
        listener: TcpListener,
        identity: &Identity,
        files: FileServer,
    ) -> io::Result<()> {
        self.companion = Some(Box::new(TcpServer::start(listener, identity, files)?));
        Ok(())
    }
}

struct TcpServer {
    shared: Arc<Shared>,
}

struct Shared {
    listener: TcpListener,
    tls: SslContext,
    files: Mutex<FileServer>,
    alt_svc: String,
    clients: Clients,
}

impl TcpServer {
    fn start(listener: TcpListener, identity: &Identity, files: FileServer) -> io::Result<Self> {
        let mut tls = identity.context()?;
        tls.set_min_proto_version(Some(SslVersion::TLS1_2))?;
        tls.set_cipher_list("ECDHE+AESGCM:ECDHE+CHACHA20")?;
        tls.set_alpn_select_callback(|_, offered| {
            select_next_proto(b"\x08http/1.1", offered).ok_or(AlpnError::NOACK)
        });
        let (port, lifetime) = (listener.local_addr()?.port(), ALT_SVC_LIFETIME.as_secs());
        let shared = Arc::new(Shared {
            listener,
            tls: tls.build(),
            files: Mutex::new(files),
            alt_svc: format!("h3=\":{port}\"; ma={lifetime}"),
            clients: Clients::default(),
        });
        let acceptor = shared.clone();
        thread::Builder::new().spawn(move || acceptor.accept_clients())?;
        Ok(Self { shared })
    }
}

impl Companion for TcpServer {
    /// Takes no more connections or requests, and goes on with the responses that have begun.
    fn drain(&self) {
        self.shared.clients.drain();
        // This ends the wait in `accept`. It fails only if it has been done before.
        let _ = socket2::SockRef::from(&self.shared.listener).shutdown(Shutdown::Both);
    }

    /// Whether a response is being sent.
    fn is_busy(&self) -> bool {
        self.shared.clients.any_busy()
    }
}

impl Drop for TcpServer {
    fn drop(&mut self) {
        self.drain();
    }
}

impl Shared {
    fn accept_clients(self: Arc<Self>) {
        loop {
            let accepted = self.listener.accept();
            if self.clients.is_draining() {
                return;
            }
            if let Err(error) = accepted.and_then(|(stream, peer)| self.spawn(stream, peer))
                && error.kind() != ErrorKind::ConnectionAborted
            {
                log::warn!("cannot accept a TCP connection: {error}");
                thread::sleep(ACCEPT_PAUSE);
            }
        }
    }

    fn spawn(self: &Arc<Self>, stream: TcpStream, peer: SocketAddr) -> io::Result<()> {
        let Some(client) = self.clients.admit(peer) else {
            log::info!("refused a TCP connection from {peer}: too many are open");
            return Ok(());
        };
        let shared = self.clone();
        thread::Builder::new().spawn(move || {
            if let Err(error) = shared.serve(stream, &client) {
                log::info!("the TCP connection from {peer} ended: {error}");
            }
        })?;
        Ok(())
    }

    fn serve(&self, stream: TcpStream, client: &Client) -> io::Result<()> {
        let stream = TimedStream::new(stream, Instant::now() + REQUEST_TIMEOUT)?;
        let accepted = Ssl::new(&self.tls)?.accept(stream);
        let mut tls = accepted.map_err(|error| io::Error::other(error.to_string()))?;
        let mut requests = RequestReader::default();
        loop {
            tls.get_mut().read_deadline = Instant::now() + REQUEST_TIMEOUT;
            let Some(incoming) = requests.next(&mut tls)? else {
                break;
            };
            let Some(_busy) = client.begin_response() else {
                break;
            };
            let (request, response, is_last) = match incoming {
                Incoming::Request { head, is_last } => {
                    let response = self.respond(&head);
                    (head, response, is_last)
                }
                Incoming::Malformed(response) => (Head::default(), response.dated(), true),
            };
            let response = response.header("alt-svc", &self.alt_svc);
            self.with_files(|files| files.answered(client.peer, &request, &response.head));
            response::write(&mut tls, &request, response, is_last)?;
            if is_last {
                break;
            }
        }
        // Any failure here leaves nothing undone.
        let _ = tls.shutdown();
        tls.get_mut().linger();
        Ok(())
    }

    fn respond(&self, request: &Head) -> Response {
        if matches!(request.method(), Some("GET" | "HEAD"))
            && let Reply::Now(response) = self.with_files(|files| files.handle(request))
        {
            return response;
        }
        let response = Response::text(405, "use GET or HEAD; uploads need HTTP/3");
        response.header("allow", "GET, HEAD").dated()
    }

    fn with_files<T>(&self, work: impl FnOnce(&mut FileServer) -> T) -> T {
        work(&mut self.files.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
