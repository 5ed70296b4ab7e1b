//! A response's head as text.

use sidekick::Head;

/// The head as curl writes it.
pub fn text(head: &Head) -> Vec<u8> {
    let lines: Vec<_> = lines(head).into_iter().map(|line| line + "\r\n").collect();
    lines.concat().into()
}

/// The status line, the fields and the empty line.
pub fn lines(head: &Head) -> Vec<String> {
    if let Some(text) = head.get(":text") {
        let lines = text
            .strip_suffix(b"\n")
            .unwrap_or(text)
            .split(|&byte| byte == b'\n');
        let lines = lines.map(|line| printable(line.strip_suffix(b"\r").unwrap_or(line)));
        return lines.collect();
    }
    let status = format!("HTTP/3 {} ", head.status().unwrap_or_default());
    let fields = head.fields().filter(|(name, _)| !name.starts_with(b":"));
    let fields = fields.map(|(name, value)| format!("{}: {}", printable(name), printable(value)));
    [status]
        .into_iter()
        .chain(fields)
        .chain([String::new()])
        .collect()
}

/// A server's text, which must neither break a line nor steer the terminal.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for c in String::from_utf8_lossy(bytes).chars() {
        match c.is_control() && c != '\t' {
            true => text.extend(c.escape_default()),
            false => text.push(c),
        }
    }
    text
}
