//! The one module that knows rsip. Its header model stores the values; we never use its parser,
//! which rejects valid messages, or its writer, which corrupts binary bodies.

use std::borrow::Cow;
use std::fmt::Display;

use rsip::Header;
use rsip::headers::UntypedHeader;

use crate::syntax::{Via, is_name_addr, split_outside_quotes, tag_of};
use crate::{Method, NameAddr, Params};

macro_rules! modelled_headers {
    ($($variant:ident => $name:literal,)*) => {
        fn to_model(name: &str, value: String) -> Header {
            $(if name.eq_ignore_ascii_case($name) {
                return Header::$variant(value.into());
            })*
            Header::Other(name.to_owned(), value)
        }

        fn from_model(header: &Header) -> (&str, &str) {
            match header {
                $(Header::$variant(header) => ($name, header.value()),)*
                Header::Other(name, value) => (name, value),
                _ => unreachable!("`to_model` makes every header, and makes no other variant"),
            }
        }
    };
}

modelled_headers! {
    Via => "Via",
    From => "From",
    To => "To",
    CallId => "Call-ID",
    CSeq => "CSeq",
    Contact => "Contact",
    MaxForwards => "Max-Forwards",
    ContentLength => "Content-Length",
    ContentType => "Content-Type",
    Route => "Route",
    RecordRoute => "Record-Route",
    Allow => "Allow",
    Supported => "Supported",
    Require => "Require",
    Expires => "Expires",
    Event => "Event",
    Server => "Server",
    UserAgent => "User-Agent",
    Subject => "Subject",
    Warning => "Warning",
}

#[inline]
fn long_name(name: &str) -> &str {
    let &[letter] = name.as_bytes() else { return name };
    match letter.to_ascii_lowercase() {
        b'a' => "Accept-Contact",
        b'b' => "Referred-By",
        b'c' => "Content-Type",
        b'd' => "Request-Disposition",
        b'e' => "Content-Encoding",
        b'f' => "From",
        b'i' => "Call-ID",
        b'j' => "Reject-Contact",
        b'k' => "Supported",
        b'l' => "Content-Length",
        b'm' => "Contact",
        b'o' => "Event",
        b'r' => "Refer-To",
        b's' => "Subject",
        b't' => "To",
        b'u' => "Allow-Events",
        b'v' => "Via",
        b'x' => "Session-Expires",
        b'y' => "Identity",
        _ => name,
    }
}

/// Tells most names apart in one comparison, whatever their letter case.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Outline([u8; 4]);

impl Outline {
    #[inline]
    fn of(name: &str) -> Self {
        let letter = |at: usize| name.as_bytes().get(at).map_or(0, |letter| letter | 0x20);
        Self([name.len() as u8, letter(0), letter(name.len() / 2), letter(name.len().saturating_sub(1))])
    }
}

#[derive(Clone, Debug, PartialEq)]
struct Line(Outline, Header);

impl Line {
    fn new(name: &str, mut value: String) -> Self {
        // Whatever a value holds, it must not start another header.
        if memchr::memchr2(b'\r', b'\n', value.as_bytes()).is_some() {
            value = value.replace(['\r', '\n'], " ");
        }
        let name = long_name(name);
        Self(Outline::of(name), to_model(name, value))
    }

    /// A test for lines of this name, which gives their value.
    #[inline]
    fn named(name: &str) -> impl Fn(&Self) -> Option<&str> {
        let name = long_name(name);
        let outline = Outline::of(name);
        move |line| {
            let (own, value) = (line.0 == outline).then(|| from_model(&line.1))?;
            (own == name || own.eq_ignore_ascii_case(name)).then_some(value)
        }
    }
}

/// Header lines in order. Names ignore letter case, and a compact name means its long one.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Headers(Vec<Line>);

impl Headers {
    /// With room for a usual message.
    pub(crate) fn roomy() -> Self {
        Self(Vec::with_capacity(16))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|line| from_model(&line.1))
    }

    pub fn push(&mut self, name: &str, value: impl Display) {
        self.0.push(Line::new(name, value.to_string()));
    }

    pub fn push_front(&mut self, name: &str, value: impl Display) {
        self.0.insert(0, Line::new(name, value.to_string()));
    }

    pub fn set(&mut self, name: &str, value: impl Display) {
        self.remove(name);
        self.push(name, value);
    }

    pub fn set_if_absent(&mut self, name: &str, value: impl Display) {
        if !self.has(name) {
            self.push(name, value);
        }
    }

    pub fn remove(&mut self, name: &str) {
        let value_of = Line::named(name);
        self.0.retain(|line| value_of(line).is_none());
    }

    pub fn append(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }

    /// Adds every line of the named headers that `other` has.
    pub fn copy(&mut self, other: &Self, names: &[&str]) {
        for value_of in names.iter().map(|name| Line::named(name)) {
            self.0.extend(other.0.iter().filter(|line| value_of(line).is_some()).cloned());
        }
    }

    /// Takes off the first value of a list such as Via or Route, and puts `replacement` there.
    pub fn replace_first(&mut self, name: &str, replacement: Option<&str>) {
        let value_of = Line::named(name);
        let found = self.0.iter().enumerate().find_map(|(index, line)| Some((index, value_of(line)?)));
        let Some((index, old)) = found else { return };
        let others = split_outside_quotes(old, b',').skip(1);
        let value = replacement.into_iter().chain(others).collect::<Vec<_>>().join(", ");
        if value.is_empty() {
            self.0.remove(index);
        } else {
            self.0[index] = Line::new(name, value);
        }
    }

    /// The value of each line with this name.
    #[inline]
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter_map(Line::named(name))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// The items of a comma-separated header, over all its lines.
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.all(name).flat_map(|value| split_outside_quotes(value, b','))
    }

    pub fn lists(&self, name: &str, token: &str) -> bool {
        self.list(name).any(|item| item.eq_ignore_ascii_case(token))
    }

    /// Whether the value before any parameters is `wanted`, in any letter case.
    pub fn is(&self, name: &str, wanted: &str) -> bool {
        self.get(name).is_some_and(|value| Params::split(value).0.eq_ignore_ascii_case(wanted))
    }

    /// The number before any parameters. One too large counts as the largest (RFC 3261 20.19).
    pub fn number(&self, name: &str) -> Option<u32> {
        let digits = Params::split(self.get(name)?).0;
        let numeric = !digits.is_empty() && digits.bytes().all(|b| b.is_ascii_digit());
        numeric.then(|| digits.parse().unwrap_or(u32::MAX))
    }

    /// The first readable address in the header.
    pub fn address(&self, name: &str) -> Option<NameAddr> {
        // An unquoted display name may hold a comma, so try the whole line too.
        self.addresses(name).next().or_else(|| self.get(name)?.parse().ok())
    }

    /// Whether `address` would find one, without building it.
    pub(crate) fn has_address(&self, name: &str) -> bool {
        self.get(name).into_iter().chain(self.list(name)).any(is_name_addr)
    }

    pub fn addresses(&self, name: &str) -> impl Iterator<Item = NameAddr> {
        self.list(name).filter_map(|item| item.parse().ok())
    }

    /// Whether the sender listed an option tag in Supported or Require.
    pub fn supports(&self, option: &str) -> bool {
        self.lists("Supported", option) || self.lists("Require", option)
    }

    pub fn call_id(&self) -> &str {
        self.get("Call-ID").unwrap_or_default()
    }

    pub fn cseq(&self) -> Option<(u32, Method)> {
        let mut words = self.get("CSeq")?.split_ascii_whitespace();
        Some((words.next()?.parse().ok()?, words.next()?.into()))
    }

    pub(crate) fn sequence(&self) -> u32 {
        self.cseq().map_or(0, |(number, _)| number)
    }

    pub(crate) fn tag(&self, name: &str) -> Option<Cow<'_, str>> {
        tag_of(self.get(name)?)
    }

    pub(crate) fn top_via(&self) -> Option<Via<'_>> {
        Via::parse(self.list("Via").next()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compact_names_and_letter_case_find_the_same_header() {
        let mut headers = Headers::default();
        headers.push("k", "timer, 100rel");
        headers.push("SUPPORTED", "pref");
        assert_eq!(headers.list("Supported").collect::<Vec<_>>(), ["timer", "100rel", "pref"]);
        headers.replace_first("Supported", None);
        assert_eq!(headers.get("K"), Some("100rel"));
    }

    #[test]
    fn a_value_cannot_start_another_header() {
        let mut headers = Headers::default();
        headers.push("Subject", "hello\r\nTo: <sip:other@x>");
        assert_eq!(headers.get("Subject"), Some("hello  To: <sip:other@x>"));
    }
}
