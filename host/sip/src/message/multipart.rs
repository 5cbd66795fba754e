//! Bodies of several parts (RFC 2046 5.1, RFC 5621).

use bytes::Bytes;

use super::parse::{decode, find_blank_line, read_headers};
use super::{Headers, SyntaxError};
use crate::{Params, sdp};

const MAX_PARTS: usize = 32;
const BODY_HEADERS: [&str; 6] = [
    "Content-Type",
    "Content-Disposition",
    "Content-Encoding",
    "Content-Language",
    "Content-ID",
    "Content-Transfer-Encoding",
];

/// One part of a body, or a whole simple body. A nested multipart stays one opaque part.
#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    pub headers: Headers,
    pub body: Bytes,
    /// The part as it arrived, headers included, so that it is passed on byte for byte.
    original: Option<Bytes>,
}

impl Part {
    pub fn new(content_type: &str, body: impl Into<Bytes>) -> Self {
        let mut headers = Headers::default();
        headers.push("Content-Type", content_type);
        Self { headers, body: body.into(), original: None }
    }

    /// The media type in lower case, without parameters.
    pub fn media_type(&self) -> String {
        Params::split(self.headers.get("Content-Type").unwrap_or("text/plain")).0.to_ascii_lowercase()
    }

    /// Whether this is the SDP that describes the session.
    pub fn is_session(&self) -> bool {
        describes_session(&self.headers)
    }

    fn read(original: Bytes) -> Result<Self, SyntaxError> {
        let (head_end, body_start) = match &original[..] {
            [b'\r', b'\n', ..] => (0, 2),
            [b'\n', ..] => (0, 1),
            bytes => find_blank_line(bytes).unwrap_or((bytes.len(), bytes.len())),
        };
        let (headers, outcome) = read_headers(&decode(&original[..head_end]));
        outcome.map_err(|_| SyntaxError::Multipart("has a part with unreadable headers"))?;
        Ok(Self { headers, body: original.slice(body_start..), original: Some(original) })
    }

    fn to_bytes(&self) -> Bytes {
        self.original.clone().unwrap_or_else(|| {
            let head: String =
                self.headers.iter().flat_map(|(name, value)| [name, ": ", value, "\r\n"]).collect();
            [head.as_bytes(), b"\r\n", &self.body].concat().into()
        })
    }
}

fn describes_session(headers: &Headers) -> bool {
    headers.is("Content-Type", sdp::CONTENT_TYPE)
        && (!headers.has("Content-Disposition") || headers.is("Content-Disposition", "session"))
}

/// A body's session description, and its other parts.
pub fn split_session(headers: &Headers, body: &Bytes) -> Result<(Option<Bytes>, Vec<Part>), SyntaxError> {
    if !body.is_empty() && describes_session(headers) {
        return Ok((Some(body.clone()), Vec::new()));
    }
    let mut parts = read_parts(headers, body)?;
    Ok((parts.iter().position(Part::is_session).map(|index| parts.remove(index).body), parts))
}

/// The parts of a message's body: none, itself, or those of a multipart.
pub fn read_parts(headers: &Headers, body: &Bytes) -> Result<Vec<Part>, SyntaxError> {
    if body.is_empty() {
        return Ok(Vec::new());
    }
    let (media_type, params) = Params::split(headers.get("Content-Type").unwrap_or_default());
    if !media_type.to_ascii_lowercase().starts_with("multipart/") {
        let mut own = Headers::default();
        own.copy(headers, &BODY_HEADERS);
        return Ok(vec![Part { headers: own, body: body.clone(), original: None }]);
    }
    let boundary = params.get("boundary").filter(|boundary| !boundary.is_empty());
    let delimiter = format!("--{}", boundary.ok_or(SyntaxError::Multipart("has no boundary"))?);
    let (mut parts, mut start) = (Vec::new(), None);
    for at in memchr::memmem::find_iter(body, &delimiter).filter(|&at| at == 0 || body[at - 1] == b'\n') {
        let rest = &body[at + delimiter.len()..];
        let line_length = memchr::memchr(b'\n', rest).map_or(rest.len(), |end| end + 1);
        let closes = match rest[..line_length].trim_ascii() {
            b"" => false,
            b"--" => true,
            _ => continue,
        };
        if let Some(start) = start {
            // The line end before a delimiter belongs to the delimiter.
            let end = if body[..at].ends_with(b"\r\n") { at - 2 } else { at - 1 };
            parts.push(Part::read(body.slice(start..end.max(start)))?);
        }
        if parts.len() > MAX_PARTS {
            return Err(SyntaxError::Multipart("has too many parts"));
        }
        if closes {
            return Ok(parts);
        }
        start = Some(at + delimiter.len() + line_length);
    }
    Err(SyntaxError::Multipart("has no closing boundary"))
}

/// Joins parts into a body, and sets the headers that describe it.
pub fn write_parts(headers: &mut Headers, parts: &[Part]) -> Bytes {
    BODY_HEADERS.iter().for_each(|name| headers.remove(name));
    match parts {
        [] => return Bytes::new(),
        [only] => {
            headers.copy(&only.headers, &BODY_HEADERS);
            return only.body.clone();
        }
        _ => {}
    }
    let parts: Vec<Bytes> = parts.iter().map(Part::to_bytes).collect();
    let boundary = boundary_absent_from(&parts);
    headers.push("Content-Type", format_args!("multipart/mixed;boundary={boundary}"));
    let mut body = Vec::new();
    for part in &parts {
        body.extend([b"--", boundary.as_bytes(), b"\r\n", part, b"\r\n"].concat());
    }
    body.extend(format!("--{boundary}--\r\n").bytes());
    body.into()
}

/// Derived from the content, so that no sender can make us try many.
fn boundary_absent_from(parts: &[Bytes]) -> String {
    use std::hash::{DefaultHasher, Hash, Hasher};
    let mut hasher = DefaultHasher::new();
    loop {
        parts.hash(&mut hasher);
        let boundary = format!("part-{:016x}", hasher.finish());
        if parts.iter().all(|part| memchr::memmem::find(part, boundary.as_bytes()).is_none()) {
            return boundary;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(content_type: &str, body: &'static [u8]) -> Result<Vec<Part>, SyntaxError> {
        read_parts(&Part::new(content_type, "").headers, &Bytes::from_static(body))
    }

    #[test]
    fn binary_parts_survive_being_read_and_written() {
        let body = b"preamble\r\n--b\r\ncontent-type:image/png\r\n\r\n\xff\0\r\n--bb\r\n\r\n--b \r\n\r\nplain\r\n--b--";
        let parts = read("Multipart/Mixed; boundary=\"b\"", body).unwrap();
        assert_eq!(parts[0].body, &b"\xff\0\r\n--bb\r\n"[..]);
        assert_eq!((parts[1].media_type().as_str(), &parts[1].body[..]), ("text/plain", &b"plain"[..]));

        let mut headers = Headers::default();
        let written = write_parts(&mut headers, &parts);
        assert_eq!(read_parts(&headers, &written).unwrap(), parts);
    }

    #[test]
    fn a_cut_body_is_an_error() {
        let cut = read("multipart/mixed;boundary=b", b"--b\r\n\r\nhalf");
        assert_eq!(cut, Err(SyntaxError::Multipart("has no closing boundary")));
    }
}
