use std::borrow::Cow;

use super::text::{split_at_byte, split_outside_quotes, unescape, unquote};

/// A view of `;name=value` pairs. Names ignore letter case.
#[derive(Clone, Copy, Debug)]
pub struct Params<'a>(pub &'a str);

impl<'a> Params<'a> {
    /// Splits `value;a=b` into the value and its parameters.
    pub fn split(header: &'a str) -> (&'a str, Self) {
        let (value, params) = split_at_byte(header, b';').unwrap_or((header, ""));
        (value.trim(), Self(params))
    }

    /// Each parameter as it was written.
    pub fn written(self) -> impl Iterator<Item = &'a str> {
        split_outside_quotes(self.0, b';')
    }

    /// Each name with its unquoted value, which is empty for a flag.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, Cow<'a, str>)> {
        self.written().map(|param| {
            let (name, value) = split_at_byte(param, b'=').unwrap_or((param, ""));
            (name.trim_end(), unquote(value.trim_start()))
        })
    }

    pub fn get(self, wanted: &str) -> Option<Cow<'a, str>> {
        // In a URI even a name may be escaped.
        let is_wanted = |name: &str| {
            name.eq_ignore_ascii_case(wanted)
                || (name.len() > wanted.len()
                    && name.contains('%')
                    && unescape(name).eq_ignore_ascii_case(wanted))
        };
        self.iter().find(|(name, _)| is_wanted(name)).map(|(_, value)| value)
    }

    pub fn has(self, wanted: &str) -> bool {
        self.get(wanted).is_some()
    }

    /// The parameters but for the named ones, each behind a semicolon.
    pub fn without(self, unwanted: &[&str]) -> String {
        self.written()
            .filter(|param| !unwanted.iter().any(|name| Params(param).has(name)))
            .flat_map(|param| [";", param])
            .collect()
    }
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
