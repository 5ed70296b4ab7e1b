//! A server's graceful shutdown (RFC 9114, section 5.2), on both stacks.

use sidekick::*;

use crate::raw::*;
use crate::wire::*;

const GOAWAY: u64 = 7;
const H3_REQUEST_REJECTED: u64 = 0x10b;
const SERVER_CONTROL_STREAM: u64 = 3;

/// Round trips in which each step of a shutdown is over.
const STEP: u32 = 35;

fn connected(stack: Stack, body_len: usize) -> (Server, Raw) {
    let answer = move |_: &Head| match body_len {
        0 => Reply::Now(Response::new(204)),
        _ => Reply::Now(Response::new(200).body(pattern(body_len))),
    };
    let mut server = server(stack, Transport::default(), answer);
    let mut client = Raw::connect(&mut server);
    client.exchange(&mut server, 3);
    client.read(SERVER_CONTROL_STREAM).unwrap();
    (server, client)
}

fn warning() -> Vec<u8> {
    frame(GOAWAY, &(u64::MAX - 3).to_be_bytes())
}

#[test]
fn a_request_in_flight_is_served_and_a_later_one_is_rejected() {
    for &stack in Stack::ALL {
        let (mut server, mut client) = connected(stack, 5);
        server.drain();
        client.write(0, &request_head("GET"), true);
        client.exchange(&mut server, 2);
        assert_eq!(client.read(SERVER_CONTROL_STREAM).unwrap().0, warning());
        assert!(client.read(0).unwrap().1 && server.is_busy());

        client.exchange(&mut server, STEP);
        let last = client.read(SERVER_CONTROL_STREAM).unwrap().0;
        assert_eq!(last, frame(GOAWAY, &[4]));
        client.write(4, &request_head("GET"), true);
        client.exchange(&mut server, STEP);
        let rejected = quiche::Error::StreamReset(H3_REQUEST_REJECTED);
        assert_eq!(client.read(4), Err(rejected));
        assert!(!server.is_busy(), "{stack}");
    }
}

#[test]
fn a_client_that_has_asked_nothing_is_told_so() {
    for &stack in Stack::ALL {
        let (mut server, mut client) = connected(stack, 0);
        server.drain();
        client.exchange(&mut server, 2 * STEP);
        let frames = client.read(SERVER_CONTROL_STREAM).unwrap().0;
        assert_eq!(frames, [warning(), frame(GOAWAY, &[0])].concat());
        assert!(!server.is_busy(), "{stack}");
    }
}

#[test]
fn goaway_gets_past_a_download_that_fills_the_window() {
    for &stack in Stack::ALL {
        let (mut server, mut client) = connected(stack, 8 << 20);
        client.write(0, &request_head("GET"), true);
        client.exchange(&mut server, 2);
        server.drain();
        client.exchange(&mut server, 2 * STEP);
        let frames = client.read(SERVER_CONTROL_STREAM).unwrap().0;
        assert_eq!(frames, [warning(), frame(GOAWAY, &[4])].concat());
    }
}

#[test]
fn a_response_without_a_body_is_awaited_until_it_is_acknowledged() {
    for &stack in Stack::ALL {
        let (mut server, mut client) = connected(stack, 0);
        client.write(0, &request_head("GET"), true);
        client.send_to(&mut server);
        server.drain();
        for _ in 0..3 * STEP {
            sleep(std::time::Duration::from_millis(1));
            server.handle_timeout(now());
            while server.poll_transmit(now(), &mut [0; 1500]).is_some() {}
        }
        assert!(server.is_busy(), "{stack}");
        client.exchange(&mut server, 1000);
        assert!(client.read(0).unwrap().1 && !server.is_busy(), "{stack}");
    }
}
