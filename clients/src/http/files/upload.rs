//! An upload, which is called stored only once it is on the disk under its name.

use std::io;
use std::mem;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::sync::{Mutex, PoisonError};
use std::task::Poll;
use std::time::SystemTime;

use cap_std::fs::Metadata;

use super::pool::Pool;
use super::preconditions::{self, Unmet};
use super::root::Root;
use super::staged::{self, StagedFile};
use super::validators::Validators;
use crate::connection::Head;
use crate::http::body::Sink;
use crate::http::message::Response;
use crate::http::server::PreconditionFailed;

/// Held from the last check of an upload's conditions until it has its name, so that of two that
/// race under the same condition only one succeeds.
static NAMING: Mutex<()> = Mutex::new(());

pub(super) struct Upload {
    state: State,
    pool: Pool,
}

enum State {
    Receiving(Box<Pending>),
    Committing(Receiver<io::Result<Head>>),
    /// With the head of the response, unless it failed.
    Over(Option<Head>),
}

/// An upload that does not have its name yet.
struct Pending {
    file: StagedFile,
    target: Target,
}

struct Target {
    root: Root,
    path: PathBuf,
    request: Head,
}

impl Upload {
    /// Fails before any of the body is read if the request cannot succeed as things stand. Also
    /// returns the response that would follow then.
    pub fn begin(
        root: Root,
        path: PathBuf,
        request: Head,
        pool: Pool,
    ) -> io::Result<(Self, Response)> {
        let (folder, name) = staged::split(&path)?;
        // These failures come before those of the conditions (RFC 9110, section 13.2.1).
        let file = StagedFile::new(root.folder.open_dir(folder)?, name)?;
        let target = Target {
            root,
            path,
            request,
        };
        let expected = target.check()?;
        let state = State::Receiving(Box::new(Pending { file, target }));
        Ok((Self { state, pool }, expected))
    }
}

impl Sink for Upload {
    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        match &mut self.state {
            State::Receiving(pending) => pending.file.write(data),
            _ => unreachable!("no write follows finish"),
        }
    }

    fn finish(&mut self) -> Poll<io::Result<()>> {
        let commit = match mem::replace(&mut self.state, State::Over(None)) {
            State::Receiving(pending) => self.pool.run(|| pending.commit()),
            State::Committing(commit) => commit,
            State::Over(_) => unreachable!("finish is ready only once"),
        };
        match commit.try_recv() {
            Ok(result) => Poll::Ready(result.map(|head| self.state = State::Over(Some(head)))),
            Err(TryRecvError::Empty) => {
                self.state = State::Committing(commit);
                Poll::Pending
            }
            Err(error) => Poll::Ready(Err(io::Error::other(error))),
        }
    }

    fn response_head(&mut self) -> Option<Head> {
        match &mut self.state {
            State::Over(head) => head.take(),
            _ => None,
        }
    }
}

impl Pending {
    /// The data is synced before the rename, or a crash could leave the name on an empty file.
    fn commit(mut self) -> io::Result<Head> {
        let file = self.file.sync()?;
        let naming = NAMING.lock().unwrap_or_else(PoisonError::into_inner);
        // Another upload may have finished while this one's body arrived.
        let response = self.target.check()?;
        self.file.take_name()?;
        let metadata = Metadata::from_file(&file)?;
        drop(naming);
        self.file.sync_folder(&file)?;
        let validators = Validators::of(&metadata, SystemTime::now());
        Ok(validators.add_to(response).dated().head)
    }
}

impl Target {
    /// The response that storing the file now would get.
    fn check(&self) -> io::Result<Response> {
        let old = self.root.replaced_by_upload(&self.path)?;
        let old = old.map(|old| Validators::of(&old, SystemTime::now()));
        match (preconditions::evaluate(&self.request, old.as_ref()), old) {
            (Err(Unmet::Failed(field)), _) => Err(io::Error::other(PreconditionFailed(field))),
            (_, Some(_)) => Ok(Response::new(204)),
            (_, None) => Ok(Response::new(201).header("content-length", "0")),
        }
    }
}
