//! The folder that is served. No name or symbolic link can lead outside it.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::{Dir, File, Metadata, OpenOptions, OpenOptionsExt};
use nix::fcntl::OFlag;
use percent_encoding::percent_decode_str;

use super::withheld::Withheld;

#[derive(Clone)]
pub(super) struct Root {
    pub folder: Arc<Dir>,
    pub withheld: Option<Arc<Withheld>>,
}

impl Root {
    pub fn new(folder: Dir) -> Self {
        Self {
            folder: Arc::new(folder),
            withheld: None,
        }
    }

    /// Opens a regular file that may be served.
    pub fn open(&self, path: &Path) -> io::Result<(File, Metadata)> {
        // Opening a named pipe would otherwise wait for a writer.
        let flags = (OFlag::O_NONBLOCK | OFlag::O_NOCTTY).bits();
        let mut options = OpenOptions::new();
        options.read(true).custom_flags(flags);
        let file = self.folder.open_with(path, &options)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(ErrorKind::NotFound.into());
        }
        self.permit(&metadata)?;
        Ok((file, metadata))
    }

    /// What an upload to `path` would replace: the file that GET finds, or else a link to none.
    pub fn replaced_by_upload(&self, path: &Path) -> io::Result<Option<Metadata>> {
        let found = self.folder.metadata(path);
        match found.or_else(|_| self.folder.symlink_metadata(path)) {
            Ok(old) => self.permit(&old).map(|()| Some(old)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn permit(&self, file: &Metadata) -> io::Result<()> {
        match &self.withheld {
            Some(withheld) if withheld.covers(file) => Err(ErrorKind::PermissionDenied.into()),
            _ => Ok(()),
        }
    }
}

/// The file that a request's path names, as `./...`.
pub(super) fn relative_path(target: &str) -> io::Result<PathBuf> {
    let path = target.split_once('?').map_or(target, |(path, _query)| path);
    let mut relative = PathBuf::from(".");
    let path = path.strip_prefix('/').ok_or(ErrorKind::InvalidFilename)?;
    let is_forbidden = |byte: &u8| *byte == b'/' || byte.is_ascii_control();
    for segment in path.split('/') {
        let name: Vec<u8> = percent_decode_str(segment).collect();
        if matches!(&name[..], b"." | b"..") || name.iter().any(is_forbidden) {
            return Err(ErrorKind::InvalidFilename.into());
        }
        relative.push(OsStr::from_bytes(&name));
    }
    Ok(relative)
}
