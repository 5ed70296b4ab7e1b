//! One try at one URL, with the redirects that follow from it.

use std::io::IsTerminal;
use std::ops::ControlFlow::Continue;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;
use sidekick::tunnel::Mode;
use sidekick::{ClientConnection, Error, MAX_DATAGRAM, Request, Source, Url};

use super::args::{Destination, FetchArgs, Job};
use super::headers::Headers;
use super::input;
use super::output::Output;
use super::progress::Progress;
use super::receiver::{self, Disposition, Receiver};
use super::record::{Details, Record};
use crate::dial::Dialer;
use crate::explain;
use crate::failure::{Exit, Failure, to_stderr};

type Body = Option<Box<dyn Source>>;

/// What all the URLs of a command share.
pub struct Session<'a> {
    args: &'a FetchArgs,
    headers: Headers,
    pub dialer: Dialer<'a>,
    /// When `--max-time` ends the current attempt.
    deadline: Option<Instant>,
    /// When the current attempt began.
    start: Instant,
}

/// One request of a chain.
struct Hop {
    url: Url,
    /// What the flags imply; `-X` changes only the word that is sent.
    method: &'static str,
    body: Body,
    first_origin: bool,
}

impl<'a> Session<'a> {
    pub fn new(args: &'a FetchArgs) -> Result<Self, Failure> {
        let (headers, ecn) = (Headers::new(args)?, !args.shared.no_ecn);
        let mut dialer = Dialer::new(&args.names, &args.trust)?;
        dialer.tunnels = args.via.servers(Mode::default(), MAX_DATAGRAM, ecn)?;
        dialer.transport = args.shared.transport()?;
        Ok(Self {
            args,
            headers,
            dialer,
            deadline: None,
            start: Instant::now(),
        })
    }

    pub fn attempt(&mut self, job: &Job, record: &mut Record) -> Result<(), Failure> {
        self.start = Instant::now();
        *record = Record::default();
        record.details.given_url = job.url.into();
        self.deadline = deadline_after(self.args.max_time);
        let hop = self.first_hop(job)?;
        record.details.file = match job.destination {
            Destination::Stdout => None,
            Destination::File(path) => Some(path.clone()),
            Destination::RemoteName => Some(remote_name(&hop.url)?),
        };
        let path = record.details.file.as_deref();
        let waker = self.dialer.event_loop.waker();
        let (output, offset) = Output::open(path, self.args.continue_at, waker)?;
        let receiver = Receiver::new(output, offset, self.args);
        let result = self.follow(job, hop, &receiver, record);
        record.details.total = self.start.elapsed();
        result.map_err(|failure| self.save_partial(failure, &receiver, record))
    }

    fn save_partial(&mut self, failure: Failure, receiver: &Receiver, record: &Record) -> Failure {
        let begun = matches!(&record.connection, Some(stats) if stats.body_bytes_received > 0);
        let resumable = begun
            && record.status == Some(200)
            && record.details.method == "GET"
            && !self.args.include;
        match failure.code() {
            Some(Exit::Write) => return failure,
            // A reader that has stalled must not hold up a signal.
            None => self.deadline = Some(Instant::now()),
            Some(_) => {}
        }
        let Some(mut output) = receiver.take_output() else {
            return failure;
        };
        output.drain_pipe(&mut self.dialer.event_loop, self.deadline);
        let part = resumable.then(|| output.keep_part()).flatten();
        match (part, failure) {
            (Some(part), Failure::Error { exit, line }) => {
                exit.explained(format!("{line}; -C - resumes from {part:?}"))
            }
            (_, failure) => failure,
        }
    }

    fn first_hop(&self, job: &Job) -> Result<Hop, Failure> {
        let mut url = match self.args.path_as_is {
            true => Url::parse_as_is(job.url)?,
            false => job.url.parse()?,
        };
        if let Some(path) = job.upload.filter(|&path| path != Path::new("-")) {
            url.push_file_name(path);
        }
        let method = match job.upload {
            Some(_) => "PUT",
            None if !self.args.form.is_empty() => "POST",
            None if self.args.head => "HEAD",
            None => "GET",
        };
        Ok(Hop {
            url,
            method,
            body: self.body(job)?,
            first_origin: true,
        })
    }

    fn body(&self, job: &Job) -> Result<Body, Failure> {
        let waker = self.dialer.event_loop.waker();
        match job.upload {
            Some(path) => input::stream(path, waker).map(Some),
            None if self.args.form.is_empty() => Ok(None),
            None => input::form(&self.args.form, waker).map(Some),
        }
    }

    fn follow(
        &mut self,
        job: &Job,
        mut hop: Hop,
        receiver: &Receiver,
        record: &mut Record,
    ) -> Result<(), Failure> {
        let origin = hop.url.clone();
        while self.exchange(&mut hop, receiver, record)? == Some(Disposition::Follow) {
            if record.details.redirects == self.args.max_redirs {
                let cause = format!("there are more than {} redirects", self.args.max_redirs);
                let fix = "look for a loop with -v, or raise --max-redirs";
                return Err(Exit::Redirects.with(cause, fix));
            }
            record.details.redirects += 1;
            record.details.redirected = self.start.elapsed();
            let location = record.details.response.get("location").unwrap_or_default();
            let next = hop.url.join(location);
            hop.url = next.map_err(|error| Failure::from(error).within("redirected:"))?;
            hop.first_origin = hop.url.authority() == origin.authority();
            match (hop.method, record.status) {
                ("GET" | "HEAD", _) => {}
                ("POST", Some(301 | 302)) | (_, Some(303)) => hop.method = "GET",
                _ if job.can_repeat(self.args) => hop.body = self.body(job)?,
                _ => {
                    let cause = format!("a pipe cannot be sent again, to {}", hop.url);
                    return Err(Exit::Rewind.with(cause, "use that URL, or send a file"));
                }
            }
        }
        Ok(())
    }

    fn exchange(
        &mut self,
        hop: &mut Hop,
        receiver: &Receiver,
        record: &mut Record,
    ) -> Result<Option<Disposition>, Failure> {
        let details = &mut record.details;
        details.url = Some(hop.url.clone());
        let method = self.args.method.as_ref().map(http::Method::as_str);
        details.method = method.unwrap_or(hop.method).into();
        let mut connection = self.connect(&hop.url, details)?;
        // A bar would garble text that goes to the same terminal.
        let on_screen =
            details.file.is_none() && std::io::stdout().is_terminal() && hop.method != "PUT";
        let upload_size = hop.body.as_ref().map_or(Some(0), Source::size);
        let is_hidden = self.args.silent || self.args.verbose || on_screen;
        let mut progress = Progress::new(!is_hidden, upload_size);
        let request = self.request(hop, &details.method, receiver.offset());
        connection.fetch.send(request, receiver.clone());
        let observe = |fetch: &_| Continue(progress.update(fetch));
        let result = connection.run(&mut self.dialer.event_loop, self.deadline, observe);
        let result = result.map_err(|error| self.dialer.explain(error));

        details.response = connection.fetch.response().cloned().unwrap_or_default();
        record.status = details.response.status();
        record.connection = Some(connection.fetch.stats());
        record.tunnel = connection.fetch.tunnel_stats();
        let Some(((disposition, answered), status)) =
            receiver.take_disposition().zip(record.status)
        else {
            return result.map(|()| None);
        };
        details.answered = answered - self.start;
        details.head_bytes += receiver::head_text(&details.response).len();
        match disposition {
            Disposition::Fail => Err(explain::transfer(&Error::Status(status), connection.peer())),
            Disposition::WrongRange => Err(receiver::cannot_resume(status)),
            _ => result.map(|()| Some(disposition)),
        }
    }

    fn connect(&mut self, url: &Url, details: &mut Details) -> Result<ClientConnection, Failure> {
        let deadlines = [self.deadline, deadline_after(self.args.connect_timeout)];
        let deadline = deadlines.into_iter().flatten().min();
        let candidates = self.dialer.resolve(url, deadline)?;
        details.resolved = self.start.elapsed();
        self.dialer.event_loop.catch_signals()?;
        let connection = self.dialer.connect(url, &candidates, deadline)?;
        details.connected = self.start.elapsed();
        details.connects += 1;
        if self.args.verbose {
            let (host, peer) = (url.host(), connection.peer());
            to_stderr(format!("* Connected to {host} ({peer})"));
        }
        Ok(connection)
    }

    fn request(&self, hop: &mut Hop, method: &str, offset: u64) -> Request {
        let resumed = (offset > 0).then(|| format!("{offset}-"));
        let range = resumed.or(self.args.range.clone());
        let mut extra =
            Vec::from_iter(range.map(|range| ("range".into(), format!("bytes={range}"))));
        if hop.method == "POST" {
            let form = "application/x-www-form-urlencoded";
            extra.push(("content-type".into(), form.into()));
        }
        let mut fields = self.headers.fields(extra, hop.first_origin);
        let host = fields.extract_if(.., |(name, _)| name == "host").last();
        let authority = host.map_or(hop.url.authority().into(), |(_, host)| host);
        let path = hop.url.path_and_query();
        if self.args.verbose {
            to_stderr(format!("> {method} {path} HTTP/3\n> host: {authority}"));
            for (name, value) in &fields {
                to_stderr(format!("> {name}: {value}"));
            }
            to_stderr(">");
        }
        let mut request = Request::new(method, &authority, path);
        for (name, value) in &fields {
            request = request.header(name, value);
        }
        match hop.body.take() {
            Some(body) => request.body(body),
            None => request,
        }
    }
}

/// The end of a time limit that starts now. As in curl, a limit of zero is no limit.
fn deadline_after(limit: Option<Duration>) -> Option<Instant> {
    Instant::now().checked_add(limit.filter(|limit| !limit.is_zero())?)
}

/// The path's last segment as it is written, which is what curl's `-O` takes.
fn remote_name(url: &Url) -> Result<PathBuf, Failure> {
    let name = url.path().rsplit(['/', '\\']).next().unwrap_or_default();
    let decoded: Vec<_> = percent_decode_str(name).collect();
    if matches!(&decoded[..], b"" | b"." | b".." | b"-") {
        let cause = format!("{url} has no file name for -O");
        return Err(Exit::Write.with(cause, "give one with -o"));
    }
    Ok(name.into())
}
