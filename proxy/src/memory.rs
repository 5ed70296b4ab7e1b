//! Divides the memory that the proxy may use between capture rings, sessions and the cache.

use std::fs;
use std::path::Path;

use anyhow::{Result, bail};
use sidekick_units::Bytes;

use crate::capture::{MAX_RING_BYTES, MIN_RING_BYTES, rings_of_a_worker};
use crate::config::Config;
use crate::gateway::Limits;

/// The program itself, its stacks and buffers, and the monitor's history.
const FIXED_BYTES: usize = 5 << 20;
const SESSION_BYTES: usize = 2 << 10;
/// Sessions may take this fraction of a worker's memory.
const SESSIONS_DIVISOR: usize = 8;
/// The least that a worker needs beside its rings.
const MIN_STATE_BYTES: usize = 1 << 20;

/// What one worker may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WorkerMemory {
    /// The size of each of its rings. The kernel would round any other up to a power of two.
    pub ring_bytes: usize,
    pub limits: Limits,
}

impl WorkerMemory {
    pub fn of(config: &Config) -> Result<Self> {
        let workers = config.interfaces.len().max(1) * config.workers;
        let rings = rings_of_a_worker(config.workers > 1);
        let least = FIXED_BYTES + workers * (rings * MIN_RING_BYTES + MIN_STATE_BYTES);
        let total = match config.memory {
            Some(total) if total < least => bail!(
                "{} of memory is too little for {workers} worker(s); give {} or more",
                Bytes(total as u64),
                Bytes(least as u64)
            ),
            Some(total) => total,
            None => available().max(least),
        };
        let share = (total - FIXED_BYTES) / workers;
        let ring_bytes = 1
            << (share / 2 / rings)
                .clamp(MIN_RING_BYTES, MAX_RING_BYTES)
                .ilog2();
        let state = share - rings * ring_bytes;

        // An address is on one worker, so only the limits on all addresses together are divided.
        let mut limits = config.limits;
        let most_sessions = share / SESSIONS_DIVISOR / SESSION_BYTES;
        limits.sessions = limits.sessions.div_ceil(config.workers).min(most_sessions);
        limits.cache_bytes =
            (limits.cache_bytes / config.workers).min(state - limits.sessions * SESSION_BYTES);
        limits.handshakes_per_second = limits.handshakes_per_second.div_ceil(config.workers as u32);
        Ok(Self { ring_bytes, limits })
    }
}

/// Half of the machine's memory, or the limit of the process's control group if that is less.
fn available() -> usize {
    let machine = nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |info| info.ram_total() / 2);
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limit = group_limit(Path::new("/sys/fs/cgroup"), &groups).unwrap_or(u64::MAX);
    machine.min(limit).try_into().unwrap_or(usize::MAX)
}

/// The lowest limit of a group and its ancestors, under either version of the interface.
fn group_limit(root: &Path, groups: &str) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let file = match controllers {
            "" => "memory.max",
            "memory" => "memory.limit_in_bytes",
            _ => return None,
        };
        let read = |group| fs::read_to_string(root.join(controllers).join(group).join(file)).ok();
        let texts = Path::new(group).ancestors().filter_map(read);
        texts.filter_map(|text| text.trim().parse().ok()).min()
    };
    groups.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(mebibytes: usize, workers: usize) -> Result<WorkerMemory> {
        WorkerMemory::of(&Config {
            memory: Some(mebibytes << 20),
            workers,
            ..Config::default()
        })
    }

    #[test]
    fn the_parts_never_exceed_the_whole() {
        for workers in [1, 2, 7] {
            for mebibytes in 4 + 5 * workers..600 {
                let Ok(WorkerMemory { ring_bytes, limits }) = plan(mebibytes, workers) else {
                    assert!(workers > 1 && mebibytes < 5 + 5 * workers);
                    continue;
                };
                let rings = rings_of_a_worker(workers > 1) * ring_bytes;
                let each = rings + limits.sessions * SESSION_BYTES + limits.cache_bytes;
                assert!(FIXED_BYTES + workers * each <= mebibytes << 20);
                assert!(limits.cache_bytes >= 256 << 10, "{mebibytes} {workers}");
            }
        }
    }

    #[test]
    fn ample_memory_changes_no_limit_and_too_little_names_the_least() {
        let ample = plan(128, 1).expect("it is enough");
        assert_eq!(ample.limits, Limits::default());
        assert_eq!(ample.ring_bytes, MAX_RING_BYTES);
        let error = plan(8, 1).expect_err("it is too little").to_string();
        assert!(error.ends_with("give 9 MiB or more"), "{error}");
    }

    #[test]
    fn a_parent_groups_limit_holds() -> std::io::Result<()> {
        let root = tempfile::tempdir()?;
        fs::create_dir_all(root.path().join("slice/unit"))?;
        fs::write(root.path().join("slice/unit/memory.max"), "max\n")?;
        fs::write(root.path().join("slice/memory.max"), "16777216\n")?;
        let limit = |groups| group_limit(root.path(), groups);
        assert_eq!(limit("3:cpu:/slice\n0::/slice/unit\n"), Some(16 << 20));
        assert_eq!(limit("0::/\n"), None);
        Ok(())
    }
}
