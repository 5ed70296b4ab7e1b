//! What tells one version of a file from another (RFC 9110, section 8.8).

use std::time::{Duration, SystemTime};

use cap_std::fs::{Metadata, MetadataExt};

use crate::http::message::Response;

/// Bits of the hash in an entity tag: too many for two versions to meet by chance.
type TagBits = u64;

pub(super) struct Validators {
    /// A strong entity tag, with its quotes.
    pub tag: String,
    /// In whole seconds, as HTTP gives it.
    pub modified: SystemTime,
}

impl Validators {
    pub fn of(file: &Metadata, now: SystemTime) -> Self {
        // The inode and its time of change catch a new version that keeps the size and the date, as
        // `cp -p` and `rsync -t` make. They are hashed, since clients have no business with them.
        let mut hash = boring::sha::Sha256::new();
        for number in [file.ino(), file.size()] {
            hash.update(&number.to_be_bytes());
        }
        for number in [
            file.mtime(),
            file.mtime_nsec(),
            file.ctime(),
            file.ctime_nsec(),
        ] {
            hash.update(&number.to_be_bytes());
        }
        let hash = hash.finish();
        let bits = hash.first_chunk().expect("SHA-256 is longer than a tag");
        // A date must not lie ahead (RFC 9110, section 8.8.2.1).
        let now = now
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let seconds = u64::try_from(file.mtime()).unwrap_or(0).min(now.as_secs());
        Self {
            tag: format!("\"{:016x}\"", TagBits::from_be_bytes(*bits)),
            modified: SystemTime::UNIX_EPOCH + Duration::from_secs(seconds),
        }
    }

    pub fn add_to(&self, response: Response) -> Response {
        response
            .header("etag", &self.tag)
            .header("last-modified", &httpdate::fmt_http_date(self.modified))
    }
}
