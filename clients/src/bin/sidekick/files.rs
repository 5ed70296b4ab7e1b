//! The small files that flags name: certificates, keys and tokens.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use sidekick::{Identity, SetupError};
use sidekick_units::{Bytes, decode_text, read_text};

use crate::failure::{Exit, Failure};

/// Many times the size of a full bundle of root certificates.
const MAX_PEM: usize = 4 << 20;

/// Far more than any secret needs, and little enough to refuse `/dev/urandom` at once.
const MAX_SECRET: Bytes = Bytes(4096);

/// All of a file that has at most `limit` bytes.
pub fn read_all(file: impl Read, limit: usize) -> io::Result<Vec<u8>> {
    let mut data = Vec::new();
    if file.take(limit as u64 + 1).read_to_end(&mut data)? > limit {
        let cause = format!("it is larger than {} MiB", limit >> 20);
        return Err(io::Error::other(cause));
    }
    Ok(data)
}

/// The PEM file that `flag` names.
pub fn read_pem(path: &Path, flag: &str, exit: Exit) -> Result<Vec<u8>, Failure> {
    let fix = format!("give {flag} a PEM file");
    let pem = File::open(path).and_then(|file| read_all(file, MAX_PEM));
    let pem = pem.map_err(|error| exit.with(format!("cannot read {path:?}: {error}"), &fix))?;
    // The comments between PEM blocks may be in any encoding.
    Ok(decode_text(&pem).map_or(pem, String::into_bytes))
}

/// The files of `--cert` and `--key`. If they are the same, it is read once, since it may be a pipe.
pub fn read_identity(cert: &Path, key: &Path, passphrase: &[u8]) -> Result<Identity, Failure> {
    let exit = Exit::OwnCertificate;
    let chain = read_pem(cert, "--cert", exit)?;
    let private = match key == cert {
        true => chain.clone(),
        false => read_pem(key, "--key", exit)?,
    };
    Identity::decode(&chain, &private, passphrase).map_err(|error| match error {
        SetupError::Certificate => exit.explained(format!("{cert:?}: {error}")),
        _ => exit.explained(format!("{key:?}: {error}")),
    })
}

/// The one line of a "key" or "token" file, without the blanks around it. No error quotes the file.
pub fn read_secret(path: &Path, what: &str) -> Result<String, Failure> {
    let text = read_text(path, MAX_SECRET);
    let is_binary = |c: char| c.is_control() && !c.is_whitespace();
    let cause = match text.as_ref().map(|text| text.trim()) {
        Err(error) => &error.to_string(),
        Ok("") => "it is empty",
        Ok(line) if line.contains(is_binary) => "it is not UTF-8 or UTF-16 text",
        Ok(line) if line.contains('\n') => "it has more than one line",
        Ok(line) => return Ok(line.into()),
    };
    let fix = format!(
        "give --{what}-file one line of text, as `head -c 32 /dev/urandom | base64` writes"
    );
    Err(Exit::Read.with(format!("the {what} file {path:?}: {cause}"), &fix))
}
