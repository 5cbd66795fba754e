//! The grammar inside header values (RFC 3261 section 25).

mod name_addr;
mod params;
mod text;
mod uri;
mod via;

pub use name_addr::NameAddr;
pub(crate) use name_addr::{is_name_addr, tag_of};
pub use params::Params;
pub use text::{escape, quote, unescape};
pub(crate) use text::{is_token, split_at_byte, split_outside_quotes, unquote};
pub use uri::Uri;
pub(crate) use via::Via;
