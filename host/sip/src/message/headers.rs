//! The headers of a message. What came is kept as one text, which copies of its lines share.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::sync::Arc;

use super::line::{Line, Name};
use crate::syntax::{Via, first_piece, is_name_addr, split_outside_quotes, tag_of};
use crate::{Method, NameAddr, Params};

/// Lines of a usual message. With one size for all, each takes the memory that the last left in the cache.
pub(super) const ROOM: usize = 16;

/// Header lines in order. Names ignore letter case, and a compact name means its long one.
#[derive(Default)]
pub struct Headers {
    received: Option<Arc<str>>,
    lines: Vec<Line>,
}

impl Clone for Headers {
    /// With room, since a copy is made to be added to.
    fn clone(&self) -> Self {
        let mut lines = Vec::with_capacity(if self.lines.is_empty() { 0 } else { self.lines.capacity() });
        lines.extend_from_slice(&self.lines);
        Self { received: self.received.clone(), lines }
    }
}

impl PartialEq for Headers {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

impl Headers {
    /// With room for a usual message.
    pub fn roomy() -> Self {
        Self { received: None, lines: Vec::with_capacity(ROOM) }
    }

    /// `lines` are those of `text`.
    pub(super) fn received(text: &str, lines: Vec<Line>) -> Self {
        Self { received: Some(text.into()), lines }
    }

    fn text(&self) -> &str {
        self.received.as_deref().unwrap_or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.lines.iter().map(|line| line.read(self.text()))
    }

    /// Every line but Content-Length, which is the writer's to give.
    fn written(&self) -> impl Iterator<Item = &Line> {
        self.lines.iter().filter(|line| line.value_if(Name::of("Content-Length"), self.text()).is_none())
    }

    pub(super) fn written_size(&self) -> usize {
        self.written().map(Line::size).sum()
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        self.written().for_each(|line| line.write(self.text(), out));
    }

    #[inline]
    pub fn push(&mut self, name: &str, value: impl Display) {
        self.insert(self.lines.len(), Name::of(name), value.to_string());
    }

    /// `push` for a value that is joined from pieces, which is much cheaper than formatting.
    #[inline]
    pub fn push_pieces(&mut self, name: &str, pieces: &[&str]) {
        self.insert(self.lines.len(), Name::of(name), pieces.concat());
    }

    #[inline]
    pub(crate) fn push_front(&mut self, name: &str, value: String) {
        self.insert(0, Name::of(name), value);
    }

    fn insert(&mut self, index: usize, name: Name<'_>, value: String) {
        self.lines.insert(index, Line::made(name, value));
    }

    #[inline]
    pub fn set(&mut self, name: &str, value: impl Display) {
        self.remove(name);
        self.push(name, value);
    }

    #[inline]
    pub fn set_if_absent(&mut self, name: &str, value: impl Display) {
        if !self.has(name) {
            self.push(name, value);
        }
    }

    #[inline]
    pub fn remove(&mut self, name: &str) {
        self.remove_named(Name::of(name));
    }

    fn remove_named(&mut self, name: Name<'_>) {
        if self.find(name, 0).is_some() {
            let text = self.received.as_deref().unwrap_or_default();
            self.lines.retain(|line| line.value_if(name, text).is_none());
        }
    }

    pub fn append(&mut self, mut other: Self) {
        if other.received.is_none() {
            self.lines.append(&mut other.lines);
        }
        other.lines.iter().for_each(|line| self.adopt(line, &other));
    }

    /// Adds every line of the named headers that `other` has.
    pub fn copy(&mut self, other: &Self, names: &[&str]) {
        for name in names.iter().map(|name| Name::of(name)) {
            let named = other.lines.iter().filter(|line| line.value_if(name, other.text()).is_some());
            named.for_each(|line| self.adopt(line, other));
        }
    }

    fn adopt(&mut self, line: &Line, from: &Self) {
        let is_foreign =
            from.received.as_ref().filter(|_| line.is_received()).is_some_and(|theirs| {
                !Arc::ptr_eq(self.received.get_or_insert_with(|| theirs.clone()), theirs)
            });
        if is_foreign {
            let (name, value) = line.read(from.text());
            self.push(name, value);
        } else {
            self.lines.push(line.clone());
        }
    }

    /// Takes off the first value of a list such as Via or Route, and puts `replacement` there.
    pub fn replace_first(&mut self, name: &str, replacement: Option<&str>) {
        let name = Name::of(name);
        let Some((index, old)) = self.find(name, 0) else { return };
        let others = first_piece(old, b',').map_or("", |(_, others)| others.trim_ascii_start());
        self.lines[index] = match (replacement, others) {
            (None, "") => return drop(self.lines.remove(index)),
            (None, only) | (Some(only), "") => Line::made(name, only.to_owned()),
            (Some(first), others) => Line::made(name, [first, ", ", others].concat()),
        };
    }

    /// The index and the value of the first line of this name, at `from` or later.
    #[inline(never)]
    fn find(&self, name: Name<'_>, from: usize) -> Option<(usize, &str)> {
        let text = self.text();
        (from..).zip(&self.lines[from..]).find_map(|(index, line)| Some((index, line.value_if(name, text)?)))
    }

    /// The value of each line with this name.
    #[inline]
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let (name, mut next) = (Name::of(name), 0);
        std::iter::from_fn(move || {
            let (index, value) = self.find(name, next)?;
            next = index + 1;
            Some(value)
        })
    }

    #[inline]
    pub fn get(&self, name: &str) -> Option<&str> {
        self.find(Name::of(name), 0).map(|(_, value)| value)
    }

    #[inline]
    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// The items of a comma-separated header, over all its lines.
    #[inline]
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.all(name).flat_map(|value| split_outside_quotes(value, b','))
    }

    /// The first of those items.
    #[inline]
    pub(crate) fn first(&self, name: &str) -> Option<&str> {
        self.all(name).find_map(|value| first_piece(value, b',')).map(|(first, _)| first)
    }

    #[inline]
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
        let first = self.first(name)?.parse().ok();
        // An unquoted display name may hold a comma, so try the whole line too.
        first.or_else(|| self.addresses(name).next()).or_else(|| self.get(name)?.parse().ok())
    }

    /// Whether `address` would find one, without building it.
    pub(crate) fn has_address(&self, name: &str) -> bool {
        self.get(name).is_some_and(|whole| is_name_addr(whole) || self.list(name).any(is_name_addr))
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
        let digits = self.get("CSeq").and_then(|value| value.split_ascii_whitespace().next());
        digits.and_then(|digits| digits.parse().ok()).unwrap_or(0)
    }

    #[inline]
    pub fn tag(&self, name: &str) -> Option<Cow<'_, str>> {
        tag_of(self.get(name)?)
    }

    pub(crate) fn top_via(&self) -> Option<Via<'_>> {
        Via::parse(self.first("Via")?)
    }

    /// Whether the top Via tells the truth about a request that came from `source`.
    pub(crate) fn is_truthful(&self, source: crate::Flow) -> bool {
        self.top_via().is_some_and(|via| via.is_truthful(source.remote))
    }

    /// Whether a request has passed no proxy.
    pub fn is_direct(&self) -> bool {
        self.list("Via").nth(1).is_none()
    }

    /// Where the first sender of a request believes it is.
    pub fn origin(&self) -> Option<std::net::SocketAddr> {
        Via::parse(self.list("Via").last()?)?.sent_by()
    }

    /// The hosts that a request has passed before the last, going back, each with the transport by which it sent it.
    /// An entry is only as true as the host after it is trusted.
    pub fn earlier_hops(&self) -> impl Iterator<Item = (std::net::IpAddr, &str)> {
        self.list("Via").skip(1).map_while(|via| Via::parse(via)?.source())
    }

    /// That of the top Via.
    pub(crate) fn branch(&self) -> Option<Cow<'_, str>> {
        Params::split(self.first("Via")?).1.get("branch")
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
    fn lines_of_two_messages_keep_their_values_when_mixed() {
        let read = |text| super::super::parse::read_headers(text).0;
        let (first, second) = (read("TO :  a\r\nVia: 1, 2\r\n"), read("Subject: b\nVia: 3\rc\n"));
        let mut mixed = Headers::default();
        mixed.copy(&first, &["Via", "To"]);
        mixed.append(second);
        mixed.replace_first("Via", None);
        let mut written = Vec::new();
        mixed.write(&mut written);
        assert_eq!(written, b"Via: 2\r\nTO :  a\r\nSubject: b\r\nVia: 3 c\r\n");
    }

    #[test]
    fn a_value_cannot_start_another_header() {
        let mut headers = Headers::default();
        headers.push("Subject", "hello\r\nTo: <sip:other@x>");
        assert_eq!(headers.get("Subject"), Some("hello  To: <sip:other@x>"));
    }
}
