//! An HTTP/3 client and server that take help from a Sidekick proxy.
//!
//! A download:
//!
//! ```
//! use sidekick::{StagedFile, Trust, Url, download};
//!
//! # use sidekick::{Head, Identity, Reply, Response, Server, driver::{EventLoop, Socket}};
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("hello.txt");
//! # let identity = Identity::self_signed(&["127.0.0.1"])?;
//! # let root_certificate = identity.certificate_pem().to_vec();
//! # let socket = std::net::UdpSocket::bind("127.0.0.1:0")?;
//! # let server = socket.local_addr()?;
//! # std::thread::spawn(move || {
//! #     let mut event_loop = EventLoop::new().unwrap();
//! #     let mut socket = Socket::new(socket, &event_loop).unwrap();
//! #     let hello = |_: &Head| Reply::Now(Response::text(200, "hello"));
//! #     let mut server = Server::new(&identity, Default::default(), hello).unwrap();
//! #     server.run(&mut event_loop, &mut socket, Default::default())
//! # });
//! let url: Url = format!("https://{server}/hello.txt").parse()?;
//! let trust = Trust::from_pem(&root_certificate)?; // or Trust::default(), for the system's roots
//! let response = download(&url, &trust, StagedFile::create(&path)?)?;
//!
//! assert_eq!(response.status(), Some(200));
//! assert_eq!(std::fs::read_to_string(&path)?, "hello\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`ClientConnection`] gives control over the request, the addresses and the time allowed.
//!
//! [`Fetch`] and [`Server`] touch neither sockets nor the clock. The [`driver`] or a simulator runs
//! them through [`Endpoint`].

mod connection;
pub mod driver;
mod http;
pub mod media;
pub mod tunnel;

pub use bytes::Bytes;
pub use sidekick_congestion::ack::AckPolicy;
pub use sidekick_congestion::{Algorithm, SlowStartKind};
pub use sidekick_protocol::Assist;

pub use self::connection::{
    AckStats, ClientError, Controller, EcnStats, Error, Head, Identity, Qlog, Resumption,
    ServerStats, SetupError, SlowStartEnd, Stack, Stats, Transport, Trust,
};
pub use self::driver::{Codepoint, Endpoint, MAX_DATAGRAM, Received, Route, Transmit};
pub use self::http::{
    Chunk, ClientConnection, Discard, Fetch, FileServer, FileSource, Handler, Reply, Request,
    Response, Server, Sink, Source, StagedFile, Url, UrlError, download,
};
pub use self::http::{Contender, Race, RequestId, TcpConnection};
