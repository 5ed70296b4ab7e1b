//! The data of `-d` and its kin, joined as curl joins it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use sidekick::driver::Waker;
use sidekick::{Bytes, Source};

use super::input;
use crate::failure::Failure;
use crate::fetch::args::{Data, DataKind};

/// A file that is filtered or joined to other data is held in memory, up to this size.
const MAX_FORM_FILE: usize = 16 << 20;

/// All but the unreserved characters, and the space, which becomes `+`.
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b' ');

/// The data as a body.
pub fn form(parts: &[Data], waker: Arc<Waker>) -> Result<Box<dyn Source>, Failure> {
    if let [part] = parts
        && matches!(part.kind, DataKind::Binary | DataKind::Json)
        && let Some(path) = part.file()
    {
        return input::stream(path, waker);
    }
    Ok(Box::new(Bytes::from(join(parts)?)))
}

/// The data for a URL. As in curl, its escapes are in lower case there.
pub fn query(parts: &[Data]) -> Result<Vec<u8>, Failure> {
    let mut query = join(parts)?;
    for start in 0..query.len() {
        if let Some([b'%', digits @ ..]) = query.get_mut(start..start + 3)
            && digits.iter().all(u8::is_ascii_hexdigit)
        {
            digits.make_ascii_lowercase();
        }
    }
    Ok(query)
}

fn join(parts: &[Data]) -> Result<Vec<u8>, Failure> {
    let mut joined = Vec::new();
    for (index, part) in parts.iter().enumerate() {
        if index > 0 && part.kind != DataKind::Json {
            joined.push(b'&');
        }
        joined.extend(contents(part)?);
    }
    Ok(joined)
}

fn contents(part: &Data) -> Result<Vec<u8>, Failure> {
    let (name, value) = part.name_and_value();
    let fix = "name a readable file, and send a large one alone with --data-binary";
    let mut bytes = match part.file() {
        Some(path) => input::read(path, MAX_FORM_FILE, fix)?,
        None => value.as_bytes().to_vec(),
    };
    match part.kind {
        DataKind::Text if part.file().is_some() => bytes.retain(|byte| !b"\r\n\0".contains(byte)),
        DataKind::UrlEncoded => bytes = encode(name, &bytes),
        _ => {}
    }
    Ok(bytes)
}

fn encode(name: &OsStr, value: &[u8]) -> Vec<u8> {
    let value = percent_encode(value, ENCODED).to_string().replace(' ', "+");
    match name.is_empty() {
        true => value.into(),
        false => [name.as_bytes(), b"=", value.as_bytes()].concat(),
    }
}
