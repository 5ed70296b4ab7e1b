//! Gives up root and capabilities once the sockets and devices are open.

use std::io;

use caps::{CapSet, Capability, CapsHashSet};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::unistd::{Gid, Uid, geteuid, setgroups, setresgid, setresuid};

/// The user and group that own nothing, by Linux convention.
const NOBODY: u32 = 65534;

/// Drops all privilege but `keep`, and checks that it is gone. Capabilities belong to a thread, so
/// this must run before any other thread starts.
pub fn drop_privilege(keep: &[Capability]) -> io::Result<()> {
    // Changing user clears this, and a supervisor may be relying on it.
    let parent_death_signal = prctl::get_pdeathsig()?;
    if geteuid().is_root() {
        prctl::set_keepcaps(!keep.is_empty())?;
        become_nobody()?;
    }
    let keep: CapsHashSet = keep.iter().copied().collect();
    // The kernel keeps the ambient set within the inheritable one, so that empties too.
    caps::clear(None, CapSet::Inheritable).map_err(io::Error::other)?;
    for set in [CapSet::Effective, CapSet::Permitted] {
        caps::set(None, set, &keep).map_err(io::Error::other)?;
    }
    prctl::set_no_new_privs()?;
    prctl::set_pdeathsig(parent_death_signal)?;

    match caps::read(None, CapSet::Permitted).map_err(io::Error::other)? {
        held if held == keep => Ok(()),
        held => Err(io::Error::other(format!(
            "the process still holds {held:?}"
        ))),
    }
}

fn become_nobody() -> nix::Result<()> {
    let (user, group) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
    where_possible(setgroups(&[]))?;
    where_possible(setresgid(group, group, group))?;
    where_possible(setresuid(user, user, user))
}

/// A user namespace may map no other user (EINVAL), and a container may forbid the change
/// (EPERM). There the process keeps its user and loses only its capabilities.
fn where_possible(change: nix::Result<()>) -> nix::Result<()> {
    match change {
        Err(Errno::EINVAL | Errno::EPERM) => Ok(()),
        other => other,
    }
}
