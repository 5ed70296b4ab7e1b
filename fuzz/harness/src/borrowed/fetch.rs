//! The parsers of `sidekick fetch`, under the names by which they know each other.

#[path = "../../../../clients/src/bin/sidekick/fetch/args/part.rs"]
pub mod args;
#[path = "../../../../clients/src/bin/sidekick/fetch/request/cookies/cookie.rs"]
pub mod cookie;
#[path = "../../../../clients/src/bin/sidekick/fetch/request/date.rs"]
pub mod date;
#[path = "../../../../clients/src/bin/sidekick/fetch/decoder.rs"]
pub mod decoder;
#[path = "../../../../clients/src/bin/sidekick/fetch/fields.rs"]
pub mod fields;
#[path = "../../../../clients/src/bin/sidekick/fetch/heads.rs"]
pub mod heads;

pub mod request {
    pub use super::date;
}
