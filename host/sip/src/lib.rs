//! SIP without I/O: messages, SDP, multipart bodies, transactions and dialogs.
//!
//! Nothing here owns a socket, a clock or a thread. Give an [`Endpoint`] the bytes that arrive and
//! the time; take from it the bytes to send and the [`Event`]s to act on.

mod dialog;
pub mod digest;
mod endpoint;
mod fingerprint;
mod flow;
mod message;
pub mod preferences;
pub mod sdp;
mod syntax;
mod timers;
mod transaction;

pub use dialog::{Dialog, names_us, own_uri, replaces};
pub use endpoint::{
    CallEvent, CallId, Capabilities, Ending, Endpoint, Event, PhoneNews, Refresher, RequestId, Sign, Stranger,
};
pub use flow::{Flow, Listener, Transmit, Transport};
pub use message::{
    Frame, Framer, Headers, MAX_MESSAGE_BYTES, Malformed, Message, Method, Part, Request, Response,
    SyntaxError, read_parts, split_session, write_parts,
};
pub use syntax::{NameAddr, Params, Uri, escape, quote, unescape};
pub use timers::Timers;
