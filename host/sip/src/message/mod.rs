//! Requests and responses, and how they are read and written.

mod framer;
mod headers;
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
pub use self::multipart::{Part, read_parts, write_parts};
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

    /// About how many bytes it takes on the wire.
    pub(crate) fn size(&self) -> usize {
        self.uri.as_str().len() + size_of_rest(&self.headers, &self.body)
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
        let reason = self.reason.replace(['\r', '\n'], " ");
        write(["SIP/2.0", &self.status.to_string(), &reason], &self.headers, &self.body)
    }
}

macro_rules! shared_methods {
    ($($message:ty),*) => {$(
        impl $message {
            #[must_use]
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
                let parts = read_parts(&self.headers, &self.body).ok()?;
                parts.into_iter().find(Part::is_session).map(|part| part.body)
            }
        }
    )*};
}
shared_methods!(Request, Response);

fn write([first, second, third]: [&str; 3], headers: &Headers, body: &[u8]) -> Bytes {
    let mut text =
        String::with_capacity(first.len() + second.len() + third.len() + size_of_rest(headers, body));
    text.extend([first, " ", second, " ", third, "\r\n"]);
    for (name, value) in headers.iter().filter(|(name, _)| *name != "Content-Length") {
        text.extend([name, ": ", value, "\r\n"]);
    }
    text.extend(["Content-Length: ", &body.len().to_string(), "\r\n\r\n"]);
    let mut bytes = text.into_bytes();
    bytes.extend_from_slice(body);
    bytes.into()
}

fn size_of_rest(headers: &Headers, body: &[u8]) -> usize {
    headers.iter().map(|(name, value)| name.len() + value.len() + 4).sum::<usize>() + 48 + body.len()
}
