//! Pairs each URL with its files.

use std::path::{Path, PathBuf};

use super::args::{Destination, FetchArgs};
use super::output::{self, Turn};
use super::{naming, request};
use crate::failure::{Exit, Failure};

/// A URL with the files that belong to it.
pub struct Job<'a> {
    pub url: &'a str,
    pub destination: &'a Destination,
    pub upload: Option<&'a Path>,
    /// When it may write to a stream.
    pub turn: Turn,
}

impl Job<'_> {
    /// Whether its body can be sent a second time.
    pub fn can_repeat(&self, args: &FetchArgs) -> bool {
        let mut files = args.body_files().chain(self.upload);
        files.all(request::can_repeat)
    }

    /// The file that `-o` names.
    pub fn given_file(&self, args: &FetchArgs) -> Option<PathBuf> {
        match self.destination {
            Destination::File(path) => Some(naming::in_output_dir(args, path)),
            _ => None,
        }
    }

    fn writes_to_stream(&self, args: &FetchArgs) -> bool {
        matches!(self.destination, Destination::Stdout)
            || self
                .given_file(args)
                .as_deref()
                .is_some_and(output::is_stream)
    }
}

pub fn list(args: &FetchArgs) -> Result<Vec<Job<'_>>, Failure> {
    if args.destinations.len().max(args.upload_file.len()) > args.urls.len() {
        let cause = "there are more files than URLs";
        return Err(Exit::Usage.with(cause, "give each URL at most one -o or -O, and one -T"));
    }
    if args.urls.len() > 1 && args.body_files().any(|path| path == Path::new("-")) {
        let cause = "standard input cannot be sent to several URLs";
        return Err(Exit::Usage.with(cause, "save it to a file first"));
    }
    let default = match args.remote_name_all {
        true => &Destination::RemoteName,
        false => &Destination::Stdout,
    };
    let jobs = args.urls.iter().enumerate().map(|(index, url)| Job {
        url,
        destination: args.destinations.get(index).unwrap_or(default),
        upload: args.upload_file.get(index).map(PathBuf::as_path),
        turn: Turn::default(),
    });
    let mut jobs: Vec<_> = jobs.collect();
    // The text of `-w` must not land in the middle of another URL's body.
    let all_take_turns = args.write_out.is_some() && jobs.iter().any(|j| j.writes_to_stream(args));
    let mut turn = Turn::default();
    for job in &mut jobs {
        if all_take_turns || job.writes_to_stream(args) {
            let next = turn.next();
            job.turn = std::mem::replace(&mut turn, next);
        }
    }
    Ok(jobs)
}
