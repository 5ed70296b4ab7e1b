//! Gives up root and all capabilities once the sockets are open.

use anyhow::{Result, ensure};
use caps::CapSet;
use nix::errno::Errno;
use nix::sys::prctl;
use nix::unistd::{Gid, Uid, geteuid, setgroups, setresgid, setresuid};
use socket2::{Domain, Socket, Type};

/// The user and group that own nothing, by Linux convention.
const NOBODY: u32 = 65534;

/// Drops privilege and checks that it is gone. Capabilities belong to a thread, so this must run
/// before any other thread starts.
pub fn drop_all() -> Result<()> {
    // Changing user clears this, and a supervisor may be relying on it.
    let parent_death_signal = prctl::get_pdeathsig()?;
    if geteuid().is_root() {
        become_nobody()?;
    }
    // The kernel keeps the ambient set within the permitted one, so that empties too.
    for set in [CapSet::Inheritable, CapSet::Effective, CapSet::Permitted] {
        caps::clear(None, set)?;
    }
    prctl::set_no_new_privs()?;
    prctl::set_pdeathsig(parent_death_signal)?;

    let kept = caps::read(None, CapSet::Permitted)?;
    ensure!(kept.is_empty(), "the process still holds {kept:?}");
    ensure!(
        Socket::new(Domain::PACKET, Type::RAW, None).is_err(),
        "the process can still open packet sockets"
    );
    Ok(())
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
