//! A request's body as it is sent: counted, and held to `--limit-rate`.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use sidekick::{Chunk, Source};

use crate::fetch::meter::Meter;

/// Clones share the source, so a request that was rejected before it read any can go again.
#[derive(Clone)]
pub struct Upload(Rc<RefCell<State>>);

struct State {
    source: Box<dyn Source>,
    meter: Rc<Meter>,
    is_untouched: bool,
    /// What the source gave beyond what the rate allowed.
    surplus: sidekick::Bytes,
}

impl Upload {
    pub fn new(source: Box<dyn Source>, meter: Rc<Meter>) -> Self {
        Self(Rc::new(RefCell::new(State {
            source,
            meter,
            is_untouched: true,
            surplus: sidekick::Bytes::new(),
        })))
    }

    pub fn is_untouched(&self) -> bool {
        self.0.borrow().is_untouched
    }
}

impl Source for Upload {
    fn size(&self) -> Option<u64> {
        self.0.borrow().source.size()
    }

    fn read(&mut self, wanted: usize) -> io::Result<Chunk> {
        let state = &mut *self.0.borrow_mut();
        let allowed = state.meter.allowance();
        if allowed == 0 {
            return Ok(Chunk::Pending);
        }
        if state.surplus.is_empty() {
            let chunk = state.source.read(wanted)?;
            state.is_untouched &= chunk == Chunk::Pending;
            let Chunk::Data(data) = chunk else {
                return Ok(chunk);
            };
            state.surplus = data;
        }
        let data = state.surplus.split_to(allowed.min(state.surplus.len()));
        state.meter.on_sent(data.len());
        Ok(Chunk::Data(data))
    }
}
