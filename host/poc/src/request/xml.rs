//! Reading and writing XML. Elements and attributes are matched by their local names.

use std::borrow::Cow;

use roxmltree::{Document, Node, ParsingOptions};

const MAX_DEPTH: usize = 32;

/// The text of a document in UTF-8, UTF-16 or a declared legacy encoding, without its byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    let declared = || {
        let head = String::from_utf8_lossy(&bytes[..bytes.len().min(100)]);
        let label = head
            .trim_start()
            .strip_prefix("<?xml")?
            .split_once("encoding")?
            .1
            .split(['"', '\''])
            .nth(1)?
            .to_owned();
        // Bytes in which the declaration can be read as ASCII are not UTF-16, whatever they claim.
        encoding_rs::Encoding::for_label(label.as_bytes()).filter(|encoding| encoding.is_ascii_compatible())
    };
    let encoding = match bytes {
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        _ => declared().unwrap_or(encoding_rs::UTF_8),
    };
    match encoding.decode(bytes) {
        (text, _, false) => Ok(text),
        (text, used, true) => {
            let line = text.split('\u{fffd}').next().unwrap_or_default().split('\n').count();
            Err(format!("line {line} is not valid {}; save it as UTF-8", used.name()))
        }
    }
}

/// Refuses a DTD, so that no entity is ever expanded, and deep nesting, on which the parser recurses.
pub fn parse(text: &str) -> Result<Document<'_>, String> {
    if nests_too_deeply(text) {
        return Err(format!("the XML nests more than {MAX_DEPTH} deep"));
    }
    let options = ParsingOptions { allow_dtd: false, ..ParsingOptions::default() };
    Document::parse_with_options(text.trim_start(), options)
        .map_err(|error| format!("the XML cannot be read: {error}"))
}

fn nests_too_deeply(text: &str) -> bool {
    use xmlparser::{ElementEnd, Token, Tokenizer};
    let mut depth = 0_usize;
    Tokenizer::from(text.trim_start()).map_while(Result::ok).any(|token| {
        match token {
            Token::ElementEnd { end: ElementEnd::Open, .. } => depth += 1,
            Token::ElementEnd { end: ElementEnd::Close(..), .. } => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > MAX_DEPTH
    })
}

pub fn all<'a, 'input>(node: Node<'a, 'input>, name: &'a str) -> impl Iterator<Item = Node<'a, 'input>> {
    node.descendants().filter(move |node| node.tag_name().name() == name)
}

pub fn first<'a, 'input>(node: Node<'a, 'input>, name: &'a str) -> Option<Node<'a, 'input>> {
    all(node, name).next()
}

pub fn attribute<'a>(node: Node<'a, '_>, name: &str) -> Option<&'a str> {
    node.attributes().find(|attribute| attribute.name() == name).map(|attribute| attribute.value().trim())
}

/// All the text within an element, trimmed.
pub fn text(node: Node<'_, '_>) -> String {
    node.descendants()
        .filter(Node::is_text)
        .filter_map(|node| node.text())
        .collect::<String>()
        .trim()
        .to_owned()
}

pub fn is_true(value: &str) -> bool {
    value == "1" || value.eq_ignore_ascii_case("true")
}

/// Any text as element content or an attribute value. What XML cannot hold is dropped.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars().filter(|c| !c.is_control() && !matches!(c, '\u{fffe}' | '\u{ffff}')) {
        match character {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            other => escaped.push(other),
        }
    }
    escaped
}
