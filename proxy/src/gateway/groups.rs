//! The multicast groups that sessions have joined.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use foldhash::fast::RandomState;
use sidekick_protocol::proxy::{CacheBudget, Group};
use slab::Slab;

#[derive(Debug, Default)]
pub(super) struct Groups {
    /// A group's ID is its key here.
    entries: Slab<(Channel, Group)>,
    by_channel: HashMap<Channel, u32, RandomState>,
}

/// One sender's stream to one multicast address, on one segment of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Channel {
    pub(super) sender: SocketAddr,
    pub(super) group: SocketAddr,
    pub(super) segment: u64,
}

impl Groups {
    /// Returns the group's ID. There are no more groups than sessions, whose IDs are as wide.
    pub(super) fn join(&mut self, channel: Channel, receiver: IpAddr, budget: &CacheBudget) -> u32 {
        let create = || self.entries.insert((channel, Group::new(budget))) as u32;
        let id = *self.by_channel.entry(channel).or_insert_with(create);
        self.by_id(id).join(receiver);
        id
    }

    /// The cache is freed when the last receiver leaves.
    pub(super) fn leave(&mut self, id: u32, receiver: IpAddr) {
        let group = self.by_id(id);
        group.leave(receiver);
        if group.is_empty() {
            let (channel, _) = self.entries.remove(id as usize);
            self.by_channel.remove(&channel);
        }
    }

    /// The caller holds a session that has joined it.
    pub(super) fn by_id(&mut self, id: u32) -> &mut Group {
        &mut self.entries[id as usize].1
    }

    #[inline]
    pub(super) fn by_channel(&mut self, channel: &Channel) -> Option<&mut Group> {
        let id = *self.by_channel.get(channel)?;
        Some(self.by_id(id))
    }

    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = &Group> {
        self.entries.iter().map(|(_, (_, group))| group)
    }
}
