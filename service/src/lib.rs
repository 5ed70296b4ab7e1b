//! What the long-running programs share: dropping privilege, and an HTTP port for the operator.
//!
//! ```
//! use std::io::Write;
//! use std::net::{TcpListener, TcpStream};
//! use sidekick_service::{Response, answer};
//!
//! let listener = TcpListener::bind("127.0.0.1:0")?;
//! let mut client = TcpStream::connect(listener.local_addr()?)?;
//! client.write_all(b"GET /metrics HTTP/1.1\r\n\r\n")?;
//! answer(listener.accept()?.0, |path| Response::ok("text/plain", path.into()))?;
//! assert!(std::io::read_to_string(client)?.ends_with("/metrics"));
//! # Ok::<(), std::io::Error>(())
//! ```

mod http;
mod privilege;

pub use caps::Capability;
pub use http::{OPENMETRICS, Response, TEXT, answer};
pub use privilege::drop_privilege;
