//! A range of one version of a file, as a body that fails if the file is rewritten meanwhile.

use std::io;
use std::ops::Range;

use cap_std::fs::{File, FileExt, Metadata, MetadataExt};

use crate::http::body::{Chunk, Source};

/// Places in a body that are remembered, to tell a file that has grown from one that was rewritten.
const MAX_SAMPLES: u64 = 64;

/// Bytes remembered at each.
const SAMPLE_LEN: usize = 64;

pub(super) struct FileVersion {
    file: File,
    /// What remains to be read.
    range: Range<u64>,
    size: u64,
    file_len: u64,
    /// The time of change would not do: it also moves when the name passes to another file.
    modified: (i64, i64),
    samples: Vec<(u64, Box<[u8]>)>,
}

impl FileVersion {
    pub fn new(file: File, metadata: &Metadata, range: Range<u64>) -> Self {
        Self {
            file,
            size: range.end - range.start,
            range,
            file_len: metadata.len(),
            modified: modified(metadata),
            samples: Vec::new(),
        }
    }

    fn take_sample(&mut self, data: &[u8]) {
        let spacing = self.size / MAX_SAMPLES;
        let last = self.samples.last();
        if last.is_none_or(|(offset, _)| self.range.start - offset > spacing) {
            let sample = &data[..data.len().min(SAMPLE_LEN)];
            self.samples.push((self.range.start, sample.into()));
        }
    }

    /// A file that is only appended to, such as a log, still holds the bytes that were announced.
    fn is_intact(&self) -> io::Result<bool> {
        let now = self.file.metadata()?;
        if now.len() <= self.file_len {
            return Ok(now.len() == self.file_len && modified(&now) == self.modified);
        }
        let mut found = [0; SAMPLE_LEN];
        Ok(self.samples.iter().all(|(offset, sample)| {
            let found = &mut found[..sample.len()];
            self.file.read_exact_at(found, *offset).is_ok() && *found == **sample
        }))
    }
}

impl Source for FileVersion {
    fn size(&self) -> Option<u64> {
        Some(self.size)
    }

    fn read(&mut self, wanted: usize) -> io::Result<Chunk> {
        let len = (self.range.end - self.range.start).min(wanted as u64);
        if len == 0 {
            return Ok(Chunk::End);
        }
        let mut data = vec![0; len as usize];
        self.file.read_exact_at(&mut data, self.range.start)?;
        self.take_sample(&data);
        self.range.start += len;
        // The last piece is withheld, so that no client takes a mix of two versions for the file.
        if self.range.is_empty() && !self.is_intact()? {
            return Err(io::Error::other("the file changed while it was sent"));
        }
        Ok(Chunk::Data(data.into()))
    }
}

fn modified(file: &Metadata) -> (i64, i64) {
    (file.mtime(), file.mtime_nsec())
}
