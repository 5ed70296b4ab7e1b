//! The fields of a response that `fetch` acts on.

use std::sync::LazyLock;

use sidekick::{Head, Url};

use crate::fetch::cookie::Cookie;
use crate::fetch::{date, fields, heads};

/// Nothing is fetched from it, or from where it leads.
static URL: LazyLock<Url> =
    LazyLock::new(|| "https://www.origin.example/a/b?c".parse().expect("a URL"));

pub fn read_fields(head: &Head) {
    let is_printable = |line: &String| !line.contains(|c: char| c.is_control() && c != '\t');
    assert!(heads::lines(head).iter().all(is_printable));
    if let Some((first, Some(size))) = fields::content_range(head) {
        assert!(first < size);
    }
    fields::unsatisfied_size(head);
    fields::retry_after(head);
    for (name, value) in head.fields() {
        match (name, String::from_utf8_lossy(value)) {
            (b"location", _) => follow(value),
            (b"set-cookie", text) => keep_cookie(&text),
            (b"last-modified", text) => drop(date::parse(&text)),
            (b"content-disposition", text) => drop(fields::file_name(&text)),
            _ => {}
        }
    }
}

/// A redirect must not be able to add to the next request.
fn follow(location: &[u8]) {
    if let Ok(url) = URL.join(location) {
        let (authority, target) = (url.authority(), url.path_and_query());
        let mut bytes = authority.bytes().chain(target.bytes());
        assert!(bytes.all(|byte| byte.is_ascii_graphic()), "{url}");
        assert!(url.scheme() == "https" && target.starts_with('/'), "{url}");
    }
}

/// A cookie must stay with its site, and come back from its line in a file.
fn keep_cookie(field: &str) {
    if let Some(cookie) = Cookie::from_field(field, Some(&URL)) {
        assert!(cookie.domain.ends_with("origin.example"));
        cookie.is_for(&URL);
        let line = cookie.to_string();
        let read = Cookie::from_line(&line).map(|cookie| cookie.to_string());
        assert_eq!(read, Some(line));
    }
}
