//! Where bodies come from and go to.
//!
//! Either side may be "not ready": it is asked again by every `poll_transmit`.

use std::io;
use std::task::Poll;

use bytes::Bytes;

use crate::connection::Head;

/// A body to send. It is read only as fast as the path takes it.
pub trait Source {
    /// The length, if known before the first read. Ending short of it is an error.
    fn size(&self) -> Option<u64>;

    /// The next piece, which is sent without being copied. Aim for `wanted` bytes.
    fn read(&mut self, wanted: usize) -> io::Result<Chunk>;
}

/// What a [`Source`] has to offer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Chunk {
    /// The next bytes.
    Data(Bytes),
    /// Nothing yet.
    Pending,
    /// The body is over.
    End,
}

/// Takes a body as it arrives. Dropped without [`finish`](Self::finish), the body was cut short.
pub trait Sink {
    /// A [`Fetch`](crate::Fetch) has the response's head. Called once, before any write.
    fn begin(&mut self, _response: &Head) -> io::Result<()> {
        Ok(())
    }

    /// How much the next write may hold. Zero means "not ready", and in time stops the peer.
    fn room(&mut self) -> usize {
        usize::MAX
    }

    /// Takes all of `data`.
    fn write(&mut self, data: &[u8]) -> io::Result<()>;

    /// The whole body has been written. Called until it is ready.
    fn finish(&mut self) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// A server asks this once `finish` has succeeded. A head given here takes the place of the
    /// one in [`Reply::AfterBody`](crate::Reply::AfterBody).
    fn response_head(&mut self) -> Option<Head> {
        None
    }
}

/// A [`Sink`] that keeps nothing.
#[derive(Clone, Copy, Debug)]
pub struct Discard;

impl Sink for Discard {
    fn write(&mut self, _data: &[u8]) -> io::Result<()> {
        Ok(())
    }
}

impl Source for Bytes {
    fn size(&self) -> Option<u64> {
        Some(self.len() as u64)
    }

    fn read(&mut self, wanted: usize) -> io::Result<Chunk> {
        Ok(match wanted.min(self.len()) {
            0 => Chunk::End,
            len => Chunk::Data(self.split_to(len)),
        })
    }
}

impl<S: Source + ?Sized> Source for Box<S> {
    fn size(&self) -> Option<u64> {
        (**self).size()
    }

    fn read(&mut self, wanted: usize) -> io::Result<Chunk> {
        (**self).read(wanted)
    }
}

impl<S: Sink + ?Sized> Sink for Box<S> {
    fn begin(&mut self, response: &Head) -> io::Result<()> {
        (**self).begin(response)
    }

    fn room(&mut self) -> usize {
        (**self).room()
    }

    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        (**self).write(data)
    }

    fn finish(&mut self) -> Poll<io::Result<()>> {
        (**self).finish()
    }

    fn response_head(&mut self) -> Option<Head> {
        (**self).response_head()
    }
}
