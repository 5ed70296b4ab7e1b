//! A file as a body to send.

use std::fs::File;
use std::io::{self, Read};

use crate::http::body::{Chunk, Source};

/// A [`Source`] that reads a file from its current position. Each read blocks.
pub struct FileSource {
    file: File,
    size: Option<u64>,
}

impl FileSource {
    /// Sends `size` bytes, or with `None` all up to the end.
    pub fn new(file: File, size: Option<u64>) -> Self {
        Self { file, size }
    }
}

impl Source for FileSource {
    fn size(&self) -> Option<u64> {
        self.size
    }

    fn read(&mut self, wanted: usize) -> io::Result<Chunk> {
        let mut data = vec![0; wanted];
        let len = loop {
            match self.file.read(&mut data) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Ok(0) => return Ok(Chunk::End),
                result => break result?,
            }
        };
        // A short read must not pin the whole allocation until it is acknowledged.
        data.truncate(len);
        data.shrink_to_fit();
        Ok(Chunk::Data(data.into()))
    }
}
