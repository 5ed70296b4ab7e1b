//! A TUN device, and the hand-over of packets between the workers that share it.

use std::io::{self, ErrorKind};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, OnceLock};

use tun_rs::{DeviceBuilder, SyncDevice};

use super::queue::Queue;
use crate::driver::{EventLoop, Waker};
use crate::tunnel::ip::packet::MAX_MTU;

/// Packets that may wait for another worker. More are dropped.
const MAILBOX_SIZE: usize = 1024;

/// A TUN device with a queue for each thread. It goes, with its addresses and routes, when the last
/// queue is closed, and so with the process.
pub struct Device {
    name: String,
    index: u32,
    queues: Mutex<Vec<SyncDevice>>,
    inboxes: Arc<[OnceLock<Inbox>]>,
}

struct Inbox {
    sender: SyncSender<Vec<u8>>,
    waker: Arc<Waker>,
}

/// The kernel gives a flow's packets to the queue that last wrote one of it. The others, such as
/// the first of a flow that comes from outside, are passed to their worker through this.
pub(in crate::tunnel) struct Mailbox {
    received: Receiver<Vec<u8>>,
    inboxes: Arc<[OnceLock<Inbox>]>,
}

impl Device {
    /// Makes a device that is up and has no address. The kernel puts a number in place of a `%d` in
    /// the name. It needs `CAP_NET_ADMIN`.
    pub fn create(name: &str, queues: usize) -> io::Result<Self> {
        // The kernel would attach to the existing device, whose routes would outlive the process.
        if nix::net::if_::if_nametoindex(name).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let builder = DeviceBuilder::new().name(name).mtu(MAX_MTU as u16);
        let first = builder
            .offload(true)
            .multi_queue(queues > 1)
            .enable(true)
            .build_sync()?;
        let mut all = (1..queues)
            .map(|_| first.try_clone())
            .collect::<io::Result<Vec<_>>>()?;
        let (name, index) = (first.name()?, first.if_index()?);
        all.push(first);
        Ok(Self {
            name,
            index,
            inboxes: all.iter().map(|_| OnceLock::new()).collect(),
            queues: Mutex::new(all),
        })
    }

    /// The name that it got.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its interface index.
    pub fn index(&self) -> u32 {
        self.index
    }

    pub(in crate::tunnel) fn take_queue(&self, event_loop: &EventLoop) -> io::Result<Queue> {
        let device = self.queues.lock().expect("a worker does not panic").pop();
        let device = device.ok_or_else(too_few_queues)?;
        event_loop.register(&device)?;
        Queue::new(device)
    }

    pub(in crate::tunnel) fn open_mailbox(
        &self,
        worker: usize,
        waker: Arc<Waker>,
    ) -> io::Result<Mailbox> {
        let (sender, received) = mpsc::sync_channel(MAILBOX_SIZE);
        let inbox = self.inboxes.get(worker).ok_or_else(too_few_queues)?;
        inbox
            .set(Inbox { sender, waker })
            .map_err(|_| too_few_queues())?;
        let inboxes = self.inboxes.clone();
        Ok(Mailbox { received, inboxes })
    }
}

impl Mailbox {
    /// At most what it held at the call. Any later packet wakes the worker again.
    pub fn take(&self) -> impl Iterator<Item = Vec<u8>> {
        self.received.try_iter().take(MAILBOX_SIZE)
    }

    pub fn pass(&self, worker: usize, packet: &[u8]) {
        if let Some(inbox) = self.inboxes.get(worker).and_then(OnceLock::get)
            && inbox.sender.try_send(packet.into()).is_ok()
        {
            // It fails only once that worker has stopped.
            let _ = inbox.waker.wake();
        }
    }
}

fn too_few_queues() -> io::Error {
    io::Error::other("the TUN device has fewer queues than there are workers")
}
