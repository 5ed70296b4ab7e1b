//! Reads the kernel's totals of all that an interface has carried.
//!
//! `/sys` may show another namespace, and a netlink request waits for a lock that any change to
//! any interface can hold for many milliseconds. This file of `/proc` has neither fault.

use std::fs::File;
use std::io::{BufRead, BufReader, Seek};
use std::time::{Duration, Instant};

use nix::net::if_::if_indextoname;

use super::interface::Index;
use crate::{Carried, InterfaceTotals};

/// `/proc/net` is hidden from a service with `ProcSubset=pid`.
const PATH: &str = "/proc/self/net/dev";
/// The kernel writes a line for every interface before ours, in a few microseconds. Pausing this
/// long for each keeps the cost small on a host with thousands.
const PAUSE_PER_LINE: Duration = Duration::from_micros(200);

pub struct TotalsReader {
    file: BufReader<File>,
    line: Vec<u8>,
    /// The interface's primary name. The file lists no alternative name, which the operator may have given.
    name: Vec<u8>,
    /// The bytes of a frame before its IP header.
    link_header: u64,
    paused_until: Option<Instant>,
}

impl TotalsReader {
    /// Warns and returns `None` where `/proc` is missing.
    pub fn open(link_header: u64) -> Option<Self> {
        let file = File::open(PATH).inspect_err(|error| {
            log::warn!("cannot open {PATH}: {error}; endpoints will not hear of other traffic");
        });
        Some(Self {
            file: BufReader::new(file.ok()?),
            line: Vec::new(),
            name: Vec::new(),
            link_header,
            paused_until: None,
        })
    }

    pub fn follow(&mut self, index: Index) {
        let name = if_indextoname(index.0.cast_unsigned());
        self.name = name.unwrap_or_default().into_bytes();
    }

    /// `None` during a pause, and while there is no such interface.
    pub fn read(&mut self, now: Instant) -> Option<InterfaceTotals> {
        if self.paused_until.is_some_and(|until| now < until) {
            return None;
        }
        self.file.rewind().ok()?;
        let mut until = now;
        loop {
            until += PAUSE_PER_LINE;
            self.paused_until = Some(until);
            self.line.clear();
            if self.file.read_until(b'\n', &mut self.line).ok()? == 0 {
                return None;
            }
            if let Some(totals) = parse(&self.line, &self.name, self.link_header) {
                return Some(totals);
            }
        }
    }
}

/// A line has the name, a colon, and eight counts for each direction, bytes and packets first.
fn parse(line: &[u8], name: &[u8], link_header: u64) -> Option<InterfaceTotals> {
    let counts = line
        .trim_ascii_start()
        .strip_prefix(name)?
        .strip_prefix(b":")?;
    let mut counts = str::from_utf8(counts).ok()?.split_ascii_whitespace();
    let mut direction = |skipped| {
        let bytes: u64 = counts.nth(skipped)?.parse().ok()?;
        let packets: u64 = counts.next()?.parse().ok()?;
        let bytes = bytes.saturating_sub(packets.saturating_mul(link_header));
        Some(Carried { packets, bytes })
    };
    Some(InterfaceTotals {
        from_endpoints: direction(0)?,
        to_endpoints: direction(6)?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_line_is_read_and_link_headers_are_left_out() {
        let line = b"  lan0:3028 2 0 0 0 0 0 9     114 1 0 0 0 0 0 0\n";
        let carried = |packets, bytes| Carried { packets, bytes };
        let totals = parse(line, b"lan0", 14).unwrap();
        assert_eq!(totals.from_endpoints, carried(2, 3000));
        assert_eq!(totals.to_endpoints, carried(1, 100));
        assert_eq!(parse(line, b"lan", 14), None);
        assert_eq!(parse(b"lan0: 1 2 3", b"lan0", 14), None);
    }
}
