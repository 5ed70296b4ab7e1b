//! Every UDP datagram is seen once, in whatever shape it crosses, and nothing else is.

use std::io::Write;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::process::Command;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use sidekick_protocol::proxy::DISCOVER_SIZE;
use sidekick_protocol::{MAGIC, message_kind};
use tun_rs::Layer;

use crate::client::{Client, Sockets};
use crate::network::{
    FAMILIES, Family, Network, Side, datagrams, gso_is_visible, isolated, receive, send_burst, skip,
};
use crate::process::{BINARY, Proxy};
use crate::tap::{MACS, NO_OFFLOAD, Tap, ip_packet};

fn carry(from: &UdpSocket, to: &UdpSocket, length: usize) {
    from.send_to(&vec![0x40; length], to.local_addr().unwrap())
        .unwrap();
    assert_eq!(receive(to).len(), length);
}

/// The kernel filter cannot tell apart two flows for which this is the same.
fn filter_key(one: &UdpSocket, other: &UdpSocket) -> u16 {
    one.local_addr().unwrap().port() ^ other.local_addr().unwrap().port()
}

fn ethernet_frame(payload: &[u8]) -> Vec<u8> {
    let [from, to] = [Side::Lan, Side::Wan].map(|side| (side.host(Family::V4), 443).into());
    [&MACS[..], &[0x08, 0x00], &ip_packet(from, to, payload)].concat()
}

#[test]
fn datagrams_of_every_size_are_seen_in_both_directions() {
    isolated(|| {
        let network = Network::new();
        let proxy = Proxy::start("--all-udp -i lan -i wan");
        // Empty, around the limit of the smallest slots, jumbo, and in three fragments.
        let lengths: Vec<_> = [0, 1]
            .into_iter()
            .chain(1850..1890)
            .chain([8900, 20_000])
            .collect();
        for family in FAMILIES {
            let (endpoint, peer) = network.sockets(family);
            for &length in &lengths {
                carry(&endpoint, &peer, length);
                carry(&peer, &endpoint, length);
                carry(&peer, &endpoint, length);
            }
        }
        let (outcome, each_way) = (proxy.stop(), 2 * lengths.len() as u64);
        outcome.assert_counts(&[
            ("capture/from_endpoint", each_way),
            ("capture/to_endpoint", 2 * each_way),
            ("capture/fragments", 12),
            ("capture/missed", 0),
            ("injection/sent", 0),
        ]);
        assert_eq!(
            outcome.stats["interfaces"][1]["capture"]["to_endpoint"],
            each_way
        );
    });
}

#[test]
fn gso_frames_are_split() {
    if !gso_is_visible() {
        return skip("it needs Linux 6.2");
    }
    isolated(|| {
        let network = Network::new();
        let proxy = Proxy::start("--all-udp -i lan");
        for family in FAMILIES {
            let (endpoint, peer) = network.sockets(family);
            for (from, to) in [(&endpoint, &peer), (&peer, &endpoint)] {
                // One burst for each ring.
                for (count, length) in [(3, 100), (7, 1200), (50, 1300)] {
                    let burst = datagrams(1, count, length);
                    send_burst(from, &burst, to.local_addr().unwrap());
                    burst.iter().for_each(|sent| assert_eq!(&receive(to), sent));
                }
            }
        }
        proxy.stop().assert_counts(&[
            ("capture/from_endpoint", 120),
            ("capture/to_endpoint", 120),
            ("capture/split_frames", 12),
            ("capture/missed", 0),
        ]);
    });
}

#[test]
fn capture_works_without_the_offload_headers_of_newer_kernels() {
    isolated(|| {
        let network = Network::new();
        let mut on_old_kernel = Command::new("setarch");
        on_old_kernel.args(["--uname-2.6", BINARY]);
        let proxy = Proxy::start_with(on_old_kernel, "--all-udp -i lan");
        let (endpoint, peer) = network.sockets(Family::V4);
        carry(&endpoint, &peer, 1200);
        carry(&peer, &endpoint, 8000);
        proxy
            .stop()
            .assert_counts(&[("capture/from_endpoint", 1), ("capture/to_endpoint", 1)]);
    });
}

#[test]
fn the_kernel_filter_keeps_tcp_out() {
    isolated(|| {
        let network = Network::new();
        let proxy = Proxy::start("--all-udp -i lan");
        for family in FAMILIES {
            let listener = TcpListener::bind((Side::Lan.gateway(family), 0)).unwrap();
            let connect = || TcpStream::connect(listener.local_addr()?)?.write_all(b"hello");
            (0..50).for_each(|_| network.endpoint.enter(connect).unwrap());
        }
        // IPv6 multicast listener reports have an extension header, so they do get through.
        let outcome = proxy.stop();
        outcome.assert_counts(&[("capture/frames", outcome.count("malformed/not_udp"))]);
        assert!(outcome.count("capture/frames") < 50);
    });
}

#[test]
fn an_overflow_is_one_gap_and_every_frame_is_accounted_for() {
    isolated(|| {
        let network = Network::new();
        let (endpoint, peer) = network.sockets(Family::V4);
        let proxy = Proxy::start("--all-udp -i lan");
        proxy.freeze();
        (0..5000).for_each(|_| carry(&endpoint, &peer, 100));
        proxy.signal(Signal::SIGCONT);
        let outcome = proxy.stop();
        outcome.assert_counts(&[("capture/gaps", 1), ("capture/from_endpoint", 0)]);
        assert!(outcome.count("capture/missed") >= 5000);
    });
}

#[test]
fn a_backlog_that_fits_is_read_whole() {
    isolated(|| {
        let network = Network::new();
        let (endpoint, peer) = network.sockets(Family::V4);
        let proxy = Proxy::start("--all-udp -i lan");
        proxy.freeze();
        (0..4000).for_each(|_| carry(&endpoint, &peer, 100));
        proxy.signal(Signal::SIGCONT);
        proxy
            .stop()
            .assert_counts(&[("capture/gaps", 0), ("capture/from_endpoint", 4000)]);
    });
}

#[test]
fn junk_is_counted_by_cause() {
    isolated(|| {
        let Some(tap) = Tap::open(Layer::L2) else {
            return;
        };
        let proxy = Proxy::start("--all-udp -i lan");
        let good = ethernet_frame(b"payload");
        let changed = |at: usize, byte| {
            let mut frame = good.clone();
            frame[at] = byte;
            frame
        };
        let tags = [0x81, 0x00, 0, 7].repeat(3);
        for frame in [
            [&MACS[..], &tags, &good[12..]].concat(),
            good[..good.len() - 1].to_vec(),
            changed(14, 0x41), // An IP header of one word.
            changed(20, 0x20), // More fragments, after one of an odd length.
            changed(38, 0xff), // A UDP length beyond the packet.
            [good.clone(), vec![0; 11]].concat(),
        ] {
            tap.write(NO_OFFLOAD, &frame);
        }
        let outcome = proxy.stop();
        outcome.assert_counts(&[
            ("malformed/link", 1),
            ("malformed/ip", 2),
            ("malformed/fragment", 1),
            ("malformed/udp", 1),
            ("capture/from_endpoint", 1),
        ]);
        assert!(
            outcome.summary.contains("malformed=5"),
            "{}",
            outcome.summary
        );
    });
}

#[test]
fn capture_resumes_after_a_frame_that_the_kernel_cannot_describe() {
    isolated(|| {
        let Some(tap) = Tap::open(Layer::L2) else {
            return;
        };
        let proxy = Proxy::start("--all-udp -i lan");
        // UDP fragmentation offload: needs a checksum, type 3, pieces of 200 bytes.
        let fields = [42_u16, 200, 34, 6].map(u16::to_ne_bytes).concat();
        let ufo = [&[1, 3], &fields[..]].concat().try_into().unwrap();
        tap.write(ufo, &ethernet_frame(&[0x40; 1000]));
        for _ in 0..200 {
            thread::sleep(Duration::from_millis(10));
            tap.write(NO_OFFLOAD, &ethernet_frame(b"payload"));
        }
        let outcome = proxy.stop();
        assert!(
            outcome.count("capture/from_endpoint") > 0,
            "{}",
            outcome.stats
        );
    });
}

#[test]
fn the_kernel_filter_keeps_unassisted_udp_out() {
    isolated(|| {
        let network = Network::new();
        let proxy = Proxy::start("-i lan");
        let (endpoint, peer) = network.sockets(Family::V4);
        let key = filter_key(&endpoint, &peer);
        let mut client = Client::connect(Sockets::between(endpoint, peer));
        for family in FAMILIES {
            let (endpoint, peer) = std::iter::repeat_with(|| network.sockets(family))
                .find(|(one, other)| filter_key(one, other) != key)
                .unwrap();
            for length in [0, 5, 1200, 8000] {
                carry(&endpoint, &peer, length);
                carry(&peer, &endpoint, length);
            }
        }
        client.download();
        proxy
            .stop()
            .assert_counts(&[("capture/to_endpoint", client.sent_by_peer())]);
    });
}

#[test]
fn a_discover_at_the_end_of_a_gso_frame_passes_the_filter() {
    isolated(|| {
        let network = Network::new();
        let _proxy = Proxy::start("-i lan");
        let (endpoint, peer) = network.sockets(Family::V6);
        let mut discover = [&MAGIC[..], &[1, 1]].concat();
        discover.resize(DISCOVER_SIZE, 0);
        send_burst(
            &endpoint,
            &[vec![0x40; 1200], discover],
            peer.local_addr().unwrap(),
        );
        assert_eq!(message_kind(&receive(&endpoint)), Some("offer"));
    });
}
