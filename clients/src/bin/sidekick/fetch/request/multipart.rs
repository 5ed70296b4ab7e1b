//! The body of `-F`: `multipart/form-data` (RFC 7578).

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use sidekick::driver::Waker;
use sidekick::{Bytes, Chunk, Source};

use super::input;
use crate::failure::Failure;
use crate::fetch::args::{Content, Part};

/// The types that curl knows by a file's extension.
const TYPES: [(&str, &str); 10] = [
    (".gif", "image/gif"),
    (".jpg", "image/jpeg"),
    (".jpeg", "image/jpeg"),
    (".png", "image/png"),
    (".svg", "image/svg+xml"),
    (".txt", "text/plain"),
    (".htm", "text/html"),
    (".html", "text/html"),
    (".pdf", "application/pdf"),
    (".xml", "application/xml"),
];

pub struct Multipart {
    pub boundary: String,
}

impl Multipart {
    pub fn new() -> io::Result<Self> {
        let mut random = [0; 8];
        boring::rand::rand_bytes(&mut random)?;
        let boundary = format!("{}{:016x}", "-".repeat(24), u64::from_ne_bytes(random));
        Ok(Self { boundary })
    }

    /// Files are streamed.
    pub fn body(&self, parts: &[Part], waker: &Arc<Waker>) -> Result<Box<dyn Source>, Failure> {
        let text = |text: Vec<u8>| Box::new(Bytes::from(text)) as Box<dyn Source>;
        let mut sources = Vec::new();
        for part in parts {
            sources.push(text(
                format!("--{}\r\n{}\r\n", self.boundary, head(part)).into(),
            ));
            sources.push(match &part.content {
                Content::Text(value) => text(value.clone().into()),
                Content::File(path) => input::stream(path, waker.clone())?,
            });
            sources.push(text(b"\r\n".into()));
        }
        sources.push(text(format!("--{}--\r\n", self.boundary).into()));
        Ok(Box::new(Chain {
            size: sources.iter().map(Source::size).sum(),
            sources: sources.into_iter().map(|s| (s.size(), s)).collect(),
        }))
    }
}

fn head(part: &Part) -> String {
    let mut head = format!(
        "Content-Disposition: form-data; name={}",
        quoted(&part.name)
    );
    if let Some(name) = &part.file_name {
        head += &format!("; filename={}", quoted(name));
    }
    head += "\r\n";
    if let Some(kind) = part.content_type.as_deref().or_else(|| guess_type(part)) {
        head += &format!("Content-Type: {kind}\r\n");
    }
    part.fields
        .iter()
        .fold(head, |head, field| head + field + "\r\n")
}

fn guess_type(part: &Part) -> Option<&'static str> {
    let by_name = |name: &str| {
        let name = name.to_ascii_lowercase();
        let mut types = TYPES.into_iter();
        types.find_map(|(extension, kind)| name.ends_with(extension).then_some(kind))
    };
    let path = part.file().and_then(|path| path.to_str());
    let known = (part.file_name.as_deref().and_then(by_name)).or_else(|| by_name(path?));
    match part.file_name {
        Some(_) if path.is_some_and(|path| path != "-") => {
            known.or(Some("application/octet-stream"))
        }
        Some(_) => known,
        None => known.filter(|&kind| kind != "text/plain"),
    }
}

/// As browsers escape a name, so that it stays inside its quotes and on its line.
fn quoted(name: &str) -> String {
    let name = name.replace('"', "%22");
    format!("\"{}\"", name.replace('\r', "%0D").replace('\n', "%0A"))
}

/// Several sources in turn, each with the bytes that remain in it if that is known.
struct Chain {
    sources: VecDeque<(Option<u64>, Box<dyn Source>)>,
    size: Option<u64>,
}

impl Source for Chain {
    fn size(&self) -> Option<u64> {
        self.size
    }

    fn read(&mut self, wanted: usize) -> io::Result<Chunk> {
        while let Some((unread, source)) = self.sources.front_mut() {
            let chunk = match unread.map_or(wanted, |unread| unread.min(wanted as u64) as usize) {
                0 => Chunk::End,
                wanted => source.read(wanted)?,
            };
            match (&chunk, unread) {
                (Chunk::End, Some(1..)) => {
                    let cause = "a file of the form became shorter";
                    return Err(io::Error::new(io::ErrorKind::UnexpectedEof, cause));
                }
                (Chunk::End, _) => drop(self.sources.pop_front()),
                (Chunk::Data(data), Some(unread)) => {
                    *unread = unread.saturating_sub(data.len() as u64);
                    return Ok(chunk);
                }
                _ => return Ok(chunk),
            }
        }
        Ok(Chunk::End)
    }
}
