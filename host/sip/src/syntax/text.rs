//! Tokens, quoted strings and percent escapes.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

pub(crate) fn is_token(text: &str) -> bool {
    let is_mark = |byte| matches!(byte, b'-' | b'.' | b'!' | b'%' | b'*' | b'_' | b'+' | b'`' | b'\'' | b'~');
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || is_mark(byte))
}

/// `split_once` for an ASCII separator that is near the start, where a search's set-up would cost the most.
#[inline]
pub(crate) fn split_at_byte(text: &str, separator: u8) -> Option<(&str, &str)> {
    let at = text.bytes().position(|byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// The first `wanted` that is neither in a quoted string nor between angle brackets.
pub(crate) fn find_outside_quotes(text: &str, wanted: u8) -> Option<usize> {
    let first = memchr::memchr3(wanted, b'"', b'<', text.as_bytes())?;
    if text.as_bytes()[first] == wanted {
        return Some(first);
    }
    let (mut quoted, mut escaped, mut bracketed) = (false, false, false);
    let found = text[first..].bytes().position(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' if !bracketed => quoted = !quoted,
            _ if quoted => {}
            b'>' if bracketed => bracketed = false,
            _ if bracketed => {}
            _ if byte == wanted => return true,
            b'<' => bracketed = true,
            _ => {}
        }
        false
    });
    found.map(|at| first + at)
}

/// The trimmed, non-empty pieces between separators.
pub(crate) fn split_outside_quotes(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = find_outside_quotes(text, separator);
        rest = end.map(|end| &text[end + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim())
    })
    .filter(|piece| !piece.is_empty())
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
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Undoes percent escapes.
pub fn unescape(text: &str) -> Cow<'_, str> {
    percent_decode_str(text).decode_utf8_lossy()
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
