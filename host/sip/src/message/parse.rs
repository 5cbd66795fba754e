//! Bytes to messages.

use std::borrow::Cow;

use bytes::Bytes;

use super::{Headers, MAX_MESSAGE_BYTES, Message, Method, Request, Response};
use crate::syntax::{is_token, split_at_byte};

const MAX_HEADERS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SyntaxError {
    #[error("the first line is neither a request line nor a status line")]
    StartLine,
    #[error("the version is not SIP/2.0")]
    Version,
    #[error("a URI is not well formed")]
    Uri,
    #[error("a header line has no name and colon")]
    HeaderLine,
    #[error("there are more than {MAX_HEADERS} headers")]
    TooManyHeaders,
    #[error("the {0} header is missing or not well formed")]
    Header(&'static str),
    #[error("the method in CSeq is not the request's")]
    CSeqMethod,
    #[error("the body is shorter than Content-Length")]
    Truncated,
    #[error("the message is larger than {MAX_MESSAGE_BYTES} bytes")]
    TooLarge,
    #[error("the multipart body {0}")]
    Multipart(&'static str),
}

/// A message that could not be read.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Malformed {
    pub cause: SyntaxError,
    /// What could be read of the headers, if this was a request that deserves an answer.
    pub answerable: Option<Headers>,
}

/// Where the head ends and the body starts. Bare line feeds are accepted.
pub(super) fn find_blank_line(bytes: &[u8]) -> Option<(usize, usize)> {
    memchr::memchr_iter(b'\n', bytes).find_map(|end| match &bytes[end + 1..] {
        [b'\r', b'\n', ..] => Some((end, end + 3)),
        [b'\n', ..] => Some((end, end + 2)),
        _ => None,
    })
}

/// Old handsets write names in Latin-1; that should not cost them the call.
pub(super) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| bytes.iter().copied().map(char::from).collect(), Cow::Borrowed)
}

/// Reads every line that it can, and reports the first that it cannot.
pub(super) fn read_headers(text: &str) -> (Headers, Result<(), SyntaxError>) {
    let (mut headers, mut outcome) = (Headers::roomy(), Ok(()));
    let mut lines = text.lines().peekable();
    for _ in 0..=MAX_HEADERS {
        let Some(line) = lines.next() else { return (headers, outcome) };
        let mut line = Cow::Borrowed(line.trim_ascii_end());
        while let Some(folded) = lines.next_if(|next| next.starts_with([' ', '\t'])) {
            line.to_mut().extend([" ", folded.trim_ascii()]);
        }
        match split_at_byte(&line, b':') {
            Some((name, value)) if is_token(name.trim_ascii_end()) => {
                headers.push(name.trim_ascii_end(), value.trim_ascii());
            }
            _ => outcome = Err(SyntaxError::HeaderLine),
        }
    }
    (headers, Err(SyntaxError::TooManyHeaders))
}

impl Message {
    /// Reads one datagram, or one frame of a stream.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let bytes = bytes.trim_ascii_start();
        let (head_end, body_start) = find_blank_line(bytes).unwrap_or((bytes.len(), bytes.len()));
        let head = decode(&bytes[..head_end]);
        let (start_line, lines) = head.split_once('\n').unwrap_or((&head, ""));
        let (headers, outcome) = read_headers(lines);
        let read = || {
            if bytes.len() > MAX_MESSAGE_BYTES {
                return Err(SyntaxError::TooLarge);
            }
            outcome?;
            let start = StartLine::read(start_line.trim_end_matches('\r'))?;
            check_essentials(&headers, &start)?;
            Ok((start, body(&headers, &bytes[body_start..])?))
        };
        match read() {
            Ok((StartLine::Request(method, uri), body)) => {
                Ok(Self::Request(Request { method, uri, headers, body, source: None }))
            }
            Ok((StartLine::Status(status, reason), body)) => {
                Ok(Self::Response(Response { status, reason: reason.into(), headers, body, source: None }))
            }
            Err(cause) => {
                let unanswered = ["SIP/", "ACK "].iter().any(|start| start_line.starts_with(start));
                Err(Malformed { cause, answerable: (!unanswered).then_some(headers) })
            }
        }
    }
}

enum StartLine {
    Request(Method, crate::Uri),
    Status(u16, String),
}

impl StartLine {
    fn read(line: &str) -> Result<Self, SyntaxError> {
        let (first, rest) = line.split_once(' ').ok_or(SyntaxError::StartLine)?;
        if first.eq_ignore_ascii_case("SIP/2.0") {
            let (code, reason) = rest.split_once(' ').unwrap_or((rest, ""));
            let status = code.parse().ok().filter(|status| (100..700).contains(status));
            return Ok(Self::Status(status.ok_or(SyntaxError::StartLine)?, reason.to_owned()));
        }
        let (uri, version) = rest.trim().rsplit_once(' ').ok_or(SyntaxError::StartLine)?;
        if !is_token(first) {
            return Err(SyntaxError::StartLine);
        }
        if !version.eq_ignore_ascii_case("SIP/2.0") {
            return Err(SyntaxError::Version);
        }
        Ok(Self::Request(first.into(), uri.trim().parse()?))
    }
}

/// The headers that transactions and dialogs rely on.
fn check_essentials(headers: &Headers, start: &StartLine) -> Result<(), SyntaxError> {
    headers.top_via().ok_or(SyntaxError::Header("Via"))?;
    for name in ["From", "To"] {
        headers.has_address(name).then_some(()).ok_or(SyntaxError::Header(name))?;
    }
    if headers.call_id().is_empty() {
        return Err(SyntaxError::Header("Call-ID"));
    }
    let (_, in_cseq) = headers.cseq().ok_or(SyntaxError::Header("CSeq"))?;
    match start {
        StartLine::Request(method, _) if *method != in_cseq => Err(SyntaxError::CSeqMethod),
        _ => Ok(()),
    }
}

pub(super) fn content_length(headers: &Headers) -> Result<Option<usize>, SyntaxError> {
    let invalid = SyntaxError::Header("Content-Length");
    let Some(first) = headers.get("Content-Length") else { return Ok(None) };
    if headers.all("Content-Length").any(|other| other != first) {
        return Err(invalid);
    }
    Ok(Some(headers.number("Content-Length").ok_or(invalid)? as usize))
}

fn body(headers: &Headers, rest: &[u8]) -> Result<Bytes, SyntaxError> {
    let length = content_length(headers)?.unwrap_or(rest.len());
    if length > MAX_MESSAGE_BYTES {
        return Err(SyntaxError::TooLarge);
    }
    rest.get(..length).map(Bytes::copy_from_slice).ok_or(SyntaxError::Truncated)
}
