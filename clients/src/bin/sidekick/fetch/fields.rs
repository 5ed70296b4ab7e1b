//! The values of the response fields that steer a fetch.

use std::time::{Duration, SystemTime};

use sidekick::Head;

use super::args::take_quoted;

/// Seconds, or a date (RFC 9110, section 10.2.3).
pub fn retry_after(head: &Head) -> Option<Duration> {
    let text = str::from_utf8(head.get("retry-after")?).ok()?;
    let by_date = || {
        httpdate::parse_http_date(text)
            .ok()?
            .duration_since(SystemTime::now())
            .ok()
    };
    text.parse().ok().map(Duration::from_secs).or_else(by_date)
}

/// The `filename` parameter of `content-disposition`.
pub fn file_name(field: &str) -> Option<String> {
    let mut rest = field;
    loop {
        let (names, value) = rest.split_once('=')?;
        let value = value.trim_start();
        let (word, after) = take_quoted(value).unwrap_or_else(|| {
            let (word, after) = value.split_once(';').unwrap_or((value, ""));
            (word.trim().trim_matches(['\'', '"']).into(), after)
        });
        let name = names.rsplit(';').next()?.trim();
        if name.eq_ignore_ascii_case("filename") {
            return Some(word);
        }
        rest = after;
    }
}

/// The first byte and the whole size in `bytes 5-9/10` (RFC 9110, section 14.4).
pub fn content_range(head: &Head) -> Option<(u64, Option<u64>)> {
    let (range, size) = range_and_size(head)?;
    let (first, last) = range.split_once('-')?;
    let (first, last) = (first.parse::<u64>().ok()?, last.parse::<u64>().ok()?);
    let size = match size {
        "*" => None,
        size => Some(size.parse().ok().filter(|&size| last < size)?),
    };
    let len = last.checked_sub(first)?.checked_add(1)?;
    let fits = head
        .content_length()
        .is_none_or(|announced| announced == len);
    fits.then_some((first, size))
}

/// The size in `bytes */10`.
pub fn unsatisfied_size(head: &Head) -> Option<u64> {
    let (_, size) = range_and_size(head).filter(|&(range, _)| range == "*")?;
    size.parse().ok()
}

fn range_and_size(head: &Head) -> Option<(&str, &str)> {
    let (unit, rest) = str::from_utf8(head.get("content-range")?)
        .ok()?
        .split_once(' ')?;
    rest.trim()
        .split_once('/')
        .filter(|_| unit.eq_ignore_ascii_case("bytes"))
}
