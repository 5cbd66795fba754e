use std::borrow::Cow;

use super::text::{split_at_byte, split_outside_quotes, unescape, unquote};

/// A view of `;name=value` pairs. Names ignore letter case.
#[derive(Clone, Copy, Debug)]
pub struct Params<'a>(pub &'a str);

impl<'a> Params<'a> {
    /// Splits `value;a=b` into the value and its parameters.
    pub fn split(header: &'a str) -> (&'a str, Self) {
        let end = memchr::memchr(b';', header.as_bytes());
        let (value, params) = end.map_or((header, ""), |end| (&header[..end], &header[end + 1..]));
        (value.trim_ascii(), Self(params))
    }

    /// Each parameter as it was written.
    pub fn written(self) -> impl Iterator<Item = &'a str> {
        split_outside_quotes(self.0, b';')
    }

    /// Each name with its unquoted value, which is empty for a flag.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, Cow<'a, str>)> {
        self.written().map(name_and_value).map(|(name, value)| (name, unquote(value)))
    }

    pub fn get(self, wanted: &str) -> Option<Cow<'a, str>> {
        self.written().find_map(|param| value_if_named(param, wanted)).map(unquote)
    }

    pub fn has(self, wanted: &str) -> bool {
        self.written().any(|param| value_if_named(param, wanted).is_some())
    }

    /// The parameters but for the named ones, each behind a semicolon.
    pub fn without(self, unwanted: &[&str]) -> String {
        let mut kept = String::new();
        for param in self.written() {
            let name = name_and_value(param).0;
            if !unwanted.iter().any(|unwanted| is_named(name, unwanted)) {
                kept.extend([";", param]);
            }
        }
        kept
    }
}

fn name_and_value(param: &str) -> (&str, &str) {
    split_at_byte(param, b'=')
        .map_or((param, ""), |(name, value)| (name.trim_ascii_end(), value.trim_ascii_start()))
}

/// In a URI even a name may be escaped.
fn is_named(name: &str, wanted: &str) -> bool {
    name.eq_ignore_ascii_case(wanted)
        || (name.len() >= wanted.len() + 2 && unescape(name).eq_ignore_ascii_case(wanted))
}

fn value_if_named<'a>(param: &'a str, wanted: &str) -> Option<&'a str> {
    let (first, initial) = (*param.as_bytes().first()?, *wanted.as_bytes().first()?);
    let (name, value) =
        (first == b'%' || first.eq_ignore_ascii_case(&initial)).then(|| name_and_value(param))?;
    is_named(name, wanted).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_flags_quoted_values_and_loose_spacing() {
        let (value, params) = Params::split(r#"Manual ; Require; actor = "principal;x" ;gr=urn:uuid:1"#);
        assert_eq!(value, "Manual");
        assert!(params.has("require"));
        assert_eq!(params.get("ACTOR").unwrap(), "principal;x");
        assert_eq!(params.without(&["actor"]), ";Require;gr=urn:uuid:1");
    }
}
