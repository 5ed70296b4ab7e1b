//! One cookie (RFC 6265), from a `Set-Cookie` field or a line of a Netscape cookie file.

use std::fmt;
use std::net::IpAddr;
use std::time::SystemTime;

use sidekick::Url;

use crate::fetch::request::date;

/// The most that a name and a value may have together (RFC 6265, section 6.1).
const MAX_SIZE: usize = 4096;

/// Marks a line that would otherwise be a comment.
const HTTP_ONLY: &str = "#HttpOnly_";

#[derive(Default)]
pub struct Cookie {
    pub name: String,
    pub value: String,
    /// Empty for any host, which only the user's own file can say.
    pub domain: String,
    pub path: String,
    includes_subdomains: bool,
    pub is_secure: bool,
    is_http_only: bool,
    /// In seconds since 1970. `None` lasts for the session.
    expires: Option<u64>,
}

impl Cookie {
    /// `url` is the request's, or `None` for a field in the user's own file.
    pub fn from_field(field: &str, url: Option<&Url>) -> Option<Self> {
        let mut pairs = field.split(';').map(|pair| match pair.split_once('=') {
            Some((name, value)) => (name.trim(), Some(value.trim())),
            None => (pair.trim(), None),
        });
        let (name, value) = pairs.next()?;
        let mut cookie = Self {
            name: name.into(),
            value: value?.into(),
            domain: url.map_or("", host_of).into(),
            path: url.map_or("/", default_path).into(),
            ..Self::default()
        };
        let mut max_age = None;
        for (name, value) in pairs {
            match (&*name.to_ascii_lowercase(), value.unwrap_or_default()) {
                ("secure", _) => cookie.is_secure = true,
                ("httponly", _) => cookie.is_http_only = true,
                ("path", path) if path.starts_with('/') => cookie.path = path.into(),
                ("domain", domain) if !domain.is_empty() => cookie.set_domain(domain, url)?,
                ("max-age", age) => max_age = age.parse::<i64>().ok().or(max_age),
                ("expires", text) => cookie.expires = date::parse(text).map(seconds),
                _ => {}
            }
        }
        let now = seconds(SystemTime::now());
        let by_age = max_age.map(|age| now.saturating_add_signed(age));
        cookie.expires = by_age.or(cookie.expires);
        let may_set = !cookie.is_secure || url.is_none_or(is_secure);
        (may_set && cookie.is_valid()).then_some(cookie)
    }

    pub fn from_line(line: &str) -> Option<Self> {
        let unmarked = line.strip_prefix(HTTP_ONLY);
        let columns: Vec<_> = unmarked.unwrap_or(line).split('\t').collect();
        let ([domain, subdomains, path, secure, expires, name], value) =
            columns.split_first_chunk()?;
        let cookie = Self {
            name: name.to_string(),
            value: value.join("\t"),
            domain: domain.trim_start_matches('.').to_ascii_lowercase(),
            path: path.to_string(),
            includes_subdomains: subdomains.eq_ignore_ascii_case("true"),
            is_secure: secure.eq_ignore_ascii_case("true"),
            is_http_only: unmarked.is_some(),
            expires: Some(expires.parse().ok()?).filter(|&expires| expires > 0),
        };
        (!domain.starts_with('#') && cookie.is_valid()).then_some(cookie)
    }

    pub fn has_expired(&self) -> bool {
        let now = seconds(SystemTime::now());
        self.expires.is_some_and(|expires| expires <= now)
    }

    pub fn is_session(&self) -> bool {
        self.expires.is_none()
    }

    pub fn replaces(&self, other: &Self) -> bool {
        (&self.name, &self.domain, &self.path) == (&other.name, &other.domain, &other.path)
    }

    /// Whether it goes with a request for `url` (RFC 6265, section 5.4).
    pub fn is_for(&self, url: &Url) -> bool {
        let host = host_of(url);
        let is_for_host = self.domain.is_empty()
            || host == self.domain
            || (self.includes_subdomains && is_under(host, &self.domain));
        let rest = url.path().strip_prefix(self.path.trim_end_matches('/'));
        is_for_host
            && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
            && (!self.is_secure || is_secure(url))
            && !self.has_expired()
    }

    /// `None` if the host may not set cookies for `domain`.
    fn set_domain(&mut self, domain: &str, url: Option<&Url>) -> Option<()> {
        self.domain = domain.trim_matches('.').to_ascii_lowercase();
        self.includes_subdomains = self.domain.parse::<IpAddr>().is_err();
        let is_allowed = |host| {
            host == self.domain || (is_under(host, &self.domain) && !is_public(&self.domain))
        };
        url.map(host_of).is_none_or(is_allowed).then_some(())
    }

    /// Whether it fits a field and a line, and keeps the promise of any prefix of its name.
    fn is_valid(&self) -> bool {
        let texts = [&self.name, &self.value, &self.domain, &self.path];
        let is_host_only = !self.includes_subdomains && self.path == "/";
        !self.name.is_empty()
            && self.name.len() + self.value.len() <= MAX_SIZE
            && self.path.len() <= MAX_SIZE
            && !texts.iter().any(|text| text.contains(char::is_control))
            && (!self.name.starts_with("__Secure-") || self.is_secure)
            && (!self.name.starts_with("__Host-") || (self.is_secure && is_host_only))
    }
}

/// Its line in a cookie file.
impl fmt::Display for Cookie {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flag = |is_set| if is_set { "TRUE" } else { "FALSE" };
        let mark = if self.is_http_only { HTTP_ONLY } else { "" };
        let dot = if self.includes_subdomains { "." } else { "" };
        let (subdomains, secure) = (flag(self.includes_subdomains), flag(self.is_secure));
        write!(
            f,
            "{mark}{dot}{}\t{subdomains}\t{}\t",
            self.domain, self.path
        )?;
        let expires = self.expires.unwrap_or(0);
        write!(f, "{secure}\t{expires}\t{}\t{}", self.name, self.value)
    }
}

/// As in curl and browsers, loopback counts as secure.
pub fn is_secure(url: &Url) -> bool {
    url.scheme() == "https" || matches!(host_of(url), "localhost" | "127.0.0.1" | "::1")
}

fn host_of(url: &Url) -> &str {
    url.host().trim_end_matches('.')
}

fn default_path(url: &Url) -> &str {
    url.path().rfind('/').map_or("/", |end| &url.path()[..=end])
}

fn is_under(host: &str, domain: &str) -> bool {
    let label = host.strip_suffix(domain);
    label.is_some_and(|label| label.ends_with('.')) && host.parse::<IpAddr>().is_err()
}

/// Whether unrelated parties have names under `domain`. This knows top-level domains and those
/// such as `co.uk`, and not the whole Public Suffix List.
fn is_public(domain: &str) -> bool {
    const SECOND_LEVELS: [&str; 10] = [
        "ac", "co", "com", "edu", "go", "gov", "ne", "net", "or", "org",
    ];
    domain
        .split_once('.')
        .is_none_or(|(first, rest)| rest.len() == 2 && SECOND_LEVELS.contains(&first))
}

fn seconds(time: SystemTime) -> u64 {
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH);
    since_epoch.unwrap_or_default().as_secs()
}
