//! A file that is never served or replaced, under any name: the server's private key.

use std::collections::VecDeque;
use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::{MetadataExt as _, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use cap_std::fs::{Metadata, MetadataExt as _};
use nix::fcntl::OFlag;

/// Files that have had the name. A renewal may leave the key that is still in use under another.
const MAX_VERSIONS: usize = 16;

/// A device and an inode.
type FileId = (u64, u64);

pub(super) struct Withheld {
    path: PathBuf,
    /// Each is kept open, or its inode could pass to a file that should be served.
    versions: Mutex<VecDeque<(FileId, Option<File>)>>,
}

impl Withheld {
    pub fn new(path: PathBuf) -> Self {
        let versions = Mutex::default();
        let withheld = Self { path, versions };
        withheld.with_versions(|_| ());
        withheld
    }

    pub fn covers(&self, file: &Metadata) -> bool {
        let id = (file.dev(), file.ino());
        self.with_versions(|versions| versions.iter().any(|(known, _)| *known == id))
    }

    /// Looks at the path each time, since a renewal puts a new file there without notice.
    fn with_versions<T>(&self, look: impl FnOnce(&VecDeque<(FileId, Option<File>)>) -> T) -> T {
        let mut versions = self.versions.lock().unwrap_or_else(PoisonError::into_inner);
        if let Ok(id) = fs::metadata(&self.path).map(|file| (file.dev(), file.ino()))
            && versions.iter().all(|(known, _)| *known != id)
        {
            let mut handle = OpenOptions::new();
            handle.read(true).custom_flags(OFlag::O_PATH.bits());
            versions.truncate(MAX_VERSIONS - 1);
            versions.push_front((id, handle.open(&self.path).ok()));
        }
        look(&versions)
    }
}
