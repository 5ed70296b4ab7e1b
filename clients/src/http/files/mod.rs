//! The file server, and files as bodies.

mod access_log;
mod content;
mod source;
mod staged;

pub use source::FileSource;
pub use staged::StagedFile;

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use cap_std::fs::{Dir, Metadata, MetadataExt, OpenOptions, OpenOptionsExt};
use nix::fcntl::OFlag;
use percent_encoding::percent_decode_str;

use self::access_log::AccessLog;
use super::message::Response;
use super::server::{Handler, Reply};
use crate::connection::Head;

/// A [`Handler`] that serves a folder. No name or symbolic link can lead outside it.
pub struct FileServer {
    root: Dir,
    uploads: bool,
    /// The device and inode of a file that is never served.
    secret: Option<(u64, u64)>,
    log: Option<AccessLog>,
}

impl FileServer {
    /// With `uploads`, any client may also store files there with PUT or POST.
    pub fn open(root: &Path, uploads: bool) -> io::Result<Self> {
        Ok(Self {
            root: Dir::open_ambient_dir(root, cap_std::ambient_authority())?,
            uploads,
            secret: None,
            log: None,
        })
    }

    /// Writes a line to `file` for each response.
    pub fn set_access_log(&mut self, file: File) {
        self.log = Some(AccessLog::new(file));
    }

    /// Withholds a file under any name, for when the private key lies in the root.
    pub fn withhold(&mut self, path: &Path) {
        let file = path.metadata().ok().map(Metadata::from_just_metadata);
        self.secret = file.map(|file| (file.dev(), file.ino()));
    }

    fn get(&self, mut path: PathBuf, request: &Head) -> io::Result<Reply> {
        if path.as_os_str().as_bytes().ends_with(b"/") {
            path.push("index.html");
        }
        // Opening a named pipe would otherwise wait for a writer.
        let flags = (OFlag::O_NONBLOCK | OFlag::O_NOCTTY).bits();
        let mut options = OpenOptions::new();
        options.read(true).custom_flags(flags);
        let file = self.root.open_with(&path, &options)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(ErrorKind::NotFound.into());
        }
        if self.is_secret(&metadata) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        content::respond(file.into_std(), &path, request).map(Reply::Now)
    }

    fn put(&self, path: &Path) -> io::Result<Reply> {
        let (folder, name) = staged::split(path)?;
        let folder = self.root.open_dir(folder)?;
        let response = match folder.symlink_metadata(name) {
            Ok(old) if self.is_secret(&old) => return Err(ErrorKind::PermissionDenied.into()),
            Ok(_) => Response::new(204),
            Err(_) => Response::new(201).header("content-length", "0"),
        };
        let file = StagedFile::new(folder, name)?;
        Ok(Reply::AfterBody(Box::new(file), response))
    }

    fn is_secret(&self, file: &Metadata) -> bool {
        self.secret == Some((file.dev(), file.ino()))
    }

    fn not_allowed(&self) -> Response {
        if self.uploads {
            let response = Response::text(405, "use GET, HEAD, PUT or POST");
            return response.header("allow", "GET, HEAD, PUT, POST");
        }
        let advice = "use GET or HEAD; uploads need a server started with --upload";
        Response::text(405, advice).header("allow", "GET, HEAD")
    }
}

impl Handler for FileServer {
    fn handle(&mut self, request: &Head) -> Reply {
        let path = relative_path(request.path().unwrap_or_default());
        let reply = match request.method().unwrap_or_default() {
            "GET" | "HEAD" => path.and_then(|path| self.get(path, request)),
            // Storing a part as the whole would lose the rest (RFC 9110, section 14.5).
            "PUT" | "POST" if self.uploads && request.get("content-range").is_some() => {
                let advice = "send the whole file, without content-range";
                Ok(Reply::Now(Response::text(400, advice)))
            }
            "PUT" | "POST" if self.uploads => path.and_then(|path| self.put(&path)),
            _ => Ok(Reply::Now(self.not_allowed())),
        };
        reply.unwrap_or_else(|error| Reply::Now(Response::from_io_error(&error)))
    }

    fn answered(&mut self, client: SocketAddr, request: &Head, response: &Head) {
        if let Some(log) = &mut self.log {
            log.record(client, request, response);
        }
    }

    fn takes_bodies(&self) -> bool {
        self.uploads
    }
}

/// The file that a request's path names, as `./...`.
fn relative_path(target: &str) -> io::Result<PathBuf> {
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
