//! The server's reader of HTTP/1.1 requests.

#[path = "../../../../clients/src/http/tcp/request.rs"]
mod request;

pub mod message {
    pub use sidekick::Response;
}

use std::io::Read;

use self::request::{Incoming, RequestReader};
use super::connection::Head;

/// The requests that the server would answer before it closes the connection.
pub fn read_requests(mut stream: impl Read) -> Vec<Head> {
    let (mut reader, mut heads) = (RequestReader::default(), Vec::new());
    while let Ok(Some(Incoming::Request { head, is_last })) = reader.next(&mut stream) {
        heads.push(head);
        if is_last {
            break;
        }
    }
    heads
}
