//! A download in one call.

use std::cell::RefCell;
use std::io;
use std::ops::ControlFlow::Continue;
use std::rc::Rc;
use std::task::Poll;

use super::{ClientConnection, Fetch};
use crate::connection::{ClientError, Error, Head, Transport, Trust};
use crate::driver::{EventLoop, Stop, resolve};
use crate::http::body::Sink;
use crate::http::message::Request;
use crate::http::url::Url;

/// How often a request that the server rejects unprocessed goes again.
const MAX_REJECTIONS: u32 = 5;

/// Downloads `url` into `sink`, and returns the response's head. A status of 400 or more is an error.
pub fn download(url: &Url, trust: &Trust, sink: impl Sink + 'static) -> Result<Head, ClientError> {
    let event_loop = &mut EventLoop::new().map_err(Stop::System)?;
    let peers = resolve(url.host(), url.port(), None)?;
    let peers = peers.map_err(|error| ClientError::Resolve(url.host().into(), error))?;
    let start = |_, now, route| Fetch::connect(now, url.host(), route, trust, Transport::default());
    let delay = ClientConnection::ATTEMPT_DELAY;
    let (sink, mut rejections) = (Rc::new(RefCell::new(sink)), 0);
    loop {
        let mut connection = ClientConnection::race(event_loop, None, &peers, delay, start)?;
        let request = Request::new("GET", url.authority(), url.path_and_query());
        let request = request.fail_on_status(true);
        connection.fetch.send(request, SharedSink(sink.clone()));
        match connection.run(event_loop, None, |_| Continue(None)) {
            Ok(()) => return Ok(connection.fetch.response().cloned().unwrap_or_default()),
            Err(ClientError::Connection(_, Error::Rejected)) if rejections < MAX_REJECTIONS => {
                rejections += 1;
            }
            Err(error) => return Err(error),
        }
    }
}

/// Outlives a request that never reached it.
struct SharedSink<S>(Rc<RefCell<S>>);

impl<S: Sink> Sink for SharedSink<S> {
    fn begin(&mut self, response: &Head) -> io::Result<()> {
        self.0.borrow_mut().begin(response)
    }

    fn room(&mut self) -> usize {
        self.0.borrow_mut().room()
    }

    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.0.borrow_mut().write(data)
    }

    fn finish(&mut self) -> Poll<io::Result<()>> {
        self.0.borrow_mut().finish()
    }
}
