//! The file server, and files as bodies.

mod access_log;
mod content;
mod pool;
mod preconditions;
mod root;
mod source;
mod staged;
mod upload;
mod validators;
mod version;
mod withheld;

pub use source::FileSource;
pub use staged::StagedFile;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::Dir;
use percent_encoding::{CONTROLS, utf8_percent_encode};

use self::access_log::AccessLog;
use self::pool::Pool;
use self::root::{Root, relative_path};
use self::upload::Upload;
use self::withheld::Withheld;
use super::message::Response;
use super::server::{Handler, Reply};
use crate::connection::Head;
use crate::driver::Waker;

/// The file that stands for its folder.
const INDEX: &str = "index.html";

/// A [`Handler`] that serves a folder. No name or symbolic link can lead outside it.
pub struct FileServer {
    root: Root,
    uploads: bool,
    pool: Pool,
    log: Option<AccessLog>,
}

impl FileServer {
    /// With `uploads`, any client may also store files there with PUT or POST.
    pub fn open(root: &Path, uploads: bool) -> io::Result<Self> {
        let folder = Dir::open_ambient_dir(root, cap_std::ambient_authority())?;
        Ok(Self {
            root: Root::new(folder),
            uploads,
            pool: Pool::default(),
            log: None,
        })
    }

    /// Writes a line to `file` for each response.
    pub fn set_access_log(&mut self, file: File) {
        self.log = Some(AccessLog::new(file));
    }

    /// Withholds a file under any name, and any file that takes its place, for when the private key
    /// lies in the root.
    pub fn withhold(&mut self, path: &Path) {
        self.root.withheld = Some(Arc::new(Withheld::new(path.into())));
    }

    fn get(&self, mut path: PathBuf, request: &Head) -> io::Result<Reply> {
        if path.as_os_str().as_bytes().ends_with(b"/") {
            path.push(INDEX);
        }
        let response = match self.root.open(&path) {
            Ok((file, metadata)) => content::respond(file, &metadata, &path, request),
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            Err(error) => match self.root.open(&path.join(INDEX)) {
                Ok(_) if !path.ends_with(INDEX) => redirect_to_folder(request),
                _ => return Err(error),
            },
        };
        Ok(Reply::Now(response))
    }

    fn put(&self, path: PathBuf, request: &Head) -> io::Result<Reply> {
        let (root, pool) = (self.root.clone(), self.pool.clone());
        let (upload, expected) = Upload::begin(root, path, request.clone(), pool)?;
        Ok(Reply::AfterBody(Box::new(upload), expected))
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
            "PUT" | "POST" if self.uploads => path.and_then(|path| self.put(path, request)),
            _ => Ok(Reply::Now(self.not_allowed())),
        };
        match reply.unwrap_or_else(|error| Reply::Now(Response::from_io_error(&error))) {
            Reply::Now(response) => Reply::Now(response.dated()),
            later => later,
        }
    }

    fn answered(&mut self, client: SocketAddr, request: &Head, response: &Head) {
        if let Some(log) = &mut self.log {
            log.record(client, request, response);
        }
    }

    fn takes_bodies(&self) -> bool {
        self.uploads
    }

    fn start(&mut self, waker: Arc<Waker>) -> io::Result<()> {
        if self.uploads {
            self.pool = Pool::start(&waker)?;
        }
        Ok(())
    }
}

/// Adds the slash that a page's relative links need. The reference is relative, so that no path can
/// make it name another host.
fn redirect_to_folder(request: &Head) -> Response {
    let target = request.path().unwrap_or_default();
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let name = path.rsplit('/').next().unwrap_or_default();
    let location = format!("./{name}/{query}");
    let location = utf8_percent_encode(&location, CONTROLS).to_string();
    Response::text(301, "that is a folder; add a slash").header("location", &location)
}
