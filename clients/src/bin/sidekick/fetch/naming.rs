//! The names of output files: `-O`, `-J`, `--output-dir` and `--create-dirs`.

use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use sidekick::{Head, Url};

use super::args::FetchArgs;
use super::fields::file_name;
use crate::failure::{Exit, Failure};

/// The permissions of curl's `--create-dirs`.
const FOLDER_MODE: u32 = 0o750;

/// The path's last segment as it is written, which is what curl's `-O` takes.
pub fn from_url(args: &FetchArgs, url: &Url) -> Result<PathBuf, Failure> {
    let name = last_segment(url.path());
    let decoded: Vec<_> = percent_decode_str(name).collect();
    if !is_name(&decoded) {
        let cause = format!("{url} has no file name for -O");
        return Err(Exit::Write.with(cause, "give one with -o"));
    }
    Ok(in_output_dir(args, name.as_ref()))
}

/// The `filename` of `content-disposition`, without any folder (RFC 6266, section 4.3).
/// A server's choice never replaces a file.
pub fn from_response(args: &FetchArgs, head: &Head) -> Result<Option<PathBuf>, Failure> {
    let field = String::from_utf8_lossy(head.get("content-disposition").unwrap_or_default());
    let name = file_name(&field).unwrap_or_default();
    let name = last_segment(&name);
    if !is_name(name.as_bytes()) || name.contains(char::is_control) {
        return Ok(None);
    }
    let path = in_output_dir(args, name.as_ref());
    if path.symlink_metadata().is_ok() {
        let cause = format!("the server names the file {path:?}, which exists");
        return Err(Exit::Write.with(cause, "remove it, or give a name with -o"));
    }
    Ok(Some(path))
}

/// As in curl, even an absolute path goes inside the folder.
pub fn in_output_dir(args: &FetchArgs, path: &Path) -> PathBuf {
    let Some(folder) = &args.output_dir else {
        return path.into();
    };
    let mut joined = folder.clone().into_os_string();
    joined.extend(["/".as_ref(), path.as_os_str()]);
    joined.into()
}

pub fn create_folders(path: &Path) -> io::Result<()> {
    let create = |folder| {
        DirBuilder::new()
            .recursive(true)
            .mode(FOLDER_MODE)
            .create(folder)
    };
    path.parent().map_or(Ok(()), create)
}

fn last_segment(path: &str) -> &str {
    path.rsplit(['/', '\\']).next().unwrap_or_default()
}

fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b".." | b"-")
}
