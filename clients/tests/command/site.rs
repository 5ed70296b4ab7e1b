//! A scratch folder with a certificate and a root, and processes that run in it.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
pub use sidekick_testing::skip;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// What the user's environment must not decide.
const INHERITED: [&str; 5] = [
    "QLOGDIR",
    "RUST_LOG",
    "CURL_CA_BUNDLE",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
];

pub struct Site(tempfile::TempDir);

impl Site {
    /// Holds `cert.pem`, `key.pem`, and `root/file` with the bytes of [`content`].
    pub fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        let names = ["localhost", "127.0.0.1", "::1"].map(String::from);
        let made = rcgen::generate_simple_self_signed(names).unwrap();
        site.write("cert.pem", made.cert.pem());
        site.write("key.pem", made.signing_key.serialize_pem());
        fs::create_dir(site.path("root")).unwrap();
        site.write("root/file", content());
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    pub fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<_> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    /// `program` with arguments that are separated by spaces.
    pub fn command(&self, program: impl AsRef<Path>, args: &str) -> Command {
        let mut command = Command::new(program.as_ref());
        command
            .args(args.split_whitespace())
            .current_dir(self.0.path())
            .stdin(Stdio::null());
        for variable in INHERITED {
            command.env_remove(variable);
        }
        command
    }

    pub fn sidekick(&self, args: &str) -> Command {
        self.command(env!("CARGO_BIN_EXE_sidekick"), args)
    }

    /// A fetch that trusts the site's certificate.
    pub fn fetch(&self, args: &str) -> Command {
        self.sidekick(&format!(
            "fetch --cacert cert.pem -m {} {args}",
            PATIENCE.as_secs()
        ))
    }

    /// The output of a fetch that must succeed in silence.
    #[track_caller]
    pub fn fetched(&self, args: &str) -> Vec<u8> {
        succeeds(&mut self.fetch(args))
    }

    /// The status that a fetch is answered with.
    #[track_caller]
    pub fn status(&self, args: &str) -> u64 {
        self.fetched(&format!("--stats status.json {args}"));
        self.json("status.json")["status"].as_u64().unwrap()
    }

    /// Serves `root` with the site's certificate, and returns the server's URL too.
    pub fn serve(&self, args: &str) -> (Running, String) {
        listening(&mut self.sidekick(&format!(
            "serve --listen 127.0.0.1:0 --root root --cert cert.pem --key key.pem {args}"
        )))
    }

    /// An upload from a pipe that stays open, once much of it has reached the server.
    pub fn begin_upload(&self, args: &str) -> Running {
        let mut fetch = self.fetch(&format!("-T - {args}"));
        let mut running = Running::start(fetch.stdin(Stdio::piped()).stderr(Stdio::piped()));
        running
            .0
            .stdin
            .as_mut()
            .unwrap()
            .write_all(&content())
            .unwrap();
        running
    }
}

/// A child process that does not outlive its test.
pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually(|| self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn listening(serve: &mut Command) -> (Running, String) {
    announced(serve.stderr(Stdio::null()))
}

/// As [`listening`], with standard error left as the caller has set it.
pub fn announced(serve: &mut Command) -> (Running, String) {
    let mut server = Running::start(serve.stdout(Stdio::piped()));
    let mut line = String::new();
    BufReader::new(server.0.stdout.as_mut().unwrap())
        .read_line(&mut line)
        .unwrap();
    (
        server,
        line.trim().strip_prefix("listening on ").unwrap().into(),
    )
}

/// More than any pipe or backlog holds, in bytes where any shift or swap shows.
pub fn content() -> Vec<u8> {
    (0..750_001u32).flat_map(u32::to_le_bytes).collect()
}

pub fn free_port() -> u16 {
    UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

pub fn port_of(url: &str) -> &str {
    url.rsplit(':').next().unwrap()
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "it never happened");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn succeeds(command: &mut Command) -> Vec<u8> {
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    assert_eq!(
        (status.code(), &*String::from_utf8_lossy(&stderr)),
        (Some(0), ""),
        "{command:?}"
    );
    stdout
}

/// Expects `code`, no output, and one line that has the cause, and after a semicolon the fix.
#[track_caller]
pub fn fails(command: &mut Command, code: i32, cause: &str, fix: &str) {
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    let line = String::from_utf8(stderr).unwrap();
    assert_eq!(
        (status.code(), line.lines().count(), stdout.len()),
        (Some(code), 1, 0),
        "{line}"
    );
    let advice = line.split_once("; ").map_or("", |(_, advice)| advice);
    assert!(line.contains(cause) && advice.contains(fix), "{line}");
}
