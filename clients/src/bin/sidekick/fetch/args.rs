//! The flags of `sidekick fetch`, which are curl's.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{ArgMatches, Args};
use sidekick_units::parse_time_or_seconds;

use super::input::{self, Data};
use crate::failure::{Exit, Failure};
use crate::flags::{Names, SharedArgs, TrustArgs, ViaArgs};

#[derive(Args)]
pub struct FetchArgs {
    /// https URLs, fetched in turn
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    /// Write the next URL's body to FILE once it is complete [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Vec<PathBuf>,
    /// The same, to a file named as the end of the URL's path
    #[arg(short = 'O', long, num_args = 0, default_missing_value = "true")]
    remote_name: Vec<bool>,
    /// PUT this file to the next URL, or standard input for "-"
    #[arg(short = 'T', long, value_name = "FILE", conflicts_with_all = ["data", "data_binary"])]
    upload_file: Vec<PathBuf>,
    /// POST this text, or the contents of @FILE without its line ends
    #[arg(short, long, allow_hyphen_values = true)]
    data: Vec<OsString>,
    /// POST this text, or the exact contents of @FILE
    #[arg(long, value_name = "DATA", allow_hyphen_values = true)]
    data_binary: Vec<OsString>,
    /// Use this method
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    pub method: Option<http::Method>,
    /// Send "Name: value", or the lines of @FILE; "Name:" removes a field
    #[arg(short = 'H', long)]
    pub header: Vec<String>,
    /// Send this user-agent
    #[arg(short = 'A', long, value_name = "NAME")]
    pub user_agent: Option<String>,
    /// Use basic authentication
    #[arg(short, long, value_name = "USER:PASSWORD")]
    pub user: Option<String>,
    /// Write the response's head before its body
    #[arg(short, long)]
    pub include: bool,
    /// Ask for the head alone, and write it
    #[arg(short = 'I', long, conflicts_with_all = ["data", "data_binary", "upload_file"])]
    pub head: bool,
    /// Follow redirects; credentials go only to the first origin
    #[arg(short = 'L', long)]
    pub location: bool,
    /// Follow at most this many
    #[arg(long, value_name = "COUNT", default_value_t = 50)]
    pub max_redirs: u32,
    /// Ask for these bytes, such as 0-499, 500- or -500
    #[arg(short, long, allow_hyphen_values = true, value_parser = range)]
    pub range: Option<String>,
    /// Resume a download at this byte, or for "-" where the output ends
    #[arg(short = 'C', long, value_name = "OFFSET", value_parser = resume,
        conflicts_with_all = ["range", "data", "data_binary", "upload_file", "include", "head"])]
    pub continue_at: Option<Resume>,
    /// Send "." and ".." in a path as they are
    #[arg(long)]
    pub path_as_is: bool,
    #[command(flatten)]
    pub trust: TrustArgs,
    /// Show neither progress nor errors
    #[arg(short, long)]
    pub silent: bool,
    /// Show errors in spite of -s
    #[arg(short = 'S', long)]
    show_error: bool,
    /// Show each connection and both heads on standard error
    #[arg(short, long)]
    pub verbose: bool,
    /// After each URL print this, or @FILE, with variables such as %{http_code} filled in
    #[arg(short, long, value_name = "FORMAT", allow_hyphen_values = true)]
    pub write_out: Option<String>,
    /// On a status of 400 or more, write no body and exit with 22
    #[arg(short, long)]
    pub fail: bool,
    /// Give up an attempt after this long: seconds, or a time such as 500ms
    #[arg(short, long, value_name = "TIME", value_parser = parse_time_or_seconds)]
    pub max_time: Option<Duration>,
    /// Give up connecting after this long
    #[arg(long, value_name = "TIME", value_parser = parse_time_or_seconds)]
    pub connect_timeout: Option<Duration>,
    /// Try again this often after a timeout or a status such as 503
    #[arg(long, value_name = "COUNT", default_value_t = 0)]
    pub retry: u32,
    /// Use HTTP/3, as always
    #[arg(long)]
    http3: bool,
    /// Use nothing but HTTP/3, as always
    #[arg(long)]
    http3_only: bool,
    #[command(flatten)]
    pub names: Names,
    #[command(flatten)]
    pub shared: SharedArgs,
    #[command(flatten)]
    pub via: ViaArgs,
    /// Both kinds of data, in the order given.
    #[arg(skip)]
    pub form: Vec<Data>,
    /// Both kinds of output, in the order given.
    #[arg(skip)]
    destinations: Vec<Destination>,
}

#[derive(Clone, Copy)]
pub enum Resume {
    Auto,
    At(u64),
}

#[derive(Clone)]
pub enum Destination {
    Stdout,
    File(PathBuf),
    RemoteName,
}

/// A URL with the files that belong to it.
pub struct Job<'a> {
    pub url: &'a str,
    pub destination: &'a Destination,
    pub upload: Option<&'a Path>,
}

impl FetchArgs {
    pub fn is_quiet(&self) -> bool {
        self.silent && !self.show_error
    }

    /// Recovers the order between different flags, which clap's fields do not keep.
    pub fn note_order(&mut self, matches: &ArgMatches) {
        let places = |id| matches.indices_of(id).into_iter().flatten();
        let text = places("data").zip(self.data.iter().cloned().map(Data::Text));
        let binary = places("data_binary").zip(self.data_binary.iter().cloned().map(Data::Binary));
        self.form = in_order(text.chain(binary));
        let files = self.output.iter().map(|path| match path == Path::new("-") {
            true => Destination::Stdout,
            false => Destination::File(path.clone()),
        });
        let remote = places("remote_name").map(|place| (place, Destination::RemoteName));
        self.destinations = in_order(places("output").zip(files).chain(remote));
    }

    pub(super) fn jobs(&self) -> Result<Vec<Job<'_>>, Failure> {
        if self.destinations.len().max(self.upload_file.len()) > self.urls.len() {
            let cause = "there are more files than URLs";
            return Err(Exit::Usage.with(cause, "give each URL at most one -o or -O, and one -T"));
        }
        let jobs = self.urls.iter().enumerate().map(|(index, url)| Job {
            url,
            destination: self.destinations.get(index).unwrap_or(&Destination::Stdout),
            upload: self.upload_file.get(index).map(PathBuf::as_path),
        });
        let jobs: Vec<_> = jobs.collect();
        if jobs.len() > 1 && self.form_files().any(|path| path == Path::new("-")) {
            let cause = "standard input cannot be sent to several URLs";
            return Err(Exit::Usage.with(cause, "save it to a file first"));
        }
        Ok(jobs)
    }

    fn form_files(&self) -> impl Iterator<Item = &Path> {
        let values = self.data.iter().chain(&self.data_binary);
        values.filter_map(|value| input::file_named(value))
    }
}

impl Job<'_> {
    /// Whether its body can be sent a second time.
    pub fn can_repeat(&self, args: &FetchArgs) -> bool {
        args.form_files().all(input::can_repeat) && self.upload.is_none_or(input::can_repeat)
    }
}

fn in_order<T>(placed: impl Iterator<Item = (usize, T)>) -> Vec<T> {
    let mut all: Vec<_> = placed.collect();
    all.sort_by_key(|&(place, _)| place);
    all.into_iter().map(|(_, item)| item).collect()
}

fn resume(text: &str) -> Result<Resume, &'static str> {
    match text {
        "-" => Ok(Resume::Auto),
        _ => text
            .parse()
            .map(Resume::At)
            .or(Err("give a number of bytes, or -")),
    }
}

fn range(text: &str) -> Result<String, &'static str> {
    let is_number = |text: &str| text.parse::<u64>().is_ok();
    let is_range = |part: &str| match part.split_once('-') {
        Some(("", only) | (only, "")) => is_number(only),
        Some((first, last)) => is_number(first) && is_number(last),
        None => false,
    };
    match text {
        _ if is_number(text) => Ok(format!("{text}-")),
        _ if text.split(',').all(is_range) => Ok(text.into()),
        _ => Err("give bytes as 0-499, 500- or -500"),
    }
}
