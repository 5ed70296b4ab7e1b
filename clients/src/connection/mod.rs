//! QUIC connections on either stack: configuration, the handshake, flow control and measurements.

mod acceptor;
mod error;
mod event_log;
mod flow_control;
pub(crate) mod handshake;
mod head;
mod id;
mod keep_alive;
mod listener;
mod memory;
mod on_quiche;
mod on_tquic;
mod quic;
mod stack;
mod state;
mod stats;
mod tls;
mod transport;

pub(crate) use acceptor::{Acceptor, NewConnection};
pub use error::{ClientError, Error, SetupError};
pub use event_log::Qlog;
pub(crate) use flow_control::MAX_WINDOW;
pub use handshake::Resumption;
pub use head::Head;
pub(crate) use keep_alive::KeepAlive;
pub use listener::ServerStats;
pub(crate) use listener::{Application, Key, Listener, ListenerSession};
pub(crate) use memory::{ByteCounter, MemoryAccount, Reservation};
pub(crate) use on_quiche::{Quiche, RawQuiche};
pub(crate) use quic::{Code, Event, Quic};
pub use stack::Stack;
pub(crate) use state::Connection;
pub use stats::{AckStats, EcnStats, SlowStartEnd, Stats};
pub use tls::{Identity, Trust};
pub use transport::{Controller, Transport};
pub(crate) use transport::{IDLE_TIMEOUT, MAX_STREAMS, parse_name};
