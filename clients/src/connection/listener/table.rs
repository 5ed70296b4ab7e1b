//! The server's sessions, found by connection ID, by address, by deadline and by having work to do.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use super::{Key, ListenerSession};

pub(super) struct Entry<S> {
    pub session: S,
    /// Whether it has had an event since the application last ran it.
    pub woken: bool,
    /// The ID that we chose, and the one in the client's Initial packets.
    ids: [Vec<u8>; 2],
    peer: SocketAddr,
    deadline: Option<Instant>,
    queued: bool,
}

pub(super) struct Table<S> {
    entries: BTreeMap<Key, Box<Entry<S>>>,
    by_id: HashMap<Vec<u8>, Key>,
    by_peer: BTreeSet<(SocketAddr, Key)>,
    by_deadline: BTreeSet<(Instant, Key)>,
    handshaking: BTreeSet<Key>,
    /// Sessions that may have something to send, in the order of their turns.
    ready: VecDeque<Key>,
    next_key: Key,
}

impl<S: ListenerSession> Table<S> {
    pub fn new() -> Self {
        Self {
            entries: BTreeMap::new(),
            by_id: HashMap::new(),
            by_peer: BTreeSet::new(),
            by_deadline: BTreeSet::new(),
            handshaking: BTreeSet::new(),
            ready: VecDeque::new(),
            next_key: 0,
        }
    }

    pub fn insert(&mut self, session: S, ids: [Vec<u8>; 2]) {
        let key = self.next_key;
        self.next_key += 1;
        let peer = session.quic().route().peer;
        self.by_id.extend(ids.iter().map(|id| (id.clone(), key)));
        self.by_peer.insert((peer, key));
        self.handshaking.insert(key);
        let entry = Entry {
            session,
            woken: true,
            ids,
            peer,
            deadline: None,
            queued: false,
        };
        self.entries.insert(key, Box::new(entry));
        self.wake(key);
    }

    /// Marks a session as having had an event, and queues it to send.
    pub fn wake(&mut self, key: Key) -> Option<&mut Entry<S>> {
        let entry = self.entries.get_mut(&key)?;
        entry.woken = true;
        if !std::mem::replace(&mut entry.queued, true) {
            self.ready.push_back(key);
        }
        Some(entry)
    }

    /// The session whose turn it is.
    pub fn current(&mut self) -> Option<(Key, &mut Entry<S>)> {
        let key = *self.ready.front()?;
        Some((key, self.entries.get_mut(&key)?))
    }

    /// Moves the current session to the back of the queue.
    pub fn next_turn(&mut self) {
        self.ready.rotate_left(self.ready.len().min(1));
    }

    /// Dequeues the current session and updates its indexes. If it is over, removes and returns it.
    pub fn end_turn(&mut self) -> Option<S> {
        let key = self.ready.pop_front()?;
        let entry = self.entries.get_mut(&key)?;
        entry.queued = false;
        let quic = entry.session.quic();
        if quic.is_over() {
            return self.remove(key);
        }
        if quic.is_established() {
            self.handshaking.remove(&key);
        }
        let peer = quic.route().peer;
        if peer != entry.peer {
            self.by_peer.remove(&(entry.peer, key));
            self.by_peer.insert((peer, key));
            entry.peer = peer;
        }
        if let Some(old) = entry.deadline {
            self.by_deadline.remove(&(old, key));
        }
        entry.deadline = entry.session.poll_timeout();
        self.by_deadline
            .extend(entry.deadline.map(|due| (due, key)));
        None
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.by_deadline.first().map(|&(due, _)| due)
    }

    /// Wakes and returns a session whose deadline has passed.
    pub fn pop_due(&mut self, now: Instant) -> Option<(Key, &mut Entry<S>)> {
        self.next_deadline().filter(|&due| due <= now)?;
        let (_, key) = self.by_deadline.pop_first()?;
        Some((key, self.wake(key)?))
    }

    pub fn find(&self, id: &[u8]) -> Option<Key> {
        self.by_id.get(id).copied()
    }

    /// The oldest session with this peer, among those from `first` onward.
    pub fn find_by_peer(&self, peer: SocketAddr, first: Key) -> Option<Key> {
        let mut found = self.by_peer.range((peer, first)..=(peer, Key::MAX));
        found.next().map(|&(_, key)| key)
    }

    pub fn count_from(&self, host: IpAddr) -> usize {
        let onward = self.by_peer.range((SocketAddr::new(host, 0), 0)..);
        onward.take_while(|(peer, _)| peer.ip() == host).count()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Key, &S)> {
        self.entries
            .iter()
            .map(|(&key, entry)| (key, &entry.session))
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn handshakes(&self) -> usize {
        self.handshaking.len()
    }

    fn remove(&mut self, key: Key) -> Option<S> {
        let entry = self.entries.remove(&key)?;
        for id in &entry.ids {
            self.by_id.remove(id);
        }
        self.by_peer.remove(&(entry.peer, key));
        if let Some(due) = entry.deadline {
            self.by_deadline.remove(&(due, key));
        }
        self.handshaking.remove(&key);
        Some(entry.session)
    }
}
