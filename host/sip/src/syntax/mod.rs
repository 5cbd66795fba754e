//! The grammar inside header values (RFC 3261 section 25).

mod name_addr;
mod numbers;
mod params;
mod text;
mod uri;
mod via;

pub use name_addr::NameAddr;
pub(crate) use name_addr::{is_name_addr, tag_of};
pub(crate) use numbers::{hex_text, ip_text, push_address};
pub use params::Params;
pub use text::{escape, quote, unescape};
pub(crate) use text::{first_piece, split_at_byte, split_outside_quotes, split_token, unquote};
pub use uri::Uri;
pub(crate) use via::Via;
