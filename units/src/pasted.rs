//! TOML that was pasted from a web page or a word processor.
//!
//! `toml_parser` is not used to find the strings. Every crate depends on this one, and tquic does
//! not compile beside the `AsRef` implementations of the `winnow` that it would bring.

use crate::text_file::line_at;

/// A curly quote, a dash, a code fence or the like, outside any string or comment.
#[derive(Debug, thiserror::Error)]
#[error("{sign:?} (U+{:04X}) is not TOML; {}", u32::from(*.sign), remedy(*.sign))]
pub struct StraySign {
    /// Where it stands, counted from 1.
    pub line: usize,
    sign: char,
}

/// Turns a no-break space and its kin into plain spaces, and drops characters that have no width.
/// Strings and comments stay as they are, and so do the numbers of the lines.
pub fn clean_toml(text: &str) -> Result<String, StraySign> {
    let (mut clean, mut rest) = (String::with_capacity(text.len()), text);
    while let Some(first) = rest.chars().next() {
        let len = match first {
            '#' => rest.find('\n').unwrap_or(rest.len()),
            '"' | '\'' => string_len(rest.as_bytes()),
            _ => first.len_utf8(),
        };
        match first {
            _ if is_plain(first) => clean.push_str(&rest[..len]),
            _ if first.is_whitespace() => clean.push(' '),
            _ if is_invisible(first) => {}
            sign => {
                let line = line_at(text, text.len() - rest.len());
                return Err(StraySign { line, sign });
            }
        }
        rest = &rest[len..];
    }
    Ok(clean)
}

/// The length of the string that `text` starts with. One that is never closed takes all the rest.
fn string_len(text: &[u8]) -> usize {
    let quote = text[0];
    let is_multiline = text.starts_with(&[quote; 3]);
    let delimiter = &text[..if is_multiline { 3 } else { 1 }];
    let mut end = delimiter.len();
    while let Some(rest @ [byte, ..]) = text.get(end..) {
        if rest.starts_with(delimiter) {
            // A string of several lines may end in quotes of its own.
            let quotes = rest.iter().take_while(|&&byte| byte == quote).count();
            return end + if is_multiline { quotes } else { 1 };
        }
        end += if quote == b'"' && *byte == b'\\' {
            2
        } else {
            1
        };
    }
    text.len()
}

/// Whether TOML's own parser either takes it or explains what is wrong.
fn is_plain(character: char) -> bool {
    (character.is_ascii() && character != '`') || character.is_alphanumeric()
}

/// The soft hyphen, the spaces and joiners of no width, the marks of direction, and a stray BOM.
fn is_invisible(character: char) -> bool {
    matches!(
        character,
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}'
    )
}

fn remedy(sign: char) -> &'static str {
    match sign {
        '\u{2018}'..='\u{201f}' | '«' | '»' | '″' | '′' => {
            "type a straight quote in its place"
        }
        '\u{2010}'..='\u{2015}' | '\u{2212}' => "type a hyphen in its place",
        '`' => "remove the code fence, or type a straight quote",
        _ => "remove it, or put its text in quotes",
    }
}
