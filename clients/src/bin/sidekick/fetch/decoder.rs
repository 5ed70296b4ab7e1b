//! Undoes the content coding of `--compressed`.

use std::io::{self, Write};

use flate2::write::MultiGzDecoder;
use flate2::{Decompress, FlushDecompress, Status};
use sidekick::Head;

use crate::failure::{Exit, Failure};

pub const ACCEPTED_CODINGS: &str = "deflate, gzip";

/// The input to decode at once. It can grow a thousandfold.
pub const MAX_INPUT: usize = 4 << 10;

const OUTPUT_STEP: usize = 32 << 10;

pub struct Decoder {
    coding: Coding,
    has_input: bool,
}

enum Coding {
    Gzip(Box<MultiGzDecoder<Vec<u8>>>),
    /// The first byte shows whether it has zlib's wrapper, which some servers leave out.
    Deflate {
        state: Option<Decompress>,
        has_ended: bool,
    },
}

impl Decoder {
    /// `None` for a body that is not encoded.
    pub fn of(head: &Head) -> Result<Option<Self>, Failure> {
        let fields = head
            .fields()
            .filter(|(name, _)| name == b"content-encoding");
        let codings = fields.map(|(_, value)| String::from_utf8_lossy(value).to_ascii_lowercase());
        let coding = match codings.collect::<Vec<_>>().join(", ").trim() {
            "" | "identity" | "none" => return Ok(None),
            "gzip" | "x-gzip" => Coding::Gzip(Box::new(MultiGzDecoder::new(Vec::new()))),
            "deflate" => Coding::Deflate {
                state: None,
                has_ended: false,
            },
            other => return Err(bad_coding(format!("{other:?} was not asked for"))),
        };
        let has_input = false;
        Ok(Some(Self { coding, has_input }))
    }

    pub fn decode(&mut self, input: &[u8]) -> Result<Vec<u8>, Failure> {
        self.has_input |= !input.is_empty();
        let output = match &mut self.coding {
            Coding::Gzip(gzip) => (gzip.write_all(input).and_then(|()| gzip.flush()))
                .map(|()| std::mem::take(gzip.get_mut())),
            Coding::Deflate { state, has_ended } => {
                let has_wrapper = input.first().is_some_and(|first| first & 0x8f == 0x08);
                let state = state.get_or_insert_with(|| Decompress::new(has_wrapper));
                inflate(state, input, has_ended)
            }
        };
        output.map_err(bad_coding)
    }

    /// Fails unless the coded data came to its proper end.
    pub fn finish(self) -> Result<(), Failure> {
        match self.coding {
            _ if !self.has_input => Ok(()),
            Coding::Gzip(mut gzip) => gzip.try_finish().map_err(bad_coding),
            Coding::Deflate {
                has_ended: true, ..
            } => Ok(()),
            Coding::Deflate { .. } => Err(bad_coding("it ends early")),
        }
    }
}

fn inflate(state: &mut Decompress, mut input: &[u8], has_ended: &mut bool) -> io::Result<Vec<u8>> {
    let mut output = Vec::new();
    while !*has_ended {
        output.reserve(OUTPUT_STEP);
        let before = (state.total_in(), state.total_out());
        let status = state.decompress_vec(input, &mut output, FlushDecompress::None)?;
        *has_ended = status == Status::StreamEnd;
        input = &input[(state.total_in() - before.0) as usize..];
        if before == (state.total_in(), state.total_out()) {
            break;
        }
    }
    match input {
        [] => Ok(output),
        _ => Err(io::Error::other("data follows its end")),
    }
}

fn bad_coding(cause: impl std::fmt::Display) -> Failure {
    let cause = format!("cannot decode the body's content-encoding: {cause}");
    Exit::Encoding.with(cause, "leave out --compressed")
}
