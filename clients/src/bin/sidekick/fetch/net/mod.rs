//! The connections of one run: making them, sharing them and replacing them.

mod dial;
mod link;
mod pool;
mod standby;

pub use link::{Cause, Link, Loss, Protocol, Submitted};
pub use pool::{Claim, Pool};
pub use standby::{Redial, Standby, Verdict};
