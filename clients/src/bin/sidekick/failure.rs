//! How the command fails: one line, and curl's exit code.

use std::fmt::{self, Write as _};
use std::io::{self, Write};
use std::process::ExitCode;

use crate::blocking::Blocking;

/// curl's exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    UnsupportedProtocol = 1,
    Usage = 2,
    BadUrl = 3,
    Resolve = 6,
    Connect = 7,
    WeirdReply = 8,
    Partial = 18,
    HttpStatus = 22,
    Write = 23,
    Read = 26,
    Timeout = 28,
    Range = 33,
    Handshake = 35,
    Listen = 45,
    Redirects = 47,
    EmptyReply = 52,
    Send = 55,
    Receive = 56,
    OwnCertificate = 58,
    PeerCertificate = 60,
    Encoding = 61,
    Rewind = 65,
    CaFile = 77,
    Http3 = 95,
    Proxy = 97,
}

impl Exit {
    /// A failure with this code, whose line gives the cause and then the fix.
    pub fn with(self, cause: impl fmt::Display, fix: &str) -> Failure {
        self.explained(format!("{cause}; {fix}"))
    }

    /// For a cause whose text already names the fix.
    pub fn explained(self, cause: impl fmt::Display) -> Failure {
        let (exit, line) = (self, cause.to_string());
        Failure::Error { exit, line }
    }
}

#[derive(Clone, Debug)]
pub enum Failure {
    Error { exit: Exit, line: String },
    Signal(i32),
}

impl Failure {
    /// Standard output is closed or full.
    pub fn output(cause: impl fmt::Display) -> Self {
        Exit::Write.with(cause, "check that the output is open")
    }

    /// Says first which part failed.
    pub fn within(mut self, part: &str) -> Self {
        if let Self::Error { line, .. } = &mut self {
            *line = format!("{part} {line}");
        }
        self
    }

    pub fn print(&self) {
        to_stderr(format_args!("sidekick: {self}"));
    }

    /// `None` for a signal.
    pub fn code(&self) -> Option<Exit> {
        match self {
            Self::Error { exit, .. } => Some(*exit),
            Self::Signal(_) => None,
        }
    }

    pub fn exit(self) -> ExitCode {
        match self {
            Self::Error { exit, .. } => ExitCode::from(exit as u8),
            Self::Signal(signal) => {
                // A shell stops its script only if the child died of the signal.
                let _ = signal_hook::low_level::emulate_default_handler(signal);
                ExitCode::FAILURE
            }
        }
    }
}

/// For errors that no flag can cause: the system refused a timer, a thread or the like.
impl From<io::Error> for Failure {
    fn from(cause: io::Error) -> Self {
        let fix = "check the limits on open files and processes (ulimit -a)";
        Exit::Usage.with(cause, fix)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Error { line, .. } = self else {
            return f.write_str("interrupted");
        };
        // Names come from users and peers, and must not break the line or steer the terminal.
        line.chars().try_for_each(|c| match c.is_control() {
            true => write!(f, "{}", c.escape_default()),
            false => f.write_char(c),
        })
    }
}

/// Prints a line. Unlike `println!`, it lets the command go on when the output is closed.
pub fn to_stdout(line: impl fmt::Display) {
    let _ = Blocking(io::stdout()).write_all(format!("{line}\n").as_bytes());
}

/// The same for standard error.
pub fn to_stderr(line: impl fmt::Display) {
    let _ = Blocking(io::stderr()).write_all(format!("{line}\n").as_bytes());
}
