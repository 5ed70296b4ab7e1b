//! HTTP/3: the client, the server, and a handler that serves files.

mod body;
mod client;
mod files;
mod message;
mod server;
mod tcp;
pub(crate) mod tecc;
mod url;

pub use self::url::{Url, UrlError};
pub use body::{Chunk, Discard, Sink, Source};
pub(crate) use client::{Carrier, CarrierEvent};
pub use client::{ClientConnection, Contender, Fetch, Race, RequestId, TcpConnection, download};
pub use files::{FileServer, FileSource, StagedFile};
pub use message::{Request, Response};
pub use server::{Handler, Reply, Server};
