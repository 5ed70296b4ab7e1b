//! One line for each response.

use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::time::SystemTime;

use crate::connection::Head;

/// Bytes of one field that are logged, so that a small request cannot cost much disk.
const MAX_FIELD: usize = 2048;

pub(super) struct AccessLog {
    file: File,
    /// Whether the last write failed, which is reported only once.
    failing: bool,
}

impl AccessLog {
    pub fn new(file: File) -> Self {
        let failing = false;
        Self { file, failing }
    }

    pub fn record(&mut self, client: SocketAddr, request: &Head, response: &Head) {
        let field = |name| escaped(request.get(name).unwrap_or(b"-"));
        let (method, path, agent) = (field(":method"), field(":path"), field("user-agent"));
        let time = humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        let status = response.status().unwrap_or_default();
        let len = match response.content_length() {
            Some(len) if method != "HEAD" => len,
            _ => 0,
        };
        let line = format!("{time} {client} \"{method}\" \"{path}\" {status} {len} \"{agent}\"\n");
        let written = self.file.write_all(line.as_bytes());
        if let (Err(error), false) = (&written, self.failing) {
            log::warn!("cannot write the access log: {error}");
        }
        self.failing = written.is_err();
    }
}

/// A client's text can neither end its field or line nor steer a terminal.
fn escaped(text: &[u8]) -> String {
    text[..text.len().min(MAX_FIELD)].escape_ascii().to_string()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_field_stays_one_field() {
        assert_eq!(
            super::escaped(b"\"\r\n\x1b[2J\\\xff"),
            r#"\"\r\n\x1b[2J\\\xff"#
        );
    }
}
