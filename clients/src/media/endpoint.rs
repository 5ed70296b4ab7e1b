//! Both ends of a stream as endpoints.

use std::time::Instant;

use sidekick_media::{Receiver, Sender};

use crate::driver::{Codepoint, Endpoint, Route, Transmit, unspecified};

/// Each method calls the inherent one of the same name.
macro_rules! impl_endpoint {
    ($end:ty) => {
        /// Buffers must hold [`MAX_UDP_PAYLOAD`](crate::driver::MAX_UDP_PAYLOAD) bytes.
        /// The local address of each route is left unspecified.
        impl Endpoint for $end {
            fn handle_datagram(&mut self, now: Instant, route: Route, payload: &mut [u8]) {
                self.handle_datagram(now, route.peer, payload);
            }

            fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
                let mut datagram = Vec::with_capacity(buffer.len());
                let peer = self.poll_transmit(now, &mut datagram)?;
                let (local, len, ecn) = (unspecified(peer), datagram.len(), Codepoint::NotEct);
                buffer[..len].copy_from_slice(&datagram);
                let route = Route { local, peer };
                Some(Transmit { route, len, ecn })
            }

            fn poll_timeout(&self) -> Option<Instant> {
                self.poll_timeout()
            }

            fn handle_timeout(&mut self, now: Instant) {
                self.handle_timeout(now);
            }
        }
    };
}

impl_endpoint!(Sender);
impl_endpoint!(Receiver);
