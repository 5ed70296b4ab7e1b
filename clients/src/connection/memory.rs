//! Memory accounting, and send buffers that quiche holds without copying.
//!
//! quiche takes more data after every ACK however much is still unsent, so its buffer would grow to
//! the peer's flow-control limit. It drops a buffer once that is acknowledged, which releases its
//! reservation.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;

/// A number of bytes that several owners add to.
pub(crate) type ByteCounter = Rc<Cell<u64>>;

#[derive(Clone, Debug, Default)]
pub(crate) struct SendBufFactory;

/// Part of a stream.
#[derive(Clone, Debug)]
pub(crate) struct SendBuf {
    bytes: Bytes,
    reservation: Option<Rc<Reservation>>,
}

/// The bytes reserved by one connection, and by all connections of its endpoint.
#[derive(Clone, Debug, Default)]
pub(crate) struct MemoryAccount {
    pub connection: ByteCounter,
    pub endpoint: ByteCounter,
}

/// Bytes that are charged to an account until this is dropped.
#[derive(Debug)]
pub(crate) struct Reservation {
    len: Cell<u64>,
    account: MemoryAccount,
}

impl MemoryAccount {
    /// A new connection's account.
    pub fn new(endpoint: &ByteCounter) -> Self {
        Self {
            connection: ByteCounter::default(),
            endpoint: endpoint.clone(),
        }
    }

    /// Wraps `bytes`. Set the reservation to as many of them as quiche accepts.
    pub fn wrap(&self, bytes: Bytes) -> (SendBuf, Rc<Reservation>) {
        let shared = Rc::new(Reservation::new(self.clone()));
        let reservation = Some(shared.clone());
        (SendBuf { bytes, reservation }, shared)
    }
}

impl Reservation {
    pub fn new(account: MemoryAccount) -> Self {
        Self {
            len: Cell::new(0),
            account,
        }
    }

    pub fn account(&self) -> &MemoryAccount {
        &self.account
    }

    pub fn len(&self) -> u64 {
        self.len.get()
    }

    pub fn set(&self, len: u64) {
        let before = self.len.replace(len);
        for tally in [&self.account.connection, &self.account.endpoint] {
            tally.set(tally.get() - before + len);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.set(0);
    }
}

impl quiche::BufFactory for SendBufFactory {
    type Buf = SendBuf;
    type DgramBuf = Vec<u8>;

    fn buf_from_slice(bytes: &[u8]) -> SendBuf {
        SendBuf {
            bytes: Bytes::copy_from_slice(bytes),
            reservation: None,
        }
    }

    fn dgram_buf_from_slice(bytes: &[u8]) -> Vec<u8> {
        bytes.to_vec()
    }
}

impl quiche::BufSplit for SendBuf {
    fn split_at(&mut self, at: usize) -> Self {
        Self {
            bytes: self.bytes.split_off(at),
            reservation: self.reservation.clone(),
        }
    }
}

impl AsRef<[u8]> for SendBuf {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
