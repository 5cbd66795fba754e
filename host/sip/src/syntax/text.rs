//! Tokens, quoted strings and percent escapes.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// A table of the letters, the digits and `marks`, by byte.
pub(super) const fn alphanumeric_and(marks: &[u8]) -> [bool; 256] {
    let (mut table, mut at) = ([false; 256], 0);
    while at < table.len() {
        table[at] |= (at as u8).is_ascii_alphanumeric();
        if at < marks.len() {
            table[marks[at] as usize] = true;
        }
        at += 1;
    }
    table
}

/// How many bytes at the start are in the table.
#[inline]
pub(super) fn run_of(table: &[bool; 256], text: &str) -> usize {
    text.bytes().position(|byte| !table[usize::from(byte)]).unwrap_or(text.len())
}

/// The token at the start, which may be empty, and the rest.
#[inline]
pub(crate) fn split_token(text: &str) -> (&str, &str) {
    static TOKEN: [bool; 256] = alphanumeric_and(b"-.!%*_+`'~");
    text.split_at(run_of(&TOKEN, text))
}

/// `split_once` for an ASCII separator that is near the start, where a search's set-up would cost the most.
#[inline]
pub(crate) fn split_at_byte(text: &str, separator: u8) -> Option<(&str, &str)> {
    let at = text.bytes().position(|byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// The first `wanted` that is neither in a quoted string nor between angle brackets.
pub(crate) fn find_outside_quotes(text: &str, wanted: u8) -> Option<usize> {
    let (bytes, mut at) = (text.as_bytes(), 0);
    loop {
        at += memchr::memchr3(wanted, b'"', b'<', &bytes[at..])?;
        at += match bytes[at] {
            found if found == wanted => return Some(at),
            b'<' => memchr::memchr(b'>', &bytes[at..])? + 1,
            _ => quoted_length(&bytes[at..])?,
        };
    }
}

/// Of the quoted string at the start, with both its quotes.
fn quoted_length(bytes: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr::memchr2(b'"', b'\\', bytes.get(at..)?)?;
        if bytes[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// The first trimmed, non-empty piece, and what follows its separator.
pub(crate) fn first_piece(mut text: &str, separator: u8) -> Option<(&str, &str)> {
    let start = text.bytes().position(|byte| byte != separator && !byte.is_ascii_whitespace())?;
    text = &text[start..];
    let (piece, rest) =
        find_outside_quotes(text, separator).map_or((text, ""), |end| (&text[..end], &text[end + 1..]));
    Some((piece.trim_ascii_end(), rest))
}

/// The trimmed, non-empty pieces between separators.
pub(crate) fn split_outside_quotes(mut text: &str, separator: u8) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let piece;
        (piece, text) = first_piece(text, separator)?;
        Some(piece)
    })
}

/// Any text as a quoted string. Control characters become spaces.
pub fn quote(text: &str) -> String {
    let mut quoted = String::with_capacity(text.len() + 2);
    quoted.push('"');
    for character in text.chars() {
        if matches!(character, '"' | '\\') {
            quoted.push('\\');
        }
        quoted.push(if character.is_control() { ' ' } else { character });
    }
    quoted.push('"');
    quoted
}

/// The content of a quoted string, or the text itself if it is not one.
pub(crate) fn unquote(text: &str) -> Cow<'_, str> {
    let Some(inner) = text.strip_prefix('"').and_then(|text| text.strip_suffix('"')) else {
        return text.into();
    };
    if !inner.contains('\\') {
        return inner.into();
    }
    let mut characters = inner.chars();
    std::iter::from_fn(|| match characters.next()? {
        '\\' => characters.next(),
        other => Some(other),
    })
    .collect()
}

const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b':').remove(b'+');

/// Any text as the value of a URI parameter or URI header.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len() * 2);
    escaped.extend(utf8_percent_encode(text, RESERVED));
    escaped
}

/// Undoes percent escapes.
pub fn unescape(text: &str) -> Cow<'_, str> {
    if text.bytes().any(|byte| byte == b'%') {
        percent_decode_str(text).decode_utf8_lossy()
    } else {
        text.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_bind_before_brackets_and_separators() {
        let list = r#""A, \"B\" <" <sip:a,b@x>;+sip.instance="<urn:uuid:1,2>" , , <sip:c@x>"#;
        let pieces: Vec<_> = split_outside_quotes(list, b',').collect();
        assert_eq!(pieces, [r#""A, \"B\" <" <sip:a,b@x>;+sip.instance="<urn:uuid:1,2>""#, "<sip:c@x>"]);
    }

    #[test]
    fn quoted_text_stays_text() {
        assert_eq!(quote("a\"b\\\r\nVia: x"), r#""a\"b\\  Via: x""#);
        assert_eq!(unquote(&quote(r#"say "hi" \o/"#)), r#"say "hi" \o/"#);
    }

    #[test]
    fn escapes_what_would_end_a_parameter() {
        assert_eq!(escape("sip:a@x;b=c>"), "sip:a%40x%3Bb%3Dc%3E");
    }
}
