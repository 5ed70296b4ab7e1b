//! An upload that is measured and never completed, so that the server has nothing to store.

use std::{fmt, io};

use bytes::Bytes;
use sidekick::{Chunk, Request, Source, Url};

use crate::failure::{Exit, Failure};
use crate::fetch::USER_AGENT;

static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

pub struct UploadTarget {
    method: &'static str,
    url: Url,
}

impl UploadTarget {
    /// A random name in the folder of `file`. Some servers write a PUT in place as it arrives, so
    /// even an unfinished one must not name a file that exists.
    pub fn put_beside(file: &Url) -> Result<Self, Failure> {
        let mut random = [0; 8];
        boring::rand::rand_bytes(&mut random).expect("BoringSSL aborts rather than fails");
        let name = format!("sidekick-probe-{:016x}", u64::from_ne_bytes(random));
        Ok(Self {
            method: "PUT",
            url: file.join(name.as_bytes())?,
        })
    }

    pub fn post_to(url: Url) -> Self {
        let method = "POST";
        Self { method, url }
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    /// A request whose body stalls after `size` bytes.
    pub fn request(&self, size: u64) -> Request {
        Request::new(self.method, self.url.authority(), self.url.path_and_query())
            .header("user-agent", USER_AGENT)
            .header("content-type", "application/octet-stream")
            .header("if-none-match", "*")
            .body(Unfinished { left: size })
    }

    /// For a response, which can only have come before the end of the body.
    pub fn refusal(&self, status: u16) -> Failure {
        let cause =
            format!("the server answered {self} with status {status} before it had read it");
        let fix = "give --upload-url a URL that reads a POST, such as a new name on a \
                   `sidekick serve --upload`";
        Exit::HttpStatus.with(cause, fix)
    }
}

impl fmt::Display for UploadTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (authority, path) = (self.url.authority(), self.url.path_and_query());
        write!(f, "{} https://{authority}{path}", self.method)
    }
}

struct Unfinished {
    left: u64,
}

impl Source for Unfinished {
    fn size(&self) -> Option<u64> {
        None
    }

    fn read(&mut self, wanted: usize) -> io::Result<Chunk> {
        let len = self.left.min(wanted.min(ZEROS.len()) as u64);
        self.left -= len;
        Ok(match len {
            0 => Chunk::Pending,
            _ => Chunk::Data(Bytes::from_static(&ZEROS[..len as usize])),
        })
    }
}
