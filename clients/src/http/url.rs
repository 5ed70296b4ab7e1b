//! URLs as people type them. The `url` crate parses and resolves them.

use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::str::FromStr;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_encode};
use url::Position;

const HTTPS_PORT: u16 = 443;

/// What people type in a path but a URL may not hold. Anything beyond ASCII is always encoded.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

const UNSAFE_IN_QUERY: &AsciiSet = &UNSAFE.add(b'#');

/// All but the unreserved characters (RFC 3986, section 2.3).
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// Where to connect and what to ask for. A missing scheme means `https`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    parsed: url::Url,
    /// The path and query as written. The `url` crate encodes more characters than curl does.
    target: String,
    /// Whether it, and any URL that it redirects to, may be `http`.
    allows_http: bool,
}

/// Why a text is no [`Url`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UrlError {
    /// It has this scheme in place of `https`.
    #[error("HTTP/3 cannot fetch {0:?} URLs")]
    Scheme(String),
    /// It has a user name or a password. The message leaves the URL out for that reason.
    #[error("credentials in a URL are not supported")]
    Credentials,
    /// This text is malformed, for this reason.
    #[error("bad URL {0:?}: {1}")]
    Malformed(String, String),
}

impl Url {
    /// Parses without resolving the segments `.` and `..`.
    pub fn parse_as_is(text: &str) -> Result<Self, UrlError> {
        Self::parse(text, false)
    }

    /// As [`parse_as_is`](Self::parse_as_is), for a client that also speaks `http`.
    pub fn parse_allowing_http(text: &str) -> Result<Self, UrlError> {
        Self::parse(text, true)
    }

    /// Where a redirect to `location` leads (RFC 3986, section 5.2).
    pub fn join(&self, location: &[u8]) -> Result<Self, UrlError> {
        Self::resolve(Some(&self.parsed), location.trim_ascii(), self.allows_http)
            .map(Self::without_dot_segments)
    }

    /// `https`, or where that is allowed `http`.
    pub fn scheme(&self) -> &str {
        self.parsed.scheme()
    }

    /// A name or an IP address, without brackets.
    pub fn host(&self) -> &str {
        self.parsed[Position::BeforeHost..Position::AfterHost].trim_matches(['[', ']'])
    }

    /// The port, which is the scheme's unless given.
    pub fn port(&self) -> u16 {
        self.parsed.port_or_known_default().unwrap_or(HTTPS_PORT)
    }

    /// The host, and any port but the scheme's.
    pub fn authority(&self) -> &str {
        self.parsed.authority()
    }

    /// The percent-encoded path.
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    /// What a request's `:path` holds.
    pub fn path_and_query(&self) -> &str {
        &self.target
    }

    /// Adds the name of `file` to a path that ends in a slash.
    pub fn push_file_name(&mut self, file: &Path) {
        if let Some(name) = file.file_name()
            && self.path().ends_with('/')
        {
            let name = percent_encode(name.as_bytes(), RESERVED).to_string();
            self.target.insert_str(self.path().len(), &name);
            self.parsed
                .set_path(&format!("{}{name}", self.parsed.path()));
        }
    }

    /// Adds `query` to the query, after an `&` if there is one already.
    pub fn push_query(&mut self, query: &[u8]) {
        if !self.target.contains('?') {
            self.target.push('?');
        } else if !self.target.ends_with(['?', '&']) {
            self.target.push('&');
        }
        self.target.extend(percent_encode(query, UNSAFE_IN_QUERY));
        let query = self.target.split_once('?').map(|(_, query)| query);
        self.parsed.set_query(query);
    }

    /// With the segments `.` and `..` resolved.
    pub fn without_dot_segments(mut self) -> Self {
        let is_dots = |segment| matches!(segment, "." | "..");
        if self.path().split('/').any(is_dots) {
            let path = ..self.path().len();
            self.target.replace_range(path, self.parsed.path());
        }
        self
    }

    fn parse(text: &str, allows_http: bool) -> Result<Self, UrlError> {
        let scheme = text.split_once("://").map(|(scheme, _)| scheme);
        match scheme.filter(|scheme| !scheme.contains(['/', '?', '#'])) {
            Some(_) => Self::resolve(None, text.as_bytes(), allows_http),
            None => Self::resolve(None, format!("https://{text}").as_bytes(), allows_http),
        }
    }

    fn resolve(base: Option<&url::Url>, text: &[u8], allows_http: bool) -> Result<Self, UrlError> {
        let bad = |cause| UrlError::Malformed(String::from_utf8_lossy(text).into(), cause);
        let text = percent_encode(text, UNSAFE).to_string();
        // The `url` crate follows browsers in reading a backslash as a slash. RFC 3986 does not.
        let parser = url::Url::options().base_url(base);
        let parsed = parser.parse(&text.replace('\\', "%5C"));
        let parsed = parsed.map_err(|error| match text.split('/').nth(2) {
            Some(authority) if authority.contains('@') => UrlError::Credentials,
            _ => bad(error.to_string()),
        })?;
        if parsed.scheme() != "https" && !(allows_http && parsed.scheme() == "http") {
            return Err(UrlError::Scheme(parsed.scheme().into()));
        } else if parsed.authority().contains('@') {
            return Err(UrlError::Credentials);
        } else if parsed.port() == Some(0) {
            return Err(bad("the port is not 1 to 65535".into()));
        }
        let target = match text.parse::<http::Uri>() {
            Ok(uri) if uri.path().starts_with('/') && !text.starts_with("//") => {
                let query = uri.query().map(|query| format!("?{query}"));
                [uri.path(), &query.unwrap_or_default()].concat()
            }
            _ => parsed[Position::BeforePath..Position::AfterQuery].into(),
        };
        Ok(Self {
            parsed,
            target,
            allows_http,
        })
    }
}

impl FromStr for Url {
    type Err = UrlError;

    fn from_str(text: &str) -> Result<Self, UrlError> {
        Self::parse_as_is(text).map(Self::without_dot_segments)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority(), self.target)
    }
}
