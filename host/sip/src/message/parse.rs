//! Bytes to messages.

use std::borrow::Cow;
use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem::Finder;

use super::line::{Line, Name};
use super::status::reason_phrase;
use super::{Headers, MAX_MESSAGE_BYTES, Message, Method, Request, Response};
use crate::syntax::{split_at_byte, split_token};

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
    static ENDS: LazyLock<[Finder<'_>; 2]> = LazyLock::new(|| ["\n\r\n", "\n\n"].map(Finder::new));
    let usual = ENDS[0].find(bytes);
    let bare = ENDS[1].find(&bytes[..usual.map_or(bytes.len(), |end| end + 1)]);
    bare.map(|end| (end, end + 2)).or(usual.map(|end| (end, end + 3)))
}

/// Old handsets write names in Latin-1; that should not cost them the call.
pub(super) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| bytes.iter().copied().map(char::from).collect(), Cow::Borrowed)
}

/// Reads every line that it can, and reports the first that it cannot.
pub(super) fn read_headers(text: &str) -> (Headers, Result<(), SyntaxError>) {
    let text = &text[..text.floor_char_boundary(2 * MAX_MESSAGE_BYTES)];
    let (mut lines, mut outcome, mut start) = (Vec::with_capacity(super::headers::ROOM), Ok(()), 0);
    for count in 0.. {
        if start >= text.len() {
            break;
        }
        let (length, is_simple) = measure_line(&text.as_bytes()[start..]);
        let line = text[start..start + length].trim_ascii_end();
        let read = if is_simple { read_line(line, start) } else { unfold(line) };
        match read {
            Some(line) => lines.push(line),
            None => outcome = Err(SyntaxError::HeaderLine),
        }
        if count == MAX_HEADERS {
            outcome = Err(SyntaxError::TooManyHeaders);
            break;
        }
        start += length;
    }
    (Headers::received(text, lines), outcome)
}

/// The length of the first header with its line end, and whether it holds no other line end.
fn measure_line(bytes: &[u8]) -> (usize, bool) {
    let (mut at, mut is_simple) = (0, true);
    while let Some(length) = memchr::memchr2(b'\r', b'\n', &bytes[at..]) {
        at += length + usize::from(bytes[at + length..].starts_with(b"\r\n")) + 1;
        if at == bytes.len() || (bytes[at - 1] == b'\n' && !matches!(bytes[at], b' ' | b'\t')) {
            return (at, is_simple);
        }
        is_simple = false;
    }
    (bytes.len(), is_simple)
}

fn name_and_value(line: &str) -> Option<(&str, &str)> {
    let (name, rest) = split_token(line);
    let value = rest.trim_ascii_start().strip_prefix(':')?.trim_ascii_start();
    (!name.is_empty()).then_some((name, value))
}

fn read_line(line: &str, start: usize) -> Option<Line> {
    Some(match name_and_value(line)? {
        (compact, value) if compact.len() == 1 => Line::made(Name::of(compact), value.to_owned()),
        (name, value) => Line::received(name, value, start as u32, (start + line.len()) as u32),
    })
}

#[cold]
fn unfold(lines: &str) -> Option<Line> {
    let joined = lines.split('\n').map(str::trim_ascii).collect::<Vec<_>>().join(" ");
    let (name, value) = name_and_value(&joined).filter(|_| !lines.starts_with([' ', '\t']))?;
    Some(Line::made(Name::of(name), value.to_owned()))
}

impl Message {
    /// Reads one datagram, or one frame of a stream.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let bytes = bytes.trim_ascii_start();
        let (head_end, body_start) = find_blank_line(bytes).unwrap_or((bytes.len(), bytes.len()));
        let head = decode(&bytes[..head_end]);
        let first_end = memchr::memchr(b'\n', head.as_bytes());
        let (start_line, lines) = first_end.map_or((&*head, ""), |end| (&head[..end], &head[end + 1..]));
        let (headers, outcome) = read_headers(lines);
        let read = || {
            if bytes.len() > MAX_MESSAGE_BYTES {
                return Err(SyntaxError::TooLarge);
            }
            outcome?;
            let start = StartLine::read(start_line.trim_ascii_end())?;
            check_essentials(&headers, &start)?;
            Ok((start, body(&headers, &bytes[body_start..])?))
        };
        match read() {
            Ok((StartLine::Request(method, uri), body)) => {
                Ok(Self::Request(Request { method, uri, headers, body, source: None }))
            }
            Ok((StartLine::Status(status, reason), body)) => {
                Ok(Self::Response(Response { status, reason, headers, body, source: None }))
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
    Status(u16, Cow<'static, str>),
}

impl StartLine {
    fn read(line: &str) -> Result<Self, SyntaxError> {
        let (first, rest) = split_at_byte(line, b' ').ok_or(SyntaxError::StartLine)?;
        if first.eq_ignore_ascii_case("SIP/2.0") {
            let (code, reason) = split_at_byte(rest, b' ').unwrap_or((rest, ""));
            let status = code.parse().ok().filter(|status| (100..700).contains(status));
            let status = status.ok_or(SyntaxError::StartLine)?;
            let usual = reason_phrase(status);
            return Ok(Self::Status(
                status,
                if reason == usual { usual.into() } else { reason.to_owned().into() },
            ));
        }
        let space = rest.bytes().rposition(|byte| byte == b' ').ok_or(SyntaxError::StartLine)?;
        let (uri, version) = (rest[..space].trim_ascii(), &rest[space + 1..]);
        if first.is_empty() || uri.is_empty() || !split_token(first).1.is_empty() {
            return Err(SyntaxError::StartLine);
        }
        if !version.eq_ignore_ascii_case("SIP/2.0") {
            return Err(SyntaxError::Version);
        }
        Ok(Self::Request(first.into(), uri.parse()?))
    }
}

/// The headers that transactions and dialogs rely on.
fn check_essentials(headers: &Headers, start: &StartLine) -> Result<(), SyntaxError> {
    headers.top_via().ok_or(SyntaxError::Header("Via"))?;
    for name in ["From", "To"] {
        // Of a response's, only the tags are used.
        let is_sound = if matches!(start, StartLine::Status(..)) {
            headers.has(name)
        } else {
            headers.has_address(name)
        };
        is_sound.then_some(()).ok_or(SyntaxError::Header(name))?;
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
    let mut lengths = headers.all("Content-Length");
    let Some(first) = lengths.next() else { return Ok(None) };
    if lengths.any(|other| other != first) {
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
