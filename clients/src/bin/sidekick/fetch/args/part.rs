//! The syntax of `-F`: `NAME=TEXT`, `NAME=@FILE` or `NAME=<FILE`, and then any of `;type=`,
//! `;filename=` and `;headers=`.

use std::path::{Path, PathBuf};

const OPTIONS: [&str; 4] = ["type=", "filename=", "headers=", "encoder="];

/// One part of a form.
#[derive(Clone)]
pub struct Part {
    pub name: String,
    pub content: Content,
    pub file_name: Option<String>,
    pub content_type: Option<String>,
    /// Further lines of its head.
    pub fields: Vec<String>,
}

#[derive(Clone)]
pub enum Content {
    Text(String),
    File(PathBuf),
}

impl Part {
    /// The value of `--form-string`, in which nothing has a special meaning.
    pub fn literal(text: &str) -> Result<Self, &'static str> {
        let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
        Ok(Self {
            name: name.into(),
            content: Content::Text(value.into()),
            file_name: None,
            content_type: None,
            fields: Vec::new(),
        })
    }

    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let mut part = Self::literal(text)?;
        let value = &text[part.name.len() + 1..];
        let (word, mut rest) = take_word(value.strip_prefix(['@', '<']).unwrap_or(value));
        if value.starts_with('@') {
            part.file_name = word.rsplit('/').next().map(String::from);
        }
        part.content = match value.starts_with(['@', '<']) {
            true => Content::File(word.into()),
            false => Content::Text(word),
        };
        while let Some(option) = rest.strip_prefix(';').map(str::trim_start) {
            rest = part.take_option(option)?;
        }
        let mut lines = part.content_type.iter().chain(&part.fields);
        match lines.any(|line| line.contains(['\r', '\n'])) {
            true => Err("write type= and headers= on one line"),
            false => Ok(part),
        }
    }

    pub fn file(&self) -> Option<&Path> {
        match &self.content {
            Content::File(path) => Some(path),
            Content::Text(_) => None,
        }
    }

    /// Returns what follows the option.
    fn take_option<'a>(&mut self, text: &'a str) -> Result<&'a str, &'static str> {
        let option = option_at(text);
        let value = &text[option.map_or(0, str::len)..];
        let (word, rest) = take_word(value);
        match option {
            // The type's own parameters, such as a charset, follow it.
            Some("type=") => {
                let mut ends = value.match_indices(';').map(|(end, _)| end);
                let end = ends.find(|&end| option_at(value[end + 1..].trim_start()).is_some());
                let (kind, rest) = value.split_at(end.unwrap_or(value.len()));
                self.content_type = Some(kind.trim().into());
                return Ok(rest);
            }
            Some("filename=") => self.file_name = Some(word),
            Some("headers=") if !word.starts_with(['@', '<']) => self.fields.push(word),
            None if word.is_empty() => {}
            None => return Err("quote a value that has a semicolon, or use --form-string"),
            Some(_) => return Err("encoder= and headers=@FILE are not supported"),
        }
        Ok(rest)
    }
}

fn option_at(text: &str) -> Option<&'static str> {
    let starts = |option: &&str| {
        let start = text.get(..option.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(option))
    };
    OPTIONS.into_iter().find(starts)
}

/// A word, in quotes or up to a semicolon, and the rest from the next semicolon on.
fn take_word(text: &str) -> (String, &str) {
    let text = text.trim_start();
    let (quoted, rest) = take_quoted(text).unzip();
    let rest = rest.unwrap_or(text);
    let (bare, rest) = rest.split_at(rest.find(';').unwrap_or(rest.len()));
    (quoted.unwrap_or_else(|| bare.trim_end().into()), rest)
}

/// The text between the quotes that `text` starts with, unescaped, and what follows them.
pub fn take_quoted(text: &str) -> Option<(String, &str)> {
    let (mut word, mut chars) = (String::new(), text.strip_prefix('"')?.chars());
    loop {
        match chars.next()? {
            '"' => return Some((word, chars.as_str())),
            '\\' if chars.as_str().starts_with(['"', '\\']) => word.extend(chars.next()),
            other => word.push(other),
        }
    }
}
