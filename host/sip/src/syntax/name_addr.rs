use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use super::text::{find_outside_quotes, quote, split_token, unquote};
use super::{Params, Uri};
use crate::SyntaxError;

/// The value of From, To, Contact, Route and their like: `"Name" <uri>;params`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NameAddr {
    pub name: Option<String>,
    pub uri: Uri,
    params: String,
}

impl NameAddr {
    pub fn new(name: Option<&str>, uri: Uri) -> Self {
        Self { name: name.map(str::to_owned), uri, params: String::new() }
    }

    /// As in a header.
    pub fn to_text(&self) -> String {
        let name = self.name.as_deref().map(|name| quote(name) + " ").unwrap_or_default();
        [&name, "<", self.uri.as_str(), ">", &self.params].concat()
    }

    /// The header's parameters, as opposed to the URI's.
    pub fn params(&self) -> Params<'_> {
        Params(&self.params)
    }

    /// Adds one parameter, written as `name` or `name=value`.
    #[must_use]
    pub fn with_param(mut self, param: &str) -> Self {
        self.params.reserve(48);
        self.params.push(';');
        self.params.push_str(param);
        self
    }

    #[must_use]
    pub fn without_params(mut self, names: &[&str]) -> Self {
        self.params = self.params().without(names);
        self
    }
}

fn split(text: &str) -> Option<(&str, &str, &str)> {
    let Some(open) = find_outside_quotes(text, b'<') else {
        // Without brackets every parameter belongs to the header (RFC 3261 20.10).
        let (uri, params) = text.split_at(memchr::memchr(b';', text.as_bytes()).unwrap_or(text.len()));
        return Some(("", uri.trim_ascii(), params));
    };
    let close = open + memchr::memchr(b'>', &text.as_bytes()[open..])?;
    Some((text[..open].trim_ascii(), text[open + 1..close].trim_ascii(), text[close + 1..].trim_ascii()))
}

pub(crate) fn is_name_addr(text: &str) -> bool {
    split(text).is_some_and(|(_, uri, _)| super::uri::is_uri(uri))
}

/// The tag of a From or To value.
pub(crate) fn tag_of(header: &str) -> Option<Cow<'_, str>> {
    let params = split(header)?.2;
    match params.strip_prefix(";tag=").map(split_token) {
        Some((tag, "")) => Some(tag.into()),
        _ => Params(params).get("tag"),
    }
}

impl FromStr for NameAddr {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let (name, uri, params) = split(text).ok_or(SyntaxError::Uri)?;
        let name = Some(unquote(name)).filter(|name| !name.is_empty()).map(Cow::into_owned);
        Ok(Self { name, uri: uri.parse()?, params: params.to_owned() })
    }
}

impl fmt::Display for NameAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.to_text())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_header_and_uri_parameters_apart() {
        let text = r#""Ann <\"A\">" <sip:ann@x;lr=on>;+sip.instance="<urn:uuid:1>";tag=7"#;
        let parsed: NameAddr = text.parse().unwrap();
        assert_eq!(parsed.name.as_deref(), Some(r#"Ann <"A">"#));
        assert!(parsed.uri.params().has("lr") && !parsed.params().has("lr"));
        assert_eq!(parsed.to_string(), text);
        assert_eq!(tag_of(text).unwrap(), "7");
    }

    #[test]
    fn without_brackets_parameters_belong_to_the_header() {
        let parsed: NameAddr = r#"sip:ann@x ;tag=7;+sip.instance="<urn:a>""#.parse().unwrap();
        assert_eq!(parsed.uri.as_str(), "sip:ann@x");
        assert_eq!(parsed.params().get("tag").unwrap(), "7");
    }
}
