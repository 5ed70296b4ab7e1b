//! What all the URLs of a command share.

use std::cell::RefCell;
use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use sidekick::driver::Waker;
use sidekick::tunnel::Mode;
use sidekick::{MAX_DATAGRAM, Url};

use super::args::FetchArgs;
use super::net::Pool;
use super::output::{self, cannot_write};
use super::progress::Progress;
use super::request::{self, Conditions, CookieJar, Headers, Multipart};
use super::scheduler::Scheduler;
use crate::blocking::Blocking;
use crate::dial::Dialer;
use crate::failure::{Failure, to_stderr};

pub struct Session<'a> {
    pub args: &'a FetchArgs,
    pub headers: Headers,
    pub conditions: Conditions<'a>,
    pub multipart: Multipart,
    pub cookies: RefCell<CookieJar>,
    pub progress: RefCell<Progress>,
    pub pool: Pool,
    pub scheduler: Rc<Scheduler>,
    pub waker: Arc<Waker>,
    allows_tcp: bool,
    /// The data that `-G` puts in each URL.
    query: Vec<u8>,
    /// The file of `-D`.
    dump: Option<(&'a Path, RefCell<Blocking<File>>)>,
}

impl<'a> Session<'a> {
    pub fn new(args: &'a FetchArgs, waker: Arc<Waker>) -> Result<Self, Failure> {
        let (headers, ecn) = (Headers::new(args)?, !args.shared.no_ecn);
        let mut dialer = Dialer::new(&args.names, &args.trust)?;
        dialer.resolver.tunnels = args.via.servers(Mode::default(), MAX_DATAGRAM, ecn)?;
        dialer.transport = args.shared.transport()?;
        // TCP would go round the tunnel.
        let allows_tcp = !args.http3_only && !dialer.has_tunnels();
        let scheduler = Rc::new(Scheduler::default());
        // Before `-D` empties its file, which `-b` may name too.
        let cookies = CookieJar::new(args)?.into();
        let open_dump = |path| match output::create_log(path) {
            Ok(file) => Ok((path, file.into())),
            Err(error) => Err(cannot_write(path, "-D", &error)),
        };
        Ok(Self {
            args,
            headers,
            conditions: Conditions::new(args)?,
            multipart: Multipart::new()?,
            cookies,
            progress: Progress::new(args).into(),
            pool: Pool::new(dialer, allows_tcp, scheduler.clone()),
            scheduler,
            waker,
            allows_tcp,
            query: request::query(if args.get { &args.all_data } else { &[] })?,
            dump: args.dump_header.as_deref().map(open_dump).transpose()?,
        })
    }

    pub fn parse_url(&self, text: &str) -> Result<Url, Failure> {
        let mut url = match self.allows_tcp {
            true => Url::parse_allowing_http(text)?,
            false => Url::parse_as_is(text)?,
        };
        if !self.args.path_as_is {
            url = url.without_dot_segments();
        }
        if !self.query.is_empty() {
            url.push_query(&self.query);
        }
        Ok(url)
    }

    pub fn dump_head(&self, text: &[u8]) -> Result<(), Failure> {
        let Some((path, file)) = &self.dump else {
            return Ok(());
        };
        let written = file.borrow_mut().write_all(text);
        written.map_err(|error| cannot_write(path, "-D", &error))
    }

    /// A line of `-v`.
    pub fn trace(&self, line: impl Display) {
        if self.args.verbose {
            to_stderr(line);
        }
    }

    /// A message that `-s` hides.
    pub fn notify(&self, line: impl Display) {
        if !self.args.silent {
            self.progress.borrow_mut().interrupt();
            to_stderr(format_args!("sidekick: {line}"));
        }
    }

    /// A failure after which the command goes on.
    pub fn report(&self, failure: &Failure) {
        if !self.args.is_quiet() {
            self.progress.borrow_mut().interrupt();
            failure.print();
        }
    }
}
