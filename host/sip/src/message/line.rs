//! One header line, and the one module that knows rsip. Its model holds the headers that we make. We use
//! neither its parser, which rejects valid messages, nor its writer, which corrupts binary bodies.

use rsip::Header;
use rsip::headers::UntypedHeader;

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

/// A header's long name, ready to be looked for.
#[derive(Clone, Copy)]
pub(super) struct Name<'a> {
    text: &'a str,
    /// Tells most names apart in one comparison, whatever their letter case.
    outline: u32,
}

impl<'a> Name<'a> {
    /// Inlined, so that it costs nothing for a literal.
    #[inline(always)]
    pub fn of(name: &'a str) -> Self {
        let text = long_name(name);
        let letter = |at: usize| text.as_bytes().get(at).map_or(0, |letter| letter | 0x20);
        let outline =
            [text.len() as u8, letter(0), letter(text.len() / 2), letter(text.len().wrapping_sub(1))];
        Self { text, outline: u32::from_le_bytes(outline) }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Line {
    outline: u32,
    content: Content,
}

#[derive(Clone, Debug)]
enum Content {
    /// Places in the text that came, which is passed on as it is.
    Received { start: u32, name_end: u32, value: u32, end: u32 },
    /// Boxed, so that a message's lines take few cache lines.
    Made(Box<Header>),
}

impl Line {
    pub fn made(name: Name<'_>, mut value: String) -> Self {
        // Whatever a value holds, it must not start another header.
        if memchr::memchr2(b'\r', b'\n', value.as_bytes()).is_some() {
            value = value.replace(['\r', '\n'], " ");
        }
        Self { outline: name.outline, content: Content::Made(Box::new(to_model(name.text, value))) }
    }

    /// The line that lies at `start..end` of the text, starts with a long `name` and ends with `value`.
    pub fn received(name: &str, value: &str, start: u32, end: u32) -> Self {
        let (name_end, value) = (start + name.len() as u32, end - value.len() as u32);
        Self { outline: Name::of(name).outline, content: Content::Received { start, name_end, value, end } }
    }

    pub fn is_received(&self) -> bool {
        matches!(self.content, Content::Received { .. })
    }

    /// The name and the value. `text` is what its message was read from.
    #[inline]
    pub fn read<'a>(&'a self, text: &'a str) -> (&'a str, &'a str) {
        match self.content {
            Content::Received { start, name_end, value, end } => {
                (&text[start as usize..name_end as usize], &text[value as usize..end as usize])
            }
            Content::Made(ref header) => from_model(header),
        }
    }

    #[inline]
    pub fn value_if<'a>(&'a self, name: Name<'_>, text: &'a str) -> Option<&'a str> {
        if self.outline == name.outline { self.confirm(name.text, text) } else { None }
    }

    #[inline(never)]
    fn confirm<'a>(&'a self, name: &str, text: &'a str) -> Option<&'a str> {
        let (own, value) = self.read(text);
        (own == name || own.eq_ignore_ascii_case(name)).then_some(value)
    }

    pub fn size(&self) -> usize {
        match self.content {
            Content::Received { start, end, .. } => (end - start) as usize + 2,
            Content::Made(ref header) => {
                let (name, value) = from_model(header);
                name.len() + separator(value).len() + value.len() + 2
            }
        }
    }

    pub fn write(&self, text: &str, out: &mut Vec<u8>) {
        match self.content {
            Content::Received { start, end, .. } => {
                out.extend_from_slice(&text.as_bytes()[start as usize..end as usize])
            }
            Content::Made(ref header) => {
                let (name, value) = from_model(header);
                out.extend_from_slice(name.as_bytes());
                out.extend_from_slice(separator(value));
                out.extend_from_slice(value.as_bytes());
            }
        }
        out.extend_from_slice(b"\r\n");
    }
}

fn separator(value: &str) -> &'static [u8] {
    if value.is_empty() { b":" } else { b": " }
}
