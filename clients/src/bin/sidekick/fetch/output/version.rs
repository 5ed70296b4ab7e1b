//! Which version of a resource some bytes belong to, and the note of it that a file keeps.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::fs::XattrFlags;
use serde::{Deserialize, Serialize};
use sidekick::{Head, Url};

/// The extended attribute that holds the note.
const ATTRIBUTE: &str = "user.sidekick.version";

/// Added to the name of a partial download, for its note where the file system has no attributes.
const NOTE_SUFFIX: &str = ".sidekick-version";

/// A longer validator is not kept.
const MAX_VALIDATOR: usize = 512;
const MAX_NOTE: usize = 2048;

/// The default is a version that nothing can be checked against, and so is never resumed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    /// A strong validator: what `If-Range` may hold (RFC 9110, section 13.1.5).
    pub validator: Option<String>,
    pub size: Option<u64>,
    /// Validators tell apart only the versions of one resource. This is a digest of the path and
    /// the query, which may hold a secret.
    resource: String,
}

impl Version {
    /// The version in a response for `url` whose whole representation has `size` bytes.
    pub fn of(url: &Url, head: &Head, size: Option<u64>) -> Self {
        let validator = strong_validator(head).filter(|text| is_sendable(text));
        Self {
            validator: validator.map(String::from),
            size,
            resource: digest(url),
        }
    }

    /// Whether nothing in a response speaks against its being of this version.
    pub fn agrees_with(&self, head: &Head, size: Option<u64>) -> bool {
        let is_same_size = self.size.zip(size).is_none_or(|(own, other)| own == other);
        let is_same = |(own, other): (&String, &[u8])| own.as_bytes() == other;
        let validators = self.validator.as_ref().zip(self.counterpart(head));
        is_same_size && validators.is_none_or(is_same) && !is_encoded(head)
    }

    /// Whether a response says that it is of this version.
    pub fn is_named_by(&self, head: &Head, size: Option<u64>) -> bool {
        self.counterpart(head).is_some() && self.agrees_with(head, size)
    }

    /// The note of the file at `path`. A file that another program wrote has none.
    pub fn load(path: &Path, url: &Url) -> Option<Self> {
        let mut note = vec![0; MAX_NOTE];
        let len = match rustix::fs::getxattr(path, ATTRIBUTE, &mut note[..]) {
            Ok(len) => len,
            Err(_) if !note_path(path).is_file() => return None,
            Err(_) => (File::open(note_path(path)).and_then(|mut file| file.read(&mut note)))
                .unwrap_or_default(),
        };
        let version = serde_json::from_slice::<Self>(&note[..len]).ok();
        let is_usable = |version: &Self| {
            version.resource == digest(url) && version.validator.as_deref().is_none_or(is_sendable)
        };
        Some(version.filter(is_usable).unwrap_or_default())
    }

    /// Notes it on a partial download.
    pub fn store(&self, path: &Path) -> io::Result<()> {
        self.set_attribute(path).or_else(|_| {
            remove_note(path);
            serde_json::to_writer(File::create_new(note_path(path))?, self).map_err(io::Error::from)
        })
    }

    /// Notes it without leaving a second file.
    pub fn set_attribute(&self, path: &Path) -> io::Result<()> {
        let note = serde_json::to_vec(self)?;
        Ok(rustix::fs::setxattr(
            path,
            ATTRIBUTE,
            &note,
            XattrFlags::empty(),
        )?)
    }

    /// The response's field of the same kind as the validator.
    fn counterpart<'a>(&self, head: &'a Head) -> Option<&'a [u8]> {
        match self.validator.as_ref()?.parse::<httpdate::HttpDate>() {
            Ok(_) => head.get("last-modified"),
            Err(_) => head.get("etag"),
        }
    }
}

/// Removes the note that stands beside `path`. Seldom is there one.
pub fn remove_note(path: &Path) {
    let _ = fs::remove_file(note_path(path));
}

fn note_path(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(NOTE_SUFFIX);
    name.into()
}

fn strong_validator(head: &Head) -> Option<&str> {
    let text = |name| str::from_utf8(head.get(name)?).ok();
    // Servers that compress as they send often give those bytes the plain file's validator.
    if is_encoded(head) {
        return None;
    }
    if head.get("etag").is_some() {
        return text("etag").filter(|tag| !tag.starts_with("W/") && !tag.is_empty());
    }
    // A file can change twice within the second that its date names (RFC 9110, section 8.8.2.2).
    let time = |name| httpdate::parse_http_date(text(name)?).ok();
    let sent = time("date").unwrap_or_else(SystemTime::now);
    let age = sent.duration_since(time("last-modified")?).ok()?;
    text("last-modified").filter(|_| age >= Duration::from_secs(1))
}

fn is_encoded(head: &Head) -> bool {
    let coding = head.get("content-encoding").unwrap_or_default();
    !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity")
}

fn is_sendable(validator: &str) -> bool {
    validator.len() <= MAX_VALIDATOR && http::HeaderValue::from_str(validator).is_ok()
}

fn digest(url: &Url) -> String {
    boring::base64::encode_block(&boring::sha::sha256(url.path_and_query().as_bytes()))
}
