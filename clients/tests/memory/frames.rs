//! Messages that end inside a frame or in a reset are never taken for whole (RFC 9114, section 7.1).

use sidekick::*;

use crate::raw::*;
use crate::wire::*;

const H3_FRAME_ERROR: u64 = 0x106;
const H3_REQUEST_CANCELLED: u64 = 0x10c;
const H3_REQUEST_INCOMPLETE: u64 = 0x10d;

/// A reserved frame type that takes two bytes.
const RESERVED: u64 = 0x21 + 0x1f * 4;

/// Our end of a connection, with the sink that takes the body from the raw end.
struct Receiver {
    endpoint: Box<dyn Endpoint>,
    raw: Raw,
    body: Kept,
}

/// A server on this stack, or with `None` the client.
fn receiver(stack: Option<Stack>) -> Receiver {
    let body = Kept::up_to(usize::MAX);
    let sink = body.clone();
    let (endpoint, raw): (Box<dyn Endpoint>, _) = if let Some(stack) = stack {
        let store = move |_: &Head| Reply::AfterBody(Box::new(sink.clone()), Response::new(204));
        let mut server = server(stack, Transport::default(), store);
        let raw = Raw::connect(&mut server);
        (Box::new(server), raw)
    } else {
        let (mut raw, mut fetch) = Raw::accept();
        fetch.send(request("GET"), sink);
        raw.exchange(&mut fetch, 3);
        (Box::new(fetch), raw)
    };
    Receiver {
        endpoint,
        raw,
        body,
    }
}

impl Receiver {
    fn write(&mut self, bytes: &[u8], fin: bool) {
        self.raw.write(0, bytes, fin);
        self.settle();
    }

    fn reset(&mut self) {
        let write = quiche::Shutdown::Write;
        let reset = self
            .raw
            .quic
            .stream_shutdown(0, write, H3_REQUEST_CANCELLED);
        reset.unwrap();
        self.settle();
    }

    fn settle(&mut self) {
        self.raw.exchange(&mut *self.endpoint, 3);
    }
}

const RECEIVERS: [Option<Stack>; 3] = [Some(Stack::Quiche), Some(Stack::Tquic), None];

/// A message with every kind of frame and no `content-length`, and the body's length at the end of
/// each frame.
fn message(stack: Option<Stack>) -> (Vec<u8>, Vec<(usize, usize)>) {
    let head = stack.map_or(headers(&[(":status", "200")]), |_| request_head("PUT"));
    let frames = [
        (head, 0),
        (frame(DATA, &[b'x'; 64]), 64),
        (frame(RESERVED, b"abc"), 64),
        (frame(DATA, b""), 64),
        (frame(RESERVED, b""), 64),
        (frame(DATA, b"xx"), 66),
        (headers(&[("a", "b")]), 66),
    ];
    let (mut bytes, mut ends) = (Vec::new(), Vec::new());
    for (frame, body_len) in frames {
        bytes.extend(frame);
        ends.push((bytes.len(), body_len));
    }
    (bytes, ends)
}

#[test]
fn a_stream_that_ends_inside_any_frame_is_a_frame_error() {
    for (stack, late_fin) in RECEIVERS
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        let (bytes, ends) = message(stack);
        for len in 1..=bytes.len() {
            let mut receiver = receiver(stack);
            receiver.write(&bytes[..len], !late_fin);
            if late_fin {
                receiver.write(&[], true);
            }
            let case = format!("{stack:?}, {len} bytes, late FIN {late_fin}");
            let code = receiver.raw.close_code();
            match ends.iter().find(|(end, _)| *end == len) {
                Some(&(_, body_len)) => {
                    assert!(receiver.body.is_whole(&vec![b'x'; body_len]), "{case}");
                    assert_ne!(code, Some(H3_FRAME_ERROR), "{case}");
                }
                None => {
                    assert!(!receiver.body.finished.get(), "{case}");
                    assert_eq!(code, Some(H3_FRAME_ERROR), "{case}");
                }
            }
        }
    }
}

#[test]
fn a_reset_anywhere_is_neither_an_end_nor_a_frame_error() {
    for stack in RECEIVERS {
        let (bytes, _) = message(stack);
        for len in 1..=bytes.len() {
            let mut receiver = receiver(stack);
            receiver.write(&bytes[..len], false);
            receiver.reset();
            assert!(!receiver.body.finished.get(), "{stack:?}, {len} bytes");
            assert_ne!(receiver.raw.close_code(), Some(H3_FRAME_ERROR));
        }
    }
}

#[test]
fn a_reset_after_a_fin_that_overtook_lost_data_is_no_end() {
    for stack in RECEIVERS {
        let (bytes, ends) = message(stack);
        for arrived in [ends[0].0, ends[0].0 + 10, ends[1].0] {
            let mut receiver = receiver(stack);
            receiver.write(&bytes[..arrived], false);
            receiver.raw.write(0, &bytes[arrived..arrived + 5], false);
            receiver.raw.lose_packets();
            receiver.raw.write(0, &bytes[arrived + 5..], true);
            receiver.raw.send_to(&mut *receiver.endpoint);
            receiver.reset();
            assert!(!receiver.body.finished.get(), "{stack:?}, {arrived} bytes");
            assert_ne!(receiver.raw.close_code(), Some(H3_FRAME_ERROR));
        }
    }
}

#[test]
fn a_stream_that_ends_before_its_head_is_an_incomplete_request() {
    for &stack in Stack::ALL {
        let mut receiver = receiver(Some(stack));
        receiver.write(&frame(RESERVED, b"abc"), true);
        let incomplete = quiche::Error::StreamReset(H3_REQUEST_INCOMPLETE);
        assert_eq!(receiver.raw.read(0), Err(incomplete), "{stack}");
    }
}
