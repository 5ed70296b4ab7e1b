//! A request's header fields: ours, and the user's in their place.

use http::{HeaderName, HeaderValue};

use super::input;
use crate::failure::{Exit, Failure};
use crate::fetch::args::{DataKind, FetchArgs};

pub const USER_AGENT: &str = concat!("sidekick/", env!("CARGO_PKG_VERSION"));

/// Sent only to the origin that the user named.
const PRIVATE: [&str; 4] = ["authorization", "proxy-authorization", "cookie", "host"];

/// These describe a TCP connection, and HTTP/3 forbids them (RFC 9114, section 4.2).
const FORBIDDEN: [&str; 5] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "transfer-encoding",
    "upgrade",
];

pub type Field = (String, String);

pub struct Headers {
    defaults: Vec<Field>,
    /// Each replaces the default of its name, and with no value only removes it.
    given: Vec<(String, Option<String>)>,
}

impl Headers {
    pub fn new(args: &FetchArgs) -> Result<Self, Failure> {
        let is_json = args.all_data.iter().any(|data| data.kind == DataKind::Json);
        let mut defaults = vec![field(
            "accept",
            if is_json { "application/json" } else { "*/*" },
        )?];
        // It is added to each request, but checked here.
        field("referer", args.referer().0.unwrap_or_default())?;
        let cookies = args.cookie.iter().filter(|value| value.contains('='));
        if let Some(cookies) = cookies.cloned().reduce(|all, next| all + ";" + &next) {
            defaults.push(field("cookie", &cookies)?);
        }
        match args.user_agent.as_deref().unwrap_or(USER_AGENT) {
            "" => {}
            agent => defaults.push(field("user-agent", agent)?),
        }
        if let Some(user) = &args.user {
            if !user.contains(':') {
                return Err(Exit::Usage.with("-u has no password", "write it as USER:PASSWORD"));
            }
            let secret = boring::base64::encode_block(user.as_bytes());
            defaults.push(field("authorization", &format!("Basic {secret}"))?);
        }
        let mut given = Vec::new();
        for value in &args.header {
            let text = input::text(value, "-H")?;
            let lines = match value.starts_with('@') {
                true => text.lines().collect(),
                false => vec![text.as_str()],
            };
            for line in lines.into_iter().filter(|line| !line.trim().is_empty()) {
                given.push(parse(line)?);
            }
        }
        Ok(Self { defaults, given })
    }

    /// Whether `-H` gives this field a value.
    pub fn sets(&self, name: &str) -> bool {
        (self.given.iter()).any(|(given, value)| given == name && value.is_some())
    }

    /// The fields of one request, with `extra` among the defaults.
    pub fn fields(&self, extra: Vec<Field>, first_origin: bool) -> Vec<Field> {
        let defaults = self.defaults.iter().cloned().chain(extra);
        let given = self.given.iter().cloned();
        defaults
            .filter(|(name, _)| self.given.iter().all(|(given, _)| given != name))
            .chain(given.filter_map(|(name, value)| Some((name, value?))))
            .filter(|(name, _)| first_origin || !PRIVATE.contains(&name.as_str()))
            .filter(|(name, _)| !FORBIDDEN.contains(&name.as_str()))
            .collect()
    }
}

fn parse(line: &str) -> Result<(String, Option<String>), Failure> {
    let (name, value) = match (line.split_once(':'), line.strip_suffix(';')) {
        (Some((name, value)), _) => (name, Some(value.trim()).filter(|value| !value.is_empty())),
        (None, Some(name)) => (name, Some("")),
        (None, None) => return Err(malformed("-H has a field with no colon")),
    };
    let (name, text) = field(name, value.unwrap_or_default())?;
    if name == "content-length" {
        let fix = "leave it out, for it follows from the body";
        return Err(Exit::Usage.with("-H cannot set content-length", fix));
    }
    Ok((name, value.map(|_| text)))
}

pub fn field(name: &str, value: &str) -> Result<Field, Failure> {
    let is_valid = HeaderValue::from_bytes(value.as_bytes()).is_ok();
    if let Ok(name) = HeaderName::try_from(name)
        && is_valid
    {
        return Ok((name.to_string(), value.into()));
    }
    // The value is not quoted, because it may be a secret.
    let cause = format!("the header field {name:?} has a character that HTTP forbids");
    Err(malformed(&cause))
}

fn malformed(cause: &str) -> Failure {
    Exit::Usage.with(cause, "write it on one line, as \"Name: value\"")
}
