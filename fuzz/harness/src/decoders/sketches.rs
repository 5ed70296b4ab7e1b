//! Power sums and the rateless IBLT, read from bytes that began as a true sketch and were edited.

use sidekick_quack::{Difference, Identifier, PowerSums, Riblt};

use crate::input::{Edit, Step};

struct Case<'a> {
    size: usize,
    ours: Vec<u32>,
    theirs: Vec<u32>,
    edits: Vec<Edit<'a>>,
}

pub fn run<'a>(mut settings: Step, steps: impl Iterator<Item = Step<'a>>) -> usize {
    let mut case = Case {
        size: settings.byte().into(),
        ours: Vec::new(),
        theirs: Vec::new(),
        edits: Vec::new(),
    };
    for mut step in steps {
        let kind = step.byte() % 4;
        let ids = step.rest().as_chunks().0.iter();
        let ids = ids.map(|id| u32::from_be_bytes(*id));
        match kind {
            0 => case.edits.push(step.edit()),
            1 => case.ours.extend(ids),
            2 => case.theirs.extend(ids),
            _ => {
                case.ours.extend(ids.clone());
                case.theirs.extend(ids);
            }
        }
    }
    let decoded = match settings.byte() % 4 {
        0 => case.riblt(),
        1 => case.power_sums(|id| id),
        2 => case.power_sums(|id| id as u16),
        _ => case.power_sums(|id| u64::from(id) << 32 | u64::from(id)),
    };
    decoded.is_some().into()
}

impl Case<'_> {
    /// What it decodes must turn our sketch into theirs.
    fn riblt(&self) -> Option<()> {
        let (mut ours, mut theirs) = (Riblt::new(self.size), Riblt::new(self.size));
        ours.insert_batch(&self.ours);
        theirs.insert_batch(&self.theirs);
        let theirs = Riblt::read(&self.edited(|out| theirs.write(self.size, out))).ok()?;
        let mut difference = Difference::default();
        ours.reconcile(&theirs, &mut difference).ok()?;
        difference.missing.iter().for_each(|&id| ours.remove(id));
        ours.insert_batch(&difference.extra);
        ours.reconcile(&theirs, &mut difference)
            .expect("equal sketches decode");
        assert!(difference.is_empty());
        Some(())
    }

    /// What it decodes must be in the log, and must account for the counts.
    fn power_sums<T: Identifier>(&self, widen: fn(u32) -> T) -> Option<()> {
        let ids = |narrow: &[u32]| narrow.iter().copied().map(widen).collect::<Vec<_>>();
        let (mut ours, mut theirs) = (PowerSums::new(self.size), PowerSums::new(self.size));
        let log = [ids(&self.ours), ids(&self.theirs)].concat();
        ours.insert_batch(&ids(&self.ours));
        ids(&self.theirs)
            .into_iter()
            .for_each(|id| theirs.insert(id));
        let theirs = PowerSums::read(&self.edited(|out| theirs.write(self.size, out))).ok()?;
        let _ = theirs.decode(&log);
        let mut difference = Difference::default();
        ours.reconcile(&theirs, &log, &mut difference).ok()?;
        assert!(difference.missing.iter().all(|id| log.contains(id)));
        let balance = (difference.missing.len() as u32).wrapping_sub(difference.extra.len() as u32);
        assert_eq!(ours.count().wrapping_sub(theirs.count()), balance);
        Some(())
    }

    fn edited(&self, write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut bytes = Vec::new();
        write(&mut bytes);
        self.edits.iter().for_each(|edit| edit.apply(&mut bytes));
        bytes
    }
}
