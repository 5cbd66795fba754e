//! PoC addresses, in the one spelling by which they are compared.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use talkburst_sip::{Uri, unescape};

/// A user's or group's address: `sip:ann@poc.example` or `tel:+15550100`.
///
/// The scheme and host are in lower case, and there are no parameters or needless escapes. The user
/// part keeps its case (RFC 3261 19.1.4).
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address(Arc<str>);

impl Address {
    /// `None` for a scheme other than `sip`, `sips` and `tel`.
    pub fn of(uri: &Uri) -> Option<Self> {
        if uri.is_sip() {
            return Some(Self::from_parts(uri.user(), uri.host(), uri.port()));
        }
        let number = without_separators(&unescape(uri.host()));
        let is_number =
            !number.is_empty() && number.chars().all(|c| c.is_ascii_hexdigit() || "+*".contains(c));
        (uri.scheme().eq_ignore_ascii_case("tel") && is_number).then(|| Self(format!("tel:{number}").into()))
    }

    /// What a person types: a whole address, one with no scheme, or a name in `domain`.
    pub fn typed(text: &str, domain: &str) -> Option<Self> {
        let text = text.trim();
        match (text.contains(':'), text.contains('@')) {
            _ if text.is_empty() || text.len() > 256 => None,
            (true, _) => text.parse().ok(),
            (false, true) => format!("sip:{text}").parse().ok(),
            (false, false) => format!("sip:{}@{domain}", talkburst_sip::escape(text)).parse().ok(),
        }
    }

    pub(crate) fn from_parts(user: Option<&str>, host: &str, port: Option<u16>) -> Self {
        let mut text = String::with_capacity(96) + "sip:";
        if let Some(user) = user.map(unescape) {
            let is_number =
                user.starts_with('+') && user[1..].chars().all(|c| c.is_ascii_digit() || "-.()".contains(c));
            for byte in (if is_number { without_separators(&user).into() } else { user }).bytes() {
                if byte.is_ascii_alphanumeric() || b"-_.!~*'()&=+$/".contains(&byte) {
                    text.push(byte.into());
                } else {
                    text.push_str(&format!("%{byte:02X}"));
                }
            }
            text.push('@');
        }
        let host_start = text.len();
        text.push_str(host.strip_suffix('.').filter(|host| !host.is_empty()).unwrap_or(host));
        text[host_start..].make_ascii_lowercase();
        text.extend(port.map(|port| format!(":{port}")));
        Self(text.as_str().into())
    }

    /// The alias of an anonymous participant.
    pub(crate) fn anonymous(number: u32) -> Self {
        Self(format!("sip:anonymous-{number}@anonymous.invalid").into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The user part, or the whole number of a `tel:` address.
    pub fn user(&self) -> &str {
        let rest = &self.0[4..];
        rest.split_once('@').map_or(rest, |(user, _)| user)
    }

    pub fn domain(&self) -> &str {
        memchr::memchr(b'@', self.0.as_bytes()).map_or("", |at| &self.0[at + 1..])
    }

    pub fn uri(&self) -> Uri {
        self.0.parse().expect("an address is made from the parts of a valid URI")
    }
}

fn without_separators(number: &str) -> String {
    number.replace(['-', '.', '(', ')'], "")
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.trim().parse().ok().and_then(|uri: Uri| Self::of(&uri));
        address.ok_or_else(|| format!("{text:?} is not an address such as sip:ann@poc.example"))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl Borrow<str> for Address {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// A set of addresses in an access rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pattern {
    One(Address),
    /// Everyone, or everyone in a domain, but for the exceptions (RFC 4745 7.1.3).
    Many {
        domain: Option<String>,
        except: Vec<Pattern>,
    },
}

impl Pattern {
    pub fn domain(domain: Option<&str>) -> Self {
        Self::Many { domain: domain.map(|domain| domain.trim().to_ascii_lowercase()), except: Vec::new() }
    }

    /// The same set without `others`.
    pub fn except(self, others: Vec<Self>) -> Self {
        match self {
            Self::One(one) if Self::any(&others, &one) => Self::domain(None).except(vec![Self::domain(None)]),
            Self::One(one) => Self::One(one),
            Self::Many { domain, except } => Self::Many { domain, except: [except, others].concat() },
        }
    }

    pub fn matches(&self, address: &Address) -> bool {
        match self {
            Self::One(one) => one == address,
            Self::Many { domain, except } => {
                domain.as_ref().is_none_or(|domain| domain == address.domain()) && !Self::any(except, address)
            }
        }
    }

    pub fn any(patterns: &[Self], address: &Address) -> bool {
        patterns.iter().any(|pattern| pattern.matches(address))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::One(one) => one.fmt(f),
            Self::Many { domain, except } => {
                f.write_str(&domain.as_ref().map_or("*".into(), |domain| format!("sip:*@{domain}")))?;
                except.iter().try_for_each(|other| write!(f, " except ({other})"))
            }
        }
    }
}

/// `*`, `sip:*@poc.example`, or one address.
impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim() == "*" {
            return Ok(Self::domain(None));
        }
        let address: Address = text.parse()?;
        Ok(if address.user() == "*" { Self::domain(Some(address.domain())) } else { Self::One(address) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_address_are_equal() {
        for (written, canonical) in [
            ("SIPS:%61nn:secret@POC.Example.;transport=tcp?x=y", "sip:ann@poc.example"),
            ("sip:Ann%20B%3c@[::1]:5070", "sip:Ann%20B%3C@[::1]:5070"),
            ("sip:+1-555-0100@x;user=phone", "sip:+15550100@x"),
            ("TEL:+1-(555)-0100;phone-context=x", "tel:+15550100"),
        ] {
            let address: Address = written.parse().unwrap();
            assert_eq!(address.uri().as_str(), canonical);
        }
        assert!("mailto:ann@poc.example".parse::<Address>().is_err());
    }
}
