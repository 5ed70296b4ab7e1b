//! What the flags put in a request: its fields and its body.

mod conditions;
mod cookies;
mod data;
mod date;
mod headers;
mod input;
mod multipart;
mod upload;

pub use conditions::Conditions;
pub use cookies::CookieJar;
pub use data::{form, query};
pub use headers::{Field, Headers, USER_AGENT};
pub use input::{can_repeat, stream, text};
pub use multipart::Multipart;
pub use upload::Upload;
