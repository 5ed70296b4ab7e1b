//! A regular file as the output. It keeps its old contents until the new ones are complete.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Seek, Write};
use std::path::{Path, PathBuf};
use std::task::Poll;

use sidekick::{Sink, StagedFile, Url};

use super::version::{Version, remove_note};

/// Added to the name of a download that is not complete.
const PART: &str = ".sidekick-part";

pub struct FileOutput {
    /// With links followed.
    path: PathBuf,
    target: Target,
}

enum Target {
    /// Has no name until it is complete or is saved as a part.
    Staged(StagedFile),
    /// Grows at its end. It is the part, or the file itself.
    Appended(File, PathBuf),
    /// In a folder that cannot be written. A `stale` file still has its old contents.
    InPlace { file: File, stale: bool },
}

impl FileOutput {
    /// Will replace the file at `path`.
    pub fn create(path: &Path) -> io::Result<Self> {
        let path = followed(path);
        let target = match StagedFile::create(&path) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied && path.is_file() => {
                let file = OpenOptions::new().write(true).open(&path)?;
                Target::InPlace { file, stale: true }
            }
            staged => Target::Staged(staged?),
        };
        Ok(Self { path, target })
    }

    /// Will add to what an earlier download to `path` left, if any did. Also returns the length of
    /// that, and its version.
    pub fn reopen(path: &Path, url: &Url) -> io::Result<Option<(Self, u64, Option<Version>)>> {
        let path = followed(path);
        let start = existing_part(&path).unwrap_or_else(|| path.clone());
        if !start.is_file() {
            return Ok(None);
        }
        let file = append_to(&start)?;
        let (len, version) = (file.metadata()?.len(), Version::load(&start, url));
        let target = Target::Appended(file, start);
        Ok((len > 0).then_some((Self { path, target }, len, version)))
    }

    /// Whether completing it would replace something.
    pub fn has_old_contents(&self) -> bool {
        self.path.metadata().is_ok_and(|old| old.len() > 0)
    }

    /// Starts again from nothing. A file or a part that was being added to stays as it is.
    pub fn rewind(&mut self) -> io::Result<()> {
        *self = Self::create(&self.path)?;
        Ok(())
    }

    /// Gives an empty output the part's name, so that even a process that is killed leaves a part.
    pub fn write_to_part(&mut self, version: &Version) -> io::Result<()> {
        if !matches!(self.target, Target::Staged(_)) {
            return Ok(());
        }
        // Another download may be writing it.
        existing_part(&self.path)
            .map(|part| append_to(&part))
            .transpose()?;
        match self.name_as_part(version) {
            Ok(part) => self.target = Target::Appended(append_to(&part)?, part),
            // The name may be too long for the suffix.
            Err(_) => self.rewind()?,
        }
        Ok(())
    }

    /// Notes the version of a file that is about to be added to.
    pub fn note(&self, version: &Version) -> io::Result<()> {
        match &self.target {
            Target::Appended(_, path) => version.store(path),
            _ => Ok(()),
        }
    }

    pub fn write(&mut self, data: &[u8]) -> io::Result<()> {
        match &mut self.target {
            Target::Staged(staged) => staged.write(data),
            Target::Appended(file, _) => file.write_all(data),
            Target::InPlace { file, stale } => {
                if std::mem::take(stale) {
                    file.set_len(0)?;
                    file.rewind()?;
                    // Until it is complete, a later `-C -` must not take it for the old version.
                    let _ = Version::default().set_attribute(&self.path);
                }
                file.write_all(data)
            }
        }
    }

    /// Gives the complete download its name.
    pub fn commit(mut self, version: Option<&Version>) -> io::Result<()> {
        match &mut self.target {
            Target::Staged(staged) => finish(staged)?,
            Target::Appended(_, start) if *start != self.path => fs::rename(start, &self.path)?,
            Target::Appended(..) => {}
            Target::InPlace { .. } => self.write(&[])?,
        }
        let part = part_of(&self.path);
        // Seldom is there one.
        let _ = fs::remove_file(&part);
        remove_note(&part);
        remove_note(&self.path);
        // A later `-C -` then notices a new version. The download is right without it.
        let _ = version.map(|version| version.set_attribute(&self.path));
        Ok(())
    }

    /// Saves the first `len` bytes of a download for `-C -`. Returns the part that holds them.
    pub fn keep_part(mut self, len: u64, version: &Version, url: &Url) -> Option<PathBuf> {
        let old = existing_part(&self.path);
        let is_better = |old: &PathBuf| {
            old.metadata().is_ok_and(|old| old.len() >= len)
                && version.validator.is_some()
                && Version::load(old, url).as_ref() == Some(version)
        };
        match &self.target {
            Target::Staged(_) if len == 0 => None,
            Target::Staged(_) => old
                .filter(is_better)
                .or_else(|| self.name_as_part(version).ok()),
            Target::Appended(_, start) if *start != self.path && len == 0 => {
                let _ = fs::remove_file(start);
                remove_note(start);
                None
            }
            Target::Appended(_, start) => (*start != self.path).then(|| start.clone()),
            Target::InPlace { stale, .. } => {
                let _ = (!stale).then(|| version.set_attribute(&self.path));
                None
            }
        }
    }

    fn name_as_part(&mut self, version: &Version) -> io::Result<PathBuf> {
        let part = part_of(&self.path);
        if let (Target::Staged(staged), Some(name)) = (&mut self.target, part.file_name()) {
            staged.rename(name);
            finish(staged)?;
        }
        // A part with no note would be taken on trust.
        version.store(&part).inspect_err(|_| {
            let _ = fs::remove_file(&part);
        })?;
        Ok(part)
    }
}

fn finish(staged: &mut StagedFile) -> io::Result<()> {
    match staged.finish() {
        Poll::Ready(result) => result,
        Poll::Pending => Err(ErrorKind::WouldBlock.into()),
    }
}

/// Two downloads that added to one file would mix their bytes, so it is locked.
fn append_to(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new().append(true).open(path)?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(io::Error::other("another download is writing it")),
        // Some file systems have no locks.
        _ => Ok(file),
    }
}

fn part_of(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(PART);
    name.into()
}

fn existing_part(path: &Path) -> Option<PathBuf> {
    let part = part_of(path);
    let is_plain = part.symlink_metadata().is_ok_and(|part| part.is_file());
    is_plain.then_some(part)
}

fn followed(path: &Path) -> PathBuf {
    fs::canonicalize(path).unwrap_or_else(|_| path.into())
}
