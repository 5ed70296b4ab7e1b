//! Text files, however an editor or a shell has saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::quantity::Bytes;

/// Why a file gave no text. No message quotes the file, which may hold a secret.
#[derive(Debug, thiserror::Error)]
pub enum TextFileError {
    /// It could not be opened or read.
    #[error("cannot read it: {0}")]
    Io(#[from] io::Error),
    /// It is larger than this limit.
    #[error("it may hold at most {0}")]
    TooLarge(Bytes),
    /// It is binary, or in another encoding.
    #[error("line {line}: not UTF-8 or UTF-16 text")]
    NotText {
        /// Where the first fault is, counted from 1.
        line: usize,
    },
}

/// Reads and [decodes](decode_text) a file. The limit makes a wrong path such as `/dev/zero` fail quickly.
pub fn read_text(path: &Path, limit: Bytes) -> Result<String, TextFileError> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(limit.0.saturating_add(1));
    if file.read_to_end(&mut bytes)? as u64 > limit.0 {
        return Err(TextFileError::TooLarge(limit));
    }
    decode_text(&bytes)
}

/// Decodes UTF-8 or UTF-16, removes any byte-order mark, and turns every line end into `\n`.
/// UTF-16 without the mark is recognised by the zero byte in its first character.
pub fn decode_text(bytes: &[u8]) -> Result<String, TextFileError> {
    let text = match bytes {
        [0xfe, 0xff, ..] | [0, _, ..] => decode_utf16(bytes, u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        _ => decode_utf8(bytes),
    };
    let text = text.strip_prefix('\u{feff}').unwrap_or(&text);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.find(FAULT) {
        Some(offset) => Err(TextFileError::NotText {
            line: line_at(&text, offset),
        }),
        None => Ok(text),
    }
}

/// The line, counted from 1, that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|b| *b == b'\n').count()
}

/// No text holds a NUL, so it also stands for whatever does not decode.
const FAULT: char = '\0';

fn decode_utf8(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().first().map(|_| FAULT));
    }
    text
}

fn decode_utf16(bytes: &[u8], byte_order: fn([u8; 2]) -> u16) -> String {
    let (units, odd_byte) = bytes.as_chunks();
    char::decode_utf16(units.iter().copied().map(byte_order))
        .map(|decoded| decoded.unwrap_or(FAULT))
        .chain(odd_byte.iter().map(|_| FAULT))
        .collect()
}
