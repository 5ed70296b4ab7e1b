//! Which flows the kernel filter has to pass.
//!
//! Every session begins with an Offer, and lives only while its requests are answered. So passing
//! the flows that the proxy has recently sent to covers every session, open or opening.

use std::time::{Duration, Instant};

use super::filter::{MAX_FLOWS, Selection, Unicast};

/// Longer than a session outlives its last request.
const FLOW_TIMEOUT: Duration = Duration::from_secs(35);

pub struct FlowSelector {
    all_udp: bool,
    keys: Vec<u16>,
    /// For each key.
    expiries: Vec<Instant>,
    /// While a flow does not fit in the list, the filter passes all UDP.
    overflow_until: Option<Instant>,
    multicast: bool,
    changed: bool,
}

impl FlowSelector {
    pub fn new(all_udp: bool) -> Self {
        Self {
            all_udp,
            keys: Vec::with_capacity(MAX_FLOWS),
            expiries: Vec::with_capacity(MAX_FLOWS),
            overflow_until: None,
            multicast: false,
            changed: true,
        }
    }

    pub fn on_sent(&mut self, now: Instant, key: u16) {
        let expiry = now + FLOW_TIMEOUT;
        if let Some(index) = self.keys.iter().position(|&known| known == key) {
            self.expiries[index] = expiry;
        } else if self.keys.len() < MAX_FLOWS {
            self.keys.push(key);
            self.expiries.push(expiry);
            self.changed |= self.lists_flows();
        } else {
            self.changed |= self.lists_flows();
            self.overflow_until = Some(expiry);
        }
    }

    pub fn want_multicast(&mut self, multicast: bool) {
        self.changed |= self.multicast != multicast;
        self.multicast = multicast;
    }

    pub fn expire(&mut self, now: Instant) {
        let mut shrank = self.overflow_until.take_if(|until| *until <= now).is_some();
        while let Some(index) = self.expiries.iter().position(|&expiry| expiry <= now) {
            self.keys.swap_remove(index);
            self.expiries.swap_remove(index);
            shrank = true;
        }
        self.changed |= shrank && self.lists_flows();
    }

    /// The new selection, if it has changed since the last call.
    pub fn take_change(&mut self) -> Option<Selection<'_>> {
        std::mem::take(&mut self.changed).then(|| Selection {
            unicast: if self.lists_flows() {
                Unicast::Flows(&self.keys)
            } else {
                Unicast::All
            },
            multicast: self.multicast || self.all_udp,
        })
    }

    fn lists_flows(&self) -> bool {
        !self.all_udp && self.overflow_until.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(selector: &mut FlowSelector) -> Option<Unicast<'_>> {
        selector.take_change().map(|selection| selection.unicast)
    }

    #[test]
    fn a_flow_is_passed_while_it_is_written_to() {
        let (now, mut selector) = (Instant::now(), FlowSelector::new(false));
        assert_eq!(change(&mut selector), Some(Unicast::Flows(&[])));
        selector.on_sent(now, 1);
        selector.on_sent(now, 2);
        assert_eq!(change(&mut selector), Some(Unicast::Flows(&[1, 2])));
        selector.on_sent(now + FLOW_TIMEOUT / 2, 2);
        assert_eq!(change(&mut selector), None);
        selector.expire(now + FLOW_TIMEOUT);
        assert_eq!(change(&mut selector), Some(Unicast::Flows(&[2])));
    }

    #[test]
    fn all_is_passed_while_any_live_flow_is_unlisted() {
        let (now, mut selector) = (Instant::now(), FlowSelector::new(false));
        (0..1000).for_each(|key| selector.on_sent(now, key));
        assert_eq!(change(&mut selector), Some(Unicast::All));
        selector.on_sent(now + FLOW_TIMEOUT / 2, 999);
        selector.expire(now + FLOW_TIMEOUT);
        selector.on_sent(now + FLOW_TIMEOUT, 999);
        assert_eq!(change(&mut selector), None);
        selector.expire(now + FLOW_TIMEOUT * 3 / 2);
        assert_eq!(change(&mut selector), Some(Unicast::Flows(&[999])));
    }
}
