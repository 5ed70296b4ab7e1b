//! The flags that ask for a body only if it is news: `-z`, `--etag-compare` and `--etag-save`.

use std::fs::{self, OpenOptions};
use std::path::Path;
use std::time::{Duration, SystemTime};

use sidekick::Head;

use super::headers::{self, Field};
use super::{date, input};
use crate::failure::{Failure, to_stderr};
use crate::fetch::args::FetchArgs;
use crate::fetch::output::{self, cannot_write};

/// Far more than any entity tag.
const MAX_ETAG_FILE: usize = 1 << 20;

/// The last second that an HTTP date can name, in the year 9999.
const LAST_DATE: Duration = Duration::from_secs(253_402_300_799);

pub struct Conditions<'a> {
    time: Option<TimeCondition>,
    etag: Option<Field>,
    etag_file: Option<&'a Path>,
}

#[derive(Clone, Copy)]
enum TimeCondition {
    ModifiedSince(SystemTime),
    UnmodifiedSince(SystemTime),
}

impl<'a> Conditions<'a> {
    pub fn new(args: &'a FetchArgs) -> Result<Self, Failure> {
        let time = args.time_cond.as_deref().and_then(TimeCondition::parse);
        if args.time_cond.is_some() && time.is_none() && !args.silent {
            to_stderr("sidekick: -z names neither a date nor a file, and so sets no condition");
        }
        let etag = args.etag_compare.as_deref().map(read_etag).transpose()?;
        let etag_file = args.etag_save.as_deref();
        if let Some(path) = etag_file.filter(|&path| path != Path::new("-") && !path.exists()) {
            let created = OpenOptions::new().append(true).create(true).open(path);
            created.map_err(|error| cannot_write(path, "--etag-save", &error))?;
        }
        Ok(Self {
            time,
            etag,
            etag_file,
        })
    }

    pub fn fields(&self) -> impl Iterator<Item = Field> {
        let time = self.time.map(|condition| match condition {
            TimeCondition::ModifiedSince(time) => ("if-modified-since", time),
            TimeCondition::UnmodifiedSince(time) => ("if-unmodified-since", time),
        });
        let time = time.map(|(name, time)| (name.into(), httpdate::fmt_http_date(time)));
        time.into_iter().chain(self.etag.clone())
    }

    /// Whether a server that ignored `-z` has sent a body that it rules out.
    pub fn rules_out(&self, head: &Head) -> bool {
        match (self.time, Self::last_modified(head)) {
            // The entity tag has the last word (RFC 9110, section 13.1.3).
            _ if self.etag.is_some() => false,
            (Some(TimeCondition::ModifiedSince(time)), Some(modified)) => modified <= time,
            (Some(TimeCondition::UnmodifiedSince(time)), Some(modified)) => modified > time,
            _ => false,
        }
    }

    pub fn last_modified(head: &Head) -> Option<SystemTime> {
        date::parse(str::from_utf8(head.get("last-modified")?).ok()?)
    }

    /// Call it once the body is in place. A tag saved earlier would make the next run skip a
    /// download that never finished.
    pub fn save_etag(&self, head: &Head) -> Result<(), Failure> {
        let line = match (head.status(), head.get("etag")) {
            (Some(200..300 | 304), Some(tag)) => [tag, b"\n"].concat(),
            (Some(304), None) => return Ok(()),
            // What has replaced the output has no tag.
            _ => Vec::new(),
        };
        let save = |path| {
            output::replace(path, &line).map_err(|error| cannot_write(path, "--etag-save", &error))
        };
        self.etag_file.map_or(Ok(()), save)
    }
}

impl TimeCondition {
    fn parse(text: &str) -> Option<Self> {
        let value = text.strip_prefix(['-', '+', '=']).unwrap_or(text);
        let modified = fs::metadata(value).and_then(|file| file.modified()).ok();
        let time = modified.or_else(|| date::parse(value))?;
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH);
        let seconds = since_epoch.unwrap_or_default().min(LAST_DATE).as_secs();
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        Some(match text.starts_with('-') {
            true => Self::UnmodifiedSince(time),
            false => Self::ModifiedSince(time),
        })
    }
}

/// As in curl, a file that is missing or empty stands for the empty tag.
fn read_etag(path: &Path) -> Result<Field, Failure> {
    let bytes = match path.exists() {
        true => input::read(path, MAX_ETAG_FILE, "give --etag-compare a readable file")?,
        false => Vec::new(),
    };
    match String::from_utf8_lossy(&bytes)
        .replace(['\r', '\n'], "")
        .trim()
    {
        "" => headers::field("if-none-match", "\"\""),
        tag => headers::field("if-none-match", tag),
    }
}
