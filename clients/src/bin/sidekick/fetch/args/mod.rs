//! The flags of `sidekick fetch`, which are curl's.

mod part;
mod values;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{ArgMatches, Args};
use sidekick_units::{Bandwidth, parse_time_or_seconds};

pub use self::part::{Content, Part, take_quoted};
pub use self::values::{Data, DataKind, Resume};
use self::values::{range, rate, resume};
use crate::failure::{Exit, Failure};
use crate::flags::{Names, SharedArgs, TrustArgs, ViaArgs};

/// The flags that give data, and those that give the parts of a form.
const DATA: [&str; 5] = ["data", "data_binary", "data_raw", "data_urlencode", "json"];
const FORM: [&str; 2] = ["form", "form_string"];

/// curl's bound on `--parallel-max`, which keeps within the usual limit on open files.
const MAX_PARALLEL: usize = 300;

/// The requests that an HTTP/3 server should take at once (RFC 9114, section 6.1).
const DEFAULT_PARALLEL: usize = 100;

#[derive(Args)]
pub struct FetchArgs {
    /// https or http URLs, fetched in turn
    #[arg(required = true, value_name = "URL")]
    pub urls: Vec<String>,
    /// Write the next URL's body to FILE once it is complete [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Vec<PathBuf>,
    /// The same, to a file named as the end of the URL's path
    #[arg(short = 'O', long, num_args = 0, default_missing_value = "true")]
    remote_name: Vec<bool>,
    /// -O for every URL that has no -o
    #[arg(long)]
    pub remote_name_all: bool,
    /// With -O, take the name from Content-Disposition; it never replaces a file
    #[arg(short = 'J', long, conflicts_with_all = ["continue_at", "include"])]
    pub remote_header_name: bool,
    /// Give the file the server's time of last modification
    #[arg(short = 'R', long)]
    pub remote_time: bool,
    /// Put the files of -o and -O in this folder
    #[arg(long, value_name = "DIR")]
    pub output_dir: Option<PathBuf>,
    /// Make the folders that the output needs
    #[arg(long)]
    pub create_dirs: bool,
    /// Write the responses' heads to FILE, or to standard output for "-"
    #[arg(short = 'D', long, value_name = "FILE")]
    pub dump_header: Option<PathBuf>,
    /// Fetch the URLs side by side
    #[arg(short = 'Z', long)]
    pub parallel: bool,
    /// With -Z, at most this many at once
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_PARALLEL)]
    parallel_max: usize,
    /// PUT this file to the next URL, or standard input for "-"
    #[arg(short = 'T', long, value_name = "FILE", conflicts_with_all = DATA, conflicts_with_all = FORM)]
    pub upload_file: Vec<PathBuf>,
    /// POST this text, or the contents of @FILE without its line ends
    #[arg(short, long, allow_hyphen_values = true)]
    data: Vec<OsString>,
    /// POST this text, or the exact contents of @FILE
    #[arg(long, value_name = "DATA", allow_hyphen_values = true)]
    data_binary: Vec<OsString>,
    /// POST this text, even if it starts with @
    #[arg(long, value_name = "DATA", allow_hyphen_values = true)]
    data_raw: Vec<OsString>,
    /// POST TEXT, NAME=TEXT, @FILE or NAME@FILE, with the text percent-encoded
    #[arg(long, value_name = "DATA", allow_hyphen_values = true)]
    data_urlencode: Vec<OsString>,
    /// POST this text, or @FILE, as JSON, and ask for JSON
    #[arg(long, value_name = "DATA", allow_hyphen_values = true)]
    json: Vec<OsString>,
    /// POST a multipart form with NAME=TEXT, NAME=@FILE or NAME=<FILE, and any ;type= or ;filename=
    #[arg(short = 'F', long, value_name = "NAME=CONTENT", value_parser = Part::parse,
        conflicts_with_all = DATA, conflicts_with = "get")]
    form: Vec<Part>,
    /// The same, with the text as it is
    #[arg(long, value_name = "NAME=TEXT", value_parser = Part::literal,
        conflicts_with_all = DATA, conflicts_with = "get")]
    form_string: Vec<Part>,
    /// Put the data in the URL's query, and use GET
    #[arg(short = 'G', long)]
    pub get: bool,
    /// Use this method
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    pub method: Option<http::Method>,
    /// Send "Name: value", or the lines of @FILE; "Name:" removes a field
    #[arg(short = 'H', long)]
    pub header: Vec<String>,
    /// Send this user-agent
    #[arg(short = 'A', long, value_name = "NAME")]
    pub user_agent: Option<String>,
    /// Send this referer; with ";auto" after it, a redirect sends the URL that it came from
    #[arg(short = 'e', long, value_name = "URL")]
    referer: Option<String>,
    /// Send the cookies NAME=VALUE, or those of a cookie file
    #[arg(short = 'b', long, value_name = "DATA|FILE")]
    pub cookie: Vec<String>,
    /// At the end write all cookies to FILE, or to standard output for "-"
    #[arg(short = 'c', long, value_name = "FILE")]
    pub cookie_jar: Option<PathBuf>,
    /// Leave out the session cookies of -b's files
    #[arg(short = 'j', long)]
    pub junk_session_cookies: bool,
    /// Ask for a compressed body, and decompress it
    #[arg(long)]
    pub compressed: bool,
    /// Fetch only what changed after this date or this file's time, or with "-" in front before it
    #[arg(
        short = 'z',
        long,
        value_name = "DATE|FILE",
        allow_hyphen_values = true
    )]
    pub time_cond: Option<String>,
    /// Fetch only what does not have the entity tag in FILE
    #[arg(long, value_name = "FILE")]
    pub etag_compare: Option<PathBuf>,
    /// Once the body is complete, write its entity tag to FILE
    #[arg(long, value_name = "FILE")]
    pub etag_save: Option<PathBuf>,
    /// Use basic authentication
    #[arg(short, long, value_name = "USER:PASSWORD")]
    pub user: Option<String>,
    /// Write the response's head before its body
    #[arg(short, long)]
    pub include: bool,
    /// Ask for the head alone, and write it
    #[arg(short = 'I', long, conflicts_with = "upload_file")]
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
        conflicts_with_all = ["range", "upload_file", "include", "head"])]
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
    /// Show no progress
    #[arg(long)]
    pub no_progress_meter: bool,
    /// Show progress as a row of #, on a terminal or not
    #[arg(short = '#', long)]
    pub progress_bar: bool,
    /// Show each connection and both heads on standard error
    #[arg(short, long)]
    pub verbose: bool,
    /// After each URL print this, or @FILE, with variables such as %{http_code} filled in
    #[arg(short, long, value_name = "FORMAT", allow_hyphen_values = true)]
    pub write_out: Option<String>,
    /// On a status of 400 or more, write no body and exit with 22
    #[arg(short, long)]
    pub fail: bool,
    /// On a status of 400 or more, write the body and exit with 22
    #[arg(long, conflicts_with = "fail")]
    pub fail_with_body: bool,
    /// Move at most this many bytes a second for each URL, such as 500k or 2M
    #[arg(long, value_name = "RATE", value_parser = rate)]
    pub limit_rate: Option<Bandwidth>,
    /// Give up an attempt that is slower than this many bytes a second for the time of -y [default: 1]
    #[arg(short = 'Y', long, value_name = "RATE", value_parser = rate)]
    pub speed_limit: Option<Bandwidth>,
    /// Give up an attempt that is slower than -Y for this long [default: 30]
    #[arg(short = 'y', long, value_name = "TIME", value_parser = parse_time_or_seconds)]
    pub speed_time: Option<Duration>,
    /// Give up an attempt after this long: seconds, or a time such as 500ms
    #[arg(short, long, value_name = "TIME", value_parser = parse_time_or_seconds)]
    pub max_time: Option<Duration>,
    /// Give up connecting after this long
    #[arg(long, value_name = "TIME", value_parser = parse_time_or_seconds)]
    pub connect_timeout: Option<Duration>,
    /// Try again this often after a timeout or a status such as 503
    #[arg(long, value_name = "COUNT", default_value_t = 0)]
    pub retry: u32,
    /// With --retry, try again after any error
    #[arg(long)]
    pub retry_all_errors: bool,
    /// With --retry, try again after a refused connection too
    #[arg(long)]
    pub retry_connrefused: bool,
    /// Pause this long between tries [default: doubling from 1 s]
    #[arg(long, value_name = "TIME", value_parser = parse_time_or_seconds)]
    pub retry_delay: Option<Duration>,
    /// Try again only while less than this has passed since the first try
    #[arg(long, value_name = "TIME", value_parser = parse_time_or_seconds)]
    pub retry_max_time: Option<Duration>,
    /// Use HTTP/3, or TCP where that is not to be had; this is the default
    #[arg(long, overrides_with = "http3_only")]
    http3: bool,
    /// Use nothing but HTTP/3
    #[arg(long)]
    pub http3_only: bool,
    #[command(flatten)]
    pub names: Names,
    #[command(flatten)]
    pub shared: SharedArgs,
    #[command(flatten)]
    pub via: ViaArgs,
    /// All kinds of data, in the order given.
    #[arg(skip)]
    pub all_data: Vec<Data>,
    /// Both kinds of a form's parts, in the order given.
    #[arg(skip)]
    pub parts: Vec<Part>,
    /// Both kinds of output, in the order given.
    #[arg(skip)]
    pub destinations: Vec<Destination>,
}

#[derive(Clone)]
pub enum Destination {
    Stdout,
    File(PathBuf),
    RemoteName,
}

impl FetchArgs {
    pub fn is_quiet(&self) -> bool {
        self.silent && !self.show_error
    }

    /// Recovers the order between different flags, which clap's fields do not keep.
    pub fn note_order(&mut self, matches: &ArgMatches) {
        let places = |id| matches.indices_of(id).into_iter().flatten();
        let data = [
            (DataKind::Text, &self.data),
            (DataKind::Binary, &self.data_binary),
            (DataKind::Raw, &self.data_raw),
            (DataKind::UrlEncoded, &self.data_urlencode),
            (DataKind::Json, &self.json),
        ];
        let data = DATA.into_iter().zip(data).flat_map(|(id, (kind, values))| {
            places(id).zip(
                values
                    .iter()
                    .cloned()
                    .map(move |value| Data { kind, value }),
            )
        });
        self.all_data = in_order(data);
        let parts = FORM.into_iter().zip([&self.form, &self.form_string]);
        self.parts = in_order(parts.flat_map(|(id, parts)| places(id).zip(parts.iter().cloned())));
        let files = self.output.iter().map(|path| match path == Path::new("-") {
            true => Destination::Stdout,
            false => Destination::File(path.clone()),
        });
        let remote = places("remote_name").map(|place| (place, Destination::RemoteName));
        self.destinations = in_order(places("output").zip(files).chain(remote));
    }

    /// Refuses the combinations that depend on `-G`, which clap cannot express.
    pub(super) fn check(&self) -> Result<(), Failure> {
        let flag = match (self.head, self.continue_at) {
            _ if !self.has_post_body() => return Ok(()),
            (true, _) => "-I",
            (_, Some(_)) => "-C",
            _ => return Ok(()),
        };
        let cause = format!("{flag} cannot be used with data to POST");
        Err(Exit::Usage.with(cause, "add -G to put the data in the URL, or see --help"))
    }

    pub(super) fn has_post_body(&self) -> bool {
        !self.parts.is_empty() || (!self.all_data.is_empty() && !self.get)
    }

    /// The files that a POST's body is read from.
    pub(super) fn body_files(&self) -> impl Iterator<Item = &Path> {
        let data = self.all_data.iter().filter(|_| !self.get);
        (data.filter_map(Data::file)).chain(self.parts.iter().filter_map(Part::file))
    }

    /// The first request's referer, and whether a redirect sets its own.
    pub(super) fn referer(&self) -> (Option<&str>, bool) {
        let given = self.referer.as_deref().unwrap_or_default();
        let first = given.strip_suffix(";auto");
        (
            Some(first.unwrap_or(given)).filter(|url| !url.is_empty()),
            first.is_some(),
        )
    }

    /// How many URLs are fetched at once.
    pub(super) fn concurrency(&self) -> usize {
        match self.parallel_max {
            _ if !self.parallel => 1,
            0 => DEFAULT_PARALLEL,
            given => given.min(MAX_PARALLEL),
        }
    }
}

fn in_order<T>(placed: impl Iterator<Item = (usize, T)>) -> Vec<T> {
    let mut all: Vec<_> = placed.collect();
    all.sort_by_key(|&(place, _)| place);
    all.into_iter().map(|(_, item)| item).collect()
}
