//! The HTTP/3 file server, or the client, against a peer that writes anything.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;
use std::task::Poll;
use std::time::Instant;

use sidekick::{
    Bytes, Endpoint, Fetch, FileServer, Handler, Head, Reply, Request, Response, Server, Sink,
    Transport, Trust,
};

use crate::input::{Step, script};
use crate::peer::{IDENTITY, Peer, ROUTE, Subject, start_clock};

/// It is only read.
const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/site");

/// Returns how many requests were granted, or how many responses were complete.
pub fn run(input: &[u8]) -> usize {
    let (mut settings, steps) = script(input);
    let ([is_client], now, count) = (settings.flags(), start_clock(), Rc::default());
    if is_client {
        let (trust, transport) = (Trust::anyone(), Transport::default());
        let fetch = Fetch::connect(now, "localhost", ROUTE, &trust, transport);
        let mut client = Client(fetch.expect("the settings are valid"), Rc::clone(&count));
        client.submit("GET");
        Peer::server(now).play(&mut client, steps);
    } else {
        let mut files = FileServer::open(Path::new(ROOT), false).expect("the folder is committed");
        files.set_access_log(File::create("/dev/null").expect("Linux has it"));
        let site = Site(files, Rc::clone(&count));
        let server = Server::new(&IDENTITY, Transport::default(), site);
        Peer::client(now).play(&mut server.expect("the settings are valid"), steps);
    }
    count.get()
}

struct Site(FileServer, Rc<Cell<usize>>);

impl Handler for Site {
    fn handle(&mut self, request: &Head) -> Reply {
        assert!(request.method().is_some() && request.path().is_some());
        match request.method() {
            Some("PUT") => {
                let body = Body::new(request.content_length(), &Rc::default());
                Reply::AfterBody(Box::new(body), Response::new(201))
            }
            _ => self.0.handle(request),
        }
    }

    fn answered(&mut self, client: SocketAddr, request: &Head, response: &Head) {
        let breaks_line = |value: &[u8]| value.iter().any(u8::is_ascii_control);
        assert!(!response.fields().any(|(_, value)| breaks_line(value)));
        let is_granted = response.status() < Some(400);
        self.1.set(self.1.get() + usize::from(is_granted));
        self.0.answered(client, request, response);
    }
}

impl Subject for Server {
    fn endpoint(&mut self) -> &mut dyn Endpoint {
        self
    }

    fn act(&mut self, _: Instant, _: Step) {
        self.drain();
    }
}

struct Client(Fetch, Rc<Cell<usize>>);

impl Client {
    fn submit(&mut self, method: &str) {
        let mut request = Request::new(method, "localhost", "/");
        if method == "PUT" {
            request = request.body(Bytes::from_static(&[7; 20_000]));
        }
        let mut body = Body::new(None, &self.1);
        body.is_omitted = method == "HEAD";
        self.0.submit(request, body);
    }
}

impl Subject for Client {
    fn endpoint(&mut self) -> &mut dyn Endpoint {
        &mut self.0
    }

    fn act(&mut self, _: Instant, mut step: Step) {
        self.submit(step.choose(&["GET", "HEAD", "PUT"]));
    }
}

/// Checks that a body is called whole only at the length that was announced.
struct Body {
    announced: Option<u64>,
    is_omitted: bool,
    written: u64,
    finished: Rc<Cell<usize>>,
}

impl Body {
    fn new(announced: Option<u64>, finished: &Rc<Cell<usize>>) -> Self {
        Self {
            announced,
            is_omitted: false,
            written: 0,
            finished: Rc::clone(finished),
        }
    }
}

impl Sink for Body {
    fn begin(&mut self, response: &Head) -> io::Result<()> {
        let status = response.status().expect("a response has a status");
        self.is_omitted |= matches!(status, 204 | 304);
        self.announced = response.content_length();
        crate::text::read_fields(response);
        Ok(())
    }

    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.written += data.len() as u64;
        Ok(())
    }

    fn finish(&mut self) -> Poll<io::Result<()>> {
        assert!(self.is_omitted || self.announced.is_none_or(|len| len == self.written));
        self.finished.set(self.finished.get() + 1);
        Poll::Ready(Ok(()))
    }
}
