//! An HTTP/3 server on plain quiche that answers as a test tells it, faults included.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use quiche::h3::{self, NameValue};

use crate::site::Site;

/// Between the last byte before a fault and the fault, so that those bytes can be read.
const FAULT_DELAY: Duration = Duration::from_millis(40);

/// A request that has arrived.
#[derive(Clone, Debug)]
pub struct Seen {
    /// Counted from zero.
    pub connection: usize,
    pub is_resumed: bool,
    fields: BTreeMap<String, String>,
}

impl Seen {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.fields.get(name).map(String::as_str)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub status: u16,
    pub fields: Vec<(&'static str, String)>,
    pub body: Vec<u8>,
    pub fault: Option<Fault>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// H3_REQUEST_REJECTED in place of the response.
    Reject,
    /// A GOAWAY that names the request's own stream, in place of the response.
    GoAway,
    /// The rest come after half of the body.
    Reset,
    Stall,
    Close,
    /// The server ignores the connection from then on, as after a restart or a change of address.
    Forget,
    /// The stream ends inside a DATA frame.
    CutFrame,
}

impl Answer {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        Self {
            status,
            fields: vec![("content-length", body.len().to_string())],
            body,
            fault: None,
        }
    }

    pub fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.fields.push((name, value.to_string()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.fields.retain(|(found, _)| *found != name);
        self
    }

    pub fn fault(mut self, fault: impl Into<Option<Fault>>) -> Self {
        self.fault = fault.into();
        self
    }
}

pub struct Mock {
    pub url: String,
    seen: Arc<Mutex<Vec<Seen>>>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Mock {
    /// `answer` gets each request with its number, counted from zero.
    pub fn start(
        site: &Site,
        mut answer: impl FnMut(usize, &Seen) -> Answer + Send + 'static,
    ) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let url = format!("https://{}", socket.local_addr().unwrap());
        let (seen, stop) = (
            Arc::<Mutex<Vec<_>>>::default(),
            Arc::<AtomicBool>::default(),
        );
        let (log, stopped, config) = (seen.clone(), stop.clone(), config(site));
        let thread = std::thread::spawn(move || {
            run(&socket, config, &stopped, &mut |request| {
                let mut log = log.lock().unwrap();
                log.push(request.clone());
                answer(log.len() - 1, &request)
            });
        });
        let thread = Some(thread);
        Self {
            url,
            seen,
            stop,
            thread,
        }
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().unwrap().join();
    }
}

fn config(site: &Site) -> quiche::Config {
    let mut config = quiche::Config::new(quiche::PROTOCOL_VERSION).unwrap();
    let path = |name| site.path(name).into_os_string().into_string().unwrap();
    config
        .load_cert_chain_from_pem_file(&path("cert.pem"))
        .unwrap();
    config
        .load_priv_key_from_pem_file(&path("key.pem"))
        .unwrap();
    config
        .set_application_protos(h3::APPLICATION_PROTOCOL)
        .unwrap();
    config.set_max_idle_timeout(60_000);
    config.set_initial_max_data(1 << 24);
    config.set_initial_max_stream_data_bidi_remote(1 << 24);
    config.set_initial_max_stream_data_uni(1 << 20);
    config.set_initial_max_streams_bidi(20);
    config.set_initial_max_streams_uni(8);
    config
}

fn run(
    socket: &UdpSocket,
    mut config: quiche::Config,
    stop: &AtomicBool,
    answer: &mut dyn FnMut(Seen) -> Answer,
) {
    socket
        .set_read_timeout(Some(Duration::from_millis(5)))
        .unwrap();
    let to = socket.local_addr().unwrap();
    // Each of the client's connections has a socket of its own.
    let mut clients = BTreeMap::<SocketAddr, Client>::new();
    let (mut buffer, mut answered) = ([0; 2048], 0);
    while !stop.load(Ordering::Relaxed) {
        if let Ok((len, from)) = socket.recv_from(&mut buffer) {
            let header = quiche::Header::from_slice(&mut buffer[..len], 0);
            if let Ok(header) = header
                && header.ty == quiche::Type::Initial
                && clients.get(&from).is_none_or(|old| old.id != *header.scid)
            {
                let id = quiche::ConnectionId::from_ref(&[7; 16]);
                let quic = quiche::accept(&id, None, to, from, &mut config).unwrap();
                clients.insert(from, Client::new(quic, header.scid.to_vec()));
            }
            if let Some(client) = clients.get_mut(&from) {
                let _ = client
                    .quic
                    .recv(&mut buffer[..len], quiche::RecvInfo { from, to });
            }
        }
        for (address, client) in clients.iter_mut().filter(|(_, c)| !c.is_forgotten) {
            client.quic.on_timeout();
            client.advance(&mut answered, answer);
            while let Ok((len, _)) = client.quic.send(&mut buffer) {
                let _ = socket.send_to(&buffer[..len], address);
            }
        }
    }
}

struct Client {
    quic: quiche::Connection,
    http: Option<h3::Connection>,
    /// The client's connection ID.
    id: Vec<u8>,
    /// Given at its first request.
    number: Option<usize>,
    responses: Vec<Response>,
    is_forgotten: bool,
}

struct Response {
    stream: u64,
    head: Option<Vec<h3::Header>>,
    /// The DATA frame, as far as it is to be sent and has not been.
    unsent: Vec<u8>,
    fault: Option<Fault>,
    last_write: Instant,
}

impl Client {
    fn new(quic: quiche::Connection, id: Vec<u8>) -> Self {
        Self {
            quic,
            http: None,
            id,
            number: None,
            responses: Vec::new(),
            is_forgotten: false,
        }
    }

    fn advance(&mut self, numbered: &mut usize, answer: &mut dyn FnMut(Seen) -> Answer) {
        if self.http.is_none() && self.quic.is_established() {
            let config = h3::Config::new().unwrap();
            self.http = h3::Connection::with_transport(&mut self.quic, &config).ok();
        }
        while let Some(Ok((stream, event))) =
            self.http.as_mut().map(|http| http.poll(&mut self.quic))
        {
            let h3::Event::Headers { list, .. } = event else {
                continue;
            };
            let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
            let connection = *self.number.get_or_insert_with(|| {
                *numbered += 1;
                *numbered - 1
            });
            let fields = list
                .iter()
                .map(|field| (text(field.name()), text(field.value())));
            let is_resumed = self.quic.is_resumed();
            let seen = Seen {
                connection,
                is_resumed,
                fields: fields.collect(),
            };
            self.responses.push(Response::new(stream, answer(seen)));
        }
        let mut responses = std::mem::take(&mut self.responses);
        responses.retain_mut(|response| !self.respond(response));
        self.responses = responses;
    }

    /// Returns whether it is done.
    fn respond(&mut self, response: &mut Response) -> bool {
        let (http, quic, stream) = (self.http.as_mut().unwrap(), &mut self.quic, response.stream);
        match response.fault {
            Some(Fault::GoAway) => return http.send_goaway(quic, stream).is_ok(),
            Some(Fault::Reject) => return reset(quic, stream, h3::WireErrorCode::RequestRejected),
            _ => {}
        }
        if let Some(head) = &response.head {
            if http.send_response(quic, stream, head, false).is_err() {
                return false;
            }
            response.head = None;
        }
        if !response.unsent.is_empty() {
            let len = quic
                .stream_send(stream, &response.unsent, false)
                .unwrap_or(0);
            response.unsent.drain(..len);
            response.last_write = Instant::now();
        }
        match response.fault {
            _ if !response.unsent.is_empty() => return false,
            None | Some(Fault::CutFrame) => return quic.stream_send(stream, b"", true).is_ok(),
            _ if response.last_write.elapsed() < FAULT_DELAY => return false,
            Some(Fault::Reset) => return reset(quic, stream, h3::WireErrorCode::InternalError),
            Some(Fault::Close) => drop(quic.close(true, h3::WireErrorCode::NoError as u64, b"")),
            Some(Fault::Forget) => self.is_forgotten = true,
            _ => {}
        }
        true
    }
}

impl Response {
    fn new(stream: u64, answer: Answer) -> Self {
        let status = (":status", answer.status.to_string());
        let fields = [status].into_iter().chain(answer.fields);
        let head = fields.map(|(name, value)| h3::Header::new(name.as_bytes(), value.as_bytes()));
        let len = answer.body.len();
        // The type of DATA, and a length in four bytes.
        let mut unsent = [&[0][..], &(0x8000_0000 | len as u32).to_be_bytes()].concat();
        unsent.extend(&answer.body[..if answer.fault.is_some() { len / 2 } else { len }]);
        if len == 0 {
            unsent.clear();
        }
        Self {
            stream,
            head: Some(head.collect()),
            unsent,
            fault: answer.fault,
            last_write: Instant::now(),
        }
    }
}

fn reset(quic: &mut quiche::Connection, stream: u64, code: h3::WireErrorCode) -> bool {
    let _ = quic.stream_shutdown(stream, quiche::Shutdown::Write, code as u64);
    true
}

/// How a server treats ranges and validators.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Manner {
    Etag,
    LastModified,
    WeakEtag,
    NoValidator,
    IgnoresIfRange,
    IgnoresRange,
    /// It gives at most 4,000 bytes of a range, and no length.
    ShortRanges,
    NoLength,
}

/// The bytes of a version of a file. Neighbouring versions differ everywhere, and some in length.
pub fn version(number: u8) -> Vec<u8> {
    let words = 5000 + 700 * u32::from(number / 2 % 3);
    let bytes = (0..words).flat_map(u32::to_le_bytes);
    bytes.map(|byte| byte ^ number.wrapping_add(1)).collect()
}

/// What a server with that version of the file answers.
pub fn file(request: &Seen, number: u8, manner: Manner) -> Answer {
    let (body, tag) = (version(number), format!("\"v{number}\""));
    let validator = match manner {
        Manner::NoValidator => None,
        Manner::WeakEtag => Some(("etag", "W/\"same\"".into())),
        Manner::LastModified => Some((
            "last-modified",
            format!("Sat, 01 Jan 2000 00:00:{number:02} GMT"),
        )),
        _ => Some(("etag", tag)),
    };
    let is_current = |given: &str| validator.as_ref().is_some_and(|(_, own)| own == given);
    let is_allowed =
        request.get("if-range").is_none_or(is_current) || manner == Manner::IgnoresIfRange;
    let range = request
        .get("range")
        .filter(|_| is_allowed && manner != Manner::IgnoresRange);
    let start = range.map(|range| range["bytes=".len()..range.len() - 1].parse().unwrap());
    let size = body.len();
    let mut answer = match start {
        None => Answer::new(200, body),
        Some(start) if start >= size => {
            Answer::new(416, "").with("content-range", format!("bytes */{size}"))
        }
        Some(start) => {
            let end = if manner == Manner::ShortRanges {
                size.min(start + 4000)
            } else {
                size
            };
            let range = format!("bytes {start}-{}/{size}", end - 1);
            Answer::new(206, &body[start..end]).with("content-range", range)
        }
    };
    answer.fields.extend(validator);
    match manner {
        Manner::NoLength | Manner::ShortRanges => answer.without("content-length"),
        _ => answer,
    }
}
