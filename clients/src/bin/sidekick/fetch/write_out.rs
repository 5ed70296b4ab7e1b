//! The format of `-w`.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use super::net::Protocol;
use super::record::Record;
use super::request;
use crate::blocking::Blocking;
use crate::failure::{Exit, Failure};

pub struct WriteOut(Vec<Piece>);

enum Piece {
    Text(char),
    Variable(String),
    Header(String),
    ToStdout,
    ToStderr,
}

impl WriteOut {
    /// Refuses an unknown variable before any transfer.
    pub fn parse(value: &str) -> Result<Self, Failure> {
        let mut format = request::text(value, "-w")?;
        if value.starts_with('@') {
            format.retain(|c| !matches!(c, '\r' | '\n'));
        }
        let (mut pieces, mut rest) = (Vec::new(), format.as_str());
        while let Some((piece, after)) = next_piece(rest) {
            if let Piece::Variable(name) = &piece
                && variable(name, &Record::default(), None).is_none()
            {
                let cause = format!("-w has no variable {name:?}");
                let fix = "use one such as http_code, size_download or time_total";
                return Err(Exit::Usage.with(cause, fix));
            }
            pieces.push(piece);
            rest = after;
        }
        Ok(Self(pieces))
    }

    pub fn print(&self, record: &Record, failure: Option<&Failure>) -> Result<(), Failure> {
        let stdout = || Box::new(BufWriter::new(Blocking(io::stdout()))) as Box<dyn Write>;
        let stderr = || Box::new(BufWriter::new(Blocking(io::stderr())));
        let mut out = stdout();
        let written = self.0.iter().try_for_each(|piece| match piece {
            Piece::Text(c) => write!(out, "{c}"),
            Piece::Variable(name) => write!(out, "{}", shown(variable(name, record, failure))),
            Piece::Header(name) => write!(out, "{}", record.header(name)),
            Piece::ToStdout => out.flush().map(|()| out = stdout()),
            Piece::ToStderr => out.flush().map(|()| out = stderr()),
        });
        let written = written.and_then(|()| out.flush());
        written.map_err(|error| Failure::output(format!("cannot write -w's text: {error}")))
    }
}

fn next_piece(text: &str) -> Option<(Piece, &str)> {
    let braced = |opening| text.strip_prefix(opening)?.split_once('}');
    if let Some((name, rest)) = braced("%{") {
        let piece = match name {
            "stdout" => Piece::ToStdout,
            "stderr" => Piece::ToStderr,
            _ => Piece::Variable(name.into()),
        };
        return Some((piece, rest));
    }
    if let Some((name, rest)) = braced("%header{") {
        return Some((Piece::Header(name.to_ascii_lowercase()), rest));
    }
    let escapes = [("%%", '%'), ("\\n", '\n'), ("\\r", '\r'), ("\\t", '\t')];
    let escaped = escapes
        .into_iter()
        .find_map(|(escape, c)| Some((Piece::Text(c), text.strip_prefix(escape)?)));
    let mut chars = text.chars();
    escaped.or_else(|| Some((Piece::Text(chars.next()?), chars.as_str())))
}

fn variable(name: &str, record: &Record, failure: Option<&Failure>) -> Option<String> {
    let details = &record.details;
    let (down, up) = (details.downloaded, details.uploaded);
    let exit = failure.and_then(Failure::code);
    let seconds = |time: Duration| format!("{:.6}", time.as_secs_f64());
    let speed = |bytes: u64| ((bytes as f64 / details.total.as_secs_f64()) as u64).to_string();
    Some(match name {
        "http_code" | "response_code" => format!("{:03}", record.status.unwrap_or_default()),
        "http_version" => match record.status.and(record.protocol) {
            Some(Protocol::Http3) => "3".into(),
            Some(Protocol::Http1) => "1.1".into(),
            None => "0".into(),
        },
        "scheme" => {
            (details.url.as_ref()).map_or("HTTPS".into(), |url| url.scheme().to_uppercase())
        }
        "method" => details.method.clone(),
        "content_type" => record.header("content-type"),
        "exitcode" => exit.map_or(0, |exit| exit as u8).to_string(),
        "errormsg" => shown(failure),
        "url" => details.given_url.clone(),
        "url_effective" => shown(details.url.as_ref()),
        "redirect_url" => match (
            record.status,
            &details.url,
            details.response.get("location"),
        ) {
            (Some(300..400), Some(url), Some(location)) => shown(url.join(location).ok()),
            _ => String::new(),
        },
        "filename_effective" => shown(details.file.as_ref().map(|file| file.display())),
        "remote_ip" => shown(details.peer.map(|peer| peer.ip())),
        "remote_port" => shown(details.peer.map(|peer| peer.port())),
        "num_redirects" => details.redirects.to_string(),
        "num_connects" => record.connects.to_string(),
        "size_download" => down.to_string(),
        "size_upload" => up.to_string(),
        "size_header" => details.head_bytes.to_string(),
        "speed_download" => speed(down),
        "speed_upload" => speed(up),
        "time_namelookup" => seconds(details.resolved),
        // QUIC has one handshake for the transport and for TLS.
        "time_connect" | "time_appconnect" | "time_pretransfer" => seconds(details.connected),
        "time_redirect" => seconds(details.redirected),
        "time_starttransfer" => seconds(details.answered),
        "time_total" => seconds(details.total),
        _ => return None,
    })
}

fn shown(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}
