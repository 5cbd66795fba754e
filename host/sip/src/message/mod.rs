//! Requests and responses, and how they are read and written.

mod framer;
mod headers;
mod line;
mod method;
mod multipart;
mod parse;
mod status;

use std::borrow::Cow;
use std::fmt::Display;

use bytes::Bytes;

pub use self::framer::{Frame, Framer};
pub use self::headers::Headers;
pub use self::method::Method;
pub use self::multipart::{Part, read_parts, split_session, write_parts};
pub use self::parse::{Malformed, SyntaxError};
use crate::{Flow, Uri};

/// The largest message that is read, body included.
pub const MAX_MESSAGE_BYTES: usize = 256 * 1024;

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Request(Request),
    Response(Response),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub method: Method,
    pub uri: Uri,
    pub headers: Headers,
    pub body: Bytes,
    /// Where it was heard from; `None` if it was made here.
    pub source: Option<Flow>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Response {
    pub status: u16,
    pub reason: Cow<'static, str>,
    pub headers: Headers,
    pub body: Bytes,
    /// Where it was heard from; `None` if it was made here, as for a timeout.
    pub source: Option<Flow>,
}

impl Request {
    pub fn new(method: Method, uri: Uri) -> Self {
        Self { method, uri, headers: Headers::default(), body: Bytes::new(), source: None }
    }

    pub fn to_bytes(&self) -> Bytes {
        write([self.method.as_str(), self.uri.as_str(), "SIP/2.0"], &self.headers, &self.body)
    }
}

impl Response {
    /// The endpoint adds the headers that tie a response to its request.
    pub fn new(status: u16) -> Self {
        let reason = status::reason_phrase(status).into();
        Self { status, reason, headers: Headers::default(), body: Bytes::new(), source: None }
    }

    pub fn is_provisional(&self) -> bool {
        self.status < 200
    }

    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub fn to_bytes(&self) -> Bytes {
        let is_one_line = memchr::memchr2(b'\r', b'\n', self.reason.as_bytes()).is_none();
        let reason = if is_one_line { &*self.reason } else { &self.reason.replace(['\r', '\n'], " ") };
        write(["SIP/2.0", itoa::Buffer::new().format(self.status), reason], &self.headers, &self.body)
    }
}

macro_rules! shared_methods {
    ($($message:ty),*) => {$(
        impl $message {
            #[must_use]
            #[inline]
            pub fn with(mut self, name: &str, value: impl Display) -> Self {
                self.headers.push(name, value);
                self
            }

            #[must_use]
            pub fn with_body(mut self, content_type: &str, body: impl Into<Bytes>) -> Self {
                self.headers.set("Content-Type", content_type);
                self.body = body.into();
                self
            }

            /// The session description, whether it is the whole body or one part of it.
            pub fn sdp(&self) -> Option<Bytes> {
                split_session(&self.headers, &self.body).ok()?.0
            }
        }
    )*};
}
shared_methods!(Request, Response);

fn write([first, second, third]: [&str; 3], headers: &Headers, body: &[u8]) -> Bytes {
    let mut length = itoa::Buffer::new();
    let start = [first, " ", second, " ", third, "\r\n"];
    let end = [b"Content-Length: ", length.format(body.len()).as_bytes(), b"\r\n\r\n", body];
    // Exact, since a transaction may keep it for half a minute.
    let size =
        start.map(str::len).iter().chain(&end.map(<[u8]>::len)).sum::<usize>() + headers.written_size();
    let mut bytes = Vec::with_capacity(size);
    start.iter().for_each(|piece| bytes.extend_from_slice(piece.as_bytes()));
    headers.write(&mut bytes);
    end.iter().for_each(|piece| bytes.extend_from_slice(piece));
    bytes.into()
}
