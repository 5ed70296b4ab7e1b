//! Bodies: whole, held back, cut short and refused.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use sidekick::*;

use super::STACK;
use crate::wire::*;

const ALL: usize = usize::MAX;

/// A pair whose server keeps the request's body in `upload` and answers with `download`.
fn swapping(transport: Transport, upload: &Kept, download: &Bytes) -> Pair {
    let (upload, download) = (upload.clone(), download.clone());
    Pair::new(STACK, transport, move |_: &Head| {
        Reply::AfterBody(
            Box::new(upload.clone()),
            Response::new(200).body(download.clone()),
        )
    })
}

fn answering(mut response: impl FnMut() -> Response + 'static) -> Pair {
    Pair::new(STACK, Transport::default(), move |_: &Head| {
        Reply::Now(response())
    })
}

#[test]
fn every_controller_carries_bodies_both_ways_through_loss() {
    for controller in Controller::all() {
        let (body, up, down) = (pattern(1_000_003), Kept::up_to(ALL), Kept::up_to(ALL));
        let mut pair = swapping(Transport::new(controller, Assist::Auto), &up, &body);
        pair.lose_every = 37;
        pair.fetch
            .send(request("POST").body(body.clone()), down.clone());
        pair.finish().unwrap();
        assert!(up.is_whole(&body) && down.is_whole(&body), "{controller}");

        let stats = pair.fetch.stats();
        assert_eq!(
            (stats.body_bytes_sent, stats.body_bytes_received),
            (1_000_003, 1_000_003)
        );
        assert!(
            stats.packets_lost > 0 && stats.packets_retransmitted > 0,
            "{stats:?}"
        );
    }
}

#[test]
fn sizes_around_a_packet_and_a_chunk_arrive_whole() {
    for len in [0, 1, 1300, 1350, 65_535, 65_536, 65_537] {
        let (body, up, down) = (pattern(len), Kept::up_to(ALL), Kept::up_to(ALL));
        let mut pair = swapping(Transport::default(), &up, &body);
        pair.fetch
            .send(request("PUT").body(body.clone()), down.clone());
        pair.finish().unwrap();
        assert!(up.is_whole(&body) && down.is_whole(&body), "{len}");
    }
}

#[test]
fn sinks_that_are_not_ready_lose_nothing() {
    let (body, up, down) = (pattern(300_000), Kept::up_to(1000), Kept::up_to(1000));
    let mut pair = swapping(Transport::default(), &up, &body);
    pair.fetch
        .send(request("PUT").body(body.clone()), down.clone());
    pair.run_until(|pair| pair.fetch.stats().body_bytes_acked == 300_000);
    assert_eq!(up.bytes.borrow().len(), 1000);

    up.limit.set(ALL);
    pair.run_until(|pair| {
        pair.server
            .connections()
            .any(|stats| stats.body_bytes_acked == 300_000)
    });
    assert_eq!(down.bytes.borrow().len(), 1000);

    // The response has arrived whole, so it outlives the connection.
    pair.server.close();
    while pair.exchange() {}
    down.limit.set(ALL);
    pair.finish().unwrap();
    assert!(up.is_whole(&body) && down.is_whole(&body));
}

#[test]
fn a_source_of_unknown_size_may_keep_the_request_waiting() {
    let up = Kept::up_to(ALL);
    let next = Rc::new(Cell::new(Chunk::Data("early".into())));
    let script = next.clone();
    let mut pair = swapping(Transport::default(), &up, &Bytes::new());
    pair.fetch.send(
        request("PUT").body(Scripted(None, move || script.replace(Chunk::Pending))),
        Discard,
    );
    pair.run_until(|_| up.bytes.borrow().len() == 5);
    assert!(!up.finished.get());

    next.set(Chunk::End);
    pair.finish().unwrap();
    assert!(up.is_whole(b"early"));
}

#[test]
fn an_endless_source_is_read_only_a_few_windows_ahead() {
    let chunk = pattern(50_000);
    let mut pair = Pair::new(STACK, Transport::default(), |_: &Head| {
        Reply::AfterBody(Box::new(Discard), Response::new(200))
    });
    pair.lose_every = 101;
    pair.fetch.send(
        request("PUT").body(Scripted(None, move || Chunk::Data(chunk.clone()))),
        Discard,
    );
    pair.run_until(|pair| pair.fetch.stats().body_bytes_acked > 40_000_000);
    let stats = pair.fetch.stats();
    assert!(
        stats.body_bytes_sent - stats.body_bytes_acked < 400_000 + 6 * stats.window_bytes,
        "{stats:?}"
    );
}

#[test]
fn a_body_that_misses_its_announced_length_is_never_finished() {
    let outcome = |length: &'static str| {
        let body = || {
            let mut chunks = [Chunk::Data("12345".into())].into_iter();
            Scripted(None, move || chunks.next().unwrap_or(Chunk::End))
        };
        let mut pair = answering(move || {
            Response::new(200)
                .header("content-length", length)
                .body(body())
        });
        let down = Kept::up_to(ALL);
        pair.fetch.send(request("GET"), down.clone());
        let error = pair.finish().unwrap_err().to_string();
        assert!(!down.finished.get());
        error
    };
    assert_eq!(outcome("9"), "the body ended after 5 of 9 bytes");
    assert!(outcome("4").contains("longer"));
    assert!(outcome("five").contains("bad content-length"));
}

#[test]
fn a_short_upload_is_answered_with_400() {
    let up = Kept::up_to(ALL);
    let mut pair = swapping(Transport::default(), &up, &Bytes::new());
    let short = request("PUT")
        .header("content-length", "9")
        .body(Scripted(None, || Chunk::End));
    pair.fetch.send(short.fail_on_status(true), Discard);
    assert!(matches!(pair.finish(), Err(Error::Status(400))));
    assert!(!up.finished.get());
}

#[test]
fn a_source_that_ends_early_resets_the_stream() {
    let mut pair = answering(|| Response::new(200).body(Scripted(Some(9), || Chunk::End)));
    pair.fetch.send(request("GET"), Discard);
    assert!(matches!(
        pair.finish(),
        Err(Error::Interrupted(_) | Error::Truncated { .. })
    ));
}

#[test]
fn an_early_answer_stops_the_upload() {
    for status in [200, 405] {
        let mut pair = answering(move || Response::text(status, "enough"));
        let down = Kept::up_to(ALL);
        pair.fetch
            .send(request("PUT").body(pattern(5_000_000)), down.clone());
        pair.finish().unwrap();
        assert!(down.is_whole(b"enough\n"));
        assert!(pair.fetch.stats().body_bytes_sent < 1_000_000);
    }
}

#[test]
fn head_gets_the_length_and_no_body() {
    let mut pair = answering(|| Response::new(200).body(pattern(777)));
    let down = Kept::up_to(ALL);
    pair.fetch.send(request("HEAD"), down.clone());
    pair.finish().unwrap();
    assert_eq!(pair.fetch.response().unwrap().content_length(), Some(777));
    assert!(down.is_whole(b""));
}

#[test]
fn an_early_answer_ends_an_upload_whose_source_is_silent() {
    let mut pair = answering(|| Response::text(200, "enough"));
    let mut chunks = [Chunk::Data("start".into())].into_iter();
    let body = Scripted(None, move || chunks.next().unwrap_or(Chunk::Pending));
    pair.fetch.send(request("PUT").body(body), Discard);
    pair.finish().unwrap();
}

#[test]
fn the_server_learns_that_the_whole_body_arrived() {
    let mut pair = answering(|| Response::new(200).body(pattern(5000)));
    pair.fetch.send(request("GET"), Discard);
    pair.finish().unwrap();
    pair.exchange();
    assert_eq!(pair.server.poll_closed().unwrap().body_bytes_acked, 5000);
}

#[test]
fn a_paused_receiver_stops_the_sender_quietly_and_keeps_the_connection() {
    let chunk = pattern(50_000);
    let mut pair = answering(move || {
        let chunk = chunk.clone();
        Response::new(200).body(Scripted(None, move || Chunk::Data(chunk.clone())))
    });
    let down = Kept::up_to(0);
    pair.fetch.send(request("GET"), down.clone());
    let mut run_for = |seconds| {
        let until = now() + Duration::from_secs(seconds);
        pair.run_until(|_| now() >= until);
        pair.server.connections().next().unwrap()
    };
    let (before, after) = (run_for(20), run_for(100));
    assert!(
        (1_000_000..=1 << 20).contains(&after.body_bytes_sent),
        "{after:?}"
    );
    assert!(after.packets_sent - before.packets_sent < 50, "{after:?}");
}

#[test]
fn silence_ends_a_fetch() {
    let mut pair = answering(|| Response::new(200).body(pattern(1_000_000)));
    pair.lose_every = 1;
    assert!(matches!(pair.finish(), Err(Error::NoAnswer)));

    let mut pair = answering(|| Response::new(200).body(pattern(1_000_000)));
    pair.fetch.send(request("GET"), Discard);
    pair.run_until(|pair| pair.fetch.response().is_some());
    pair.lose_every = 1;
    assert!(matches!(pair.finish(), Err(Error::Silent)));
}

#[test]
fn the_server_closes_a_connection_that_only_pings() {
    let mut pair = answering(|| Response::new(200).body(Scripted(None, || Chunk::Pending)));
    let start = now();
    pair.fetch.send(request("GET"), Discard);
    assert!(matches!(pair.finish(), Err(Error::Interrupted(_))));
    assert_eq!((now() - start).as_secs(), 600);
}

#[test]
fn windows_let_twice_a_satellite_paths_worth_through_in_a_round_trip() {
    /// 200 Mbit/s for 600 ms.
    const PATH: u64 = 15_000_000;
    let endless = || {
        let chunk = pattern(50_000);
        Scripted(None, move || Chunk::Data(chunk.clone()))
    };
    // quiche sends both ways, because tquic paces even its own CUBIC.
    for (method, stack) in [("GET", Stack::Quiche), ("PUT", STACK)] {
        // Without a pacer, a whole window leaves in one exchange.
        let transport = Transport::new(Controller::StockCubic, Assist::Off);
        let mut pair = Pair::new(stack, transport, move |_: &Head| {
            Reply::AfterBody(Box::new(Discard), Response::new(200).body(endless()))
        });
        pair.round_trip = Duration::from_millis(600);
        let request = if method == "PUT" {
            request(method).body(endless())
        } else {
            request(method)
        };
        pair.fetch.send(request, Discard);
        let mut moved = || {
            pair.exchange();
            let stats = pair.fetch.stats();
            stats.body_bytes_acked + stats.body_bytes_received
        };
        let mut before = 0;
        let reached = (0..20).any(|_| {
            let after = moved();
            after - std::mem::replace(&mut before, after) >= 2 * PATH
        });
        assert!(reached, "{method}");
    }
}
