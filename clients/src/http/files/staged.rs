//! A file that takes its name only once it is complete.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::task::Poll;
use std::time::SystemTime;

use cap_std::fs::{Dir, Permissions, PermissionsExt};
use cap_tempfile::TempFile;

use crate::http::body::Sink;

/// Gathers the small pieces of a slow transfer. Larger ones pass straight through.
const WRITE_BUFFER: usize = 32 << 10;

/// Read, write and execute. New contents never inherit set-user-ID and its kin.
const ACCESS_BITS: u32 = 0o777;

self_cell::self_cell! {
    struct InFolder {
        owner: Dir,
        #[not_covariant]
        dependent: Unnamed,
    }
}

/// `None` once it has been named.
type Unnamed<'a> = Option<BufWriter<TempFile<'a>>>;

/// A [`Sink`] that writes a file, which takes its name only once the body is complete.
///
/// Where the file system allows, the data has no name at all until then, so not even a crash
/// leaves a part behind. Elsewhere it has a random name, and is removed when dropped.
pub struct StagedFile {
    file: InFolder,
    name: OsString,
}

impl StagedFile {
    /// Will replace whatever is at `path`, and keep an existing file's permissions.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = Path::new(".").join(path);
        let (folder, name) = split(&path)?;
        let folder = Dir::open_ambient_dir(folder, cap_std::ambient_authority())?;
        Self::new(folder, name)
    }

    pub(super) fn new(folder: Dir, name: &OsStr) -> io::Result<Self> {
        let old = match folder.symlink_metadata(name) {
            Ok(old) if old.is_dir() => return Err(io::ErrorKind::IsADirectory.into()),
            Ok(old) => old.is_file().then(|| old.permissions().mode()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let file = InFolder::try_new(folder, |folder| {
            let file = TempFile::new(folder)?;
            if let Some(mode) = old {
                file.as_file()
                    .set_permissions(Permissions::from_mode(mode & ACCESS_BITS))?;
            }
            io::Result::Ok(Some(BufWriter::with_capacity(WRITE_BUFFER, file)))
        })?;
        Ok(Self {
            file,
            name: name.into(),
        })
    }

    /// Gives it another name in the same folder.
    pub fn rename(&mut self, name: &OsStr) {
        self.name = name.into();
    }

    /// Waits until the data is on the disk, and returns a handle that outlasts the naming.
    pub(super) fn sync(&mut self) -> io::Result<File> {
        self.file.with_dependent_mut(|_, file| {
            let writer = file.as_mut().expect("no sync follows finish");
            writer.flush()?;
            let file = writer.get_ref().as_file().try_clone()?.into_std();
            // The kernel's own stamp moves only every few milliseconds, and inodes are reused, so
            // two versions could otherwise get one entity tag. Not every file system allows it.
            let _ = file.set_modified(SystemTime::now());
            file.sync_all()?;
            Ok(file)
        })
    }

    pub(super) fn take_name(&mut self) -> io::Result<()> {
        self.file.with_dependent_mut(|_, file| {
            let file = file.take().expect("finish is ready only once");
            file.into_inner()?.replace(&self.name)
        })
    }

    /// Waits until the name is on the disk. `file` is the handle from [`sync`](Self::sync).
    pub(super) fn sync_folder(&self, file: &File) -> io::Result<()> {
        match self.file.borrow_owner().open(".") {
            // The file's count of links has changed too, which not every file system joins to this.
            Ok(folder) => file.sync_all().and_then(|()| folder.sync_all()),
            // A folder that may be written but not listed cannot be opened.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                Ok(nix::unistd::syncfs(file.as_fd())?)
            }
            Err(error) => Err(error),
        }
    }
}

/// The folder and the name of a path that can be a file's.
pub(super) fn split(path: &Path) -> io::Result<(&Path, &OsStr)> {
    let is_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
    match path.parent().zip(path.file_name()) {
        Some(parts) if !is_folder => Ok(parts),
        _ => Err(io::ErrorKind::IsADirectory.into()),
    }
}

impl Sink for StagedFile {
    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.file.with_dependent_mut(|_, file| {
            let file = file.as_mut().expect("no write follows finish");
            file.write_all(data)
        })
    }

    fn finish(&mut self) -> Poll<io::Result<()>> {
        Poll::Ready(self.take_name())
    }
}
