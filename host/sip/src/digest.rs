//! Digest authentication (RFC 3261 section 22, RFC 7616, RFC 8760), for both ends.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use md5::Md5;
use sha2::{Digest, Sha256};

use crate::syntax::{split_outside_quotes, unquote};
use crate::{Request, Response, quote};

/// Weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Algorithm {
    Md5,
    Sha256,
}

impl Algorithm {
    /// The digest, in hex, of the parts joined by colons.
    pub fn hash(self, parts: &[&str]) -> String {
        let text = parts.join(":");
        match self {
            Self::Md5 => hex::encode(Md5::digest(text)),
            Self::Sha256 => hex::encode(Sha256::digest(text)),
        }
    }

    /// The algorithm whose digests have this form.
    pub fn of_digest(hex: &str) -> Option<Self> {
        let by_length =
            [(32, Self::Md5), (64, Self::Sha256)].into_iter().find(|(length, _)| *length == hex.len());
        by_length.filter(|_| hex.bytes().all(|byte| byte.is_ascii_hexdigit())).map(|(_, algorithm)| algorithm)
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Md5 { "MD5" } else { "SHA-256" })
    }
}

impl FromStr for Algorithm {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = [Self::Md5, Self::Sha256]
            .into_iter()
            .find(|known| known.to_string().eq_ignore_ascii_case(name.trim()));
        known.ok_or_else(|| format!("{name:?} is not MD5 or SHA-256"))
    }
}

/// A challenge, or the credentials that answer one.
#[derive(Clone, Copy)]
pub struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    /// `None` for another scheme than Digest.
    pub fn of(header: &'a str) -> Option<Self> {
        header
            .split_once([' ', '\t'])
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Digest"))
            .map(|(_, fields)| Self(fields))
    }

    pub fn get(self, wanted: &str) -> Option<Cow<'a, str>> {
        let mut pairs = split_outside_quotes(self.0, b',').filter_map(|field| field.split_once('='));
        pairs
            .find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
            .map(|(_, value)| unquote(value.trim()))
    }

    pub fn algorithm(self) -> Option<Algorithm> {
        self.get("algorithm").map_or(Some(Algorithm::Md5), |name| name.parse().ok())
    }

    /// What `response` must be in these credentials, for someone who knows `ha1`.
    pub fn expected_response(self, ha1: &str, method: &str) -> Option<String> {
        let (algorithm, nonce) = (self.algorithm()?, self.get("nonce")?);
        let ha2 = algorithm.hash(&[method, &self.get("uri")?]);
        match self.get("qop") {
            Some(qop) if qop.eq_ignore_ascii_case("auth") => {
                Some(algorithm.hash(&[ha1, &nonce, &self.get("nc")?, &self.get("cnonce")?, &qop, &ha2]))
            }
            Some(_) => None,
            // RFC 3261 22.4 has servers accept the older form.
            None => Some(algorithm.hash(&[ha1, &nonce, &ha2])),
        }
    }
}

/// A client's password, and the last challenge that it was given.
pub struct Login {
    username: String,
    password: String,
    /// The header to answer in, the challenge, and how often its nonce has been used.
    challenge: Option<(&'static str, String, u32)>,
    /// The Call-ID that was last challenged, and how often in a row.
    attempts: (String, u8),
}

impl Login {
    pub fn new(username: &str, password: &str) -> Self {
        Self {
            username: username.to_owned(),
            password: password.to_owned(),
            challenge: None,
            attempts: Default::default(),
        }
    }

    /// Keeps the strongest challenge of a response. Returns whether trying again can help.
    pub fn take_challenge(&mut self, request: &Request, response: &Response) -> bool {
        let (asked_in, answered_in) = match response.status {
            401 => ("WWW-Authenticate", "Authorization"),
            407 => ("Proxy-Authenticate", "Proxy-Authorization"),
            _ => {
                self.attempts = Default::default();
                return false;
            }
        };
        let known =
            response.headers.all(asked_in).filter_map(|value| Some((Fields::of(value)?.algorithm()?, value)));
        let Some((_, challenge)) = known.max_by_key(|(algorithm, _)| *algorithm) else { return false };
        self.challenge = Some((answered_in, challenge.to_owned(), 0));
        let call_id = request.headers.call_id();
        self.attempts =
            (call_id.to_owned(), if self.attempts.0 == call_id { self.attempts.1 + 1 } else { 1 });
        // A second challenge means a wrong password, unless it says that only the nonce was old.
        let stale = Fields::of(challenge)
            .and_then(|fields| fields.get("stale"))
            .is_some_and(|stale| stale.eq_ignore_ascii_case("true"));
        let worth_trying = self.attempts.1 <= if stale { 3 } else { 1 };
        if !worth_trying {
            (self.attempts, self.challenge) = Default::default();
        }
        worth_trying
    }

    pub fn sign(&mut self, request: &mut Request, cnonce: &str) {
        let Some((header, challenge, count)) = &mut self.challenge else { return };
        let Some((challenge, algorithm)) =
            Fields::of(challenge).and_then(|fields| Some((fields, fields.algorithm()?)))
        else {
            return;
        };
        *count += 1;
        let echoed = ["realm", "nonce", "opaque"]
            .into_iter()
            .filter_map(|name| Some(format!(", {name}={}", quote(&challenge.get(name)?))));
        let mut fields = format!(
            "username={}{}, uri={}, algorithm={algorithm}",
            quote(&self.username),
            echoed.collect::<String>(),
            quote(request.uri.as_str())
        );
        if challenge.get("qop").is_some() {
            fields += &format!(", qop=auth, nc={count:08x}, cnonce=\"{cnonce}\"");
        }
        let ha1 =
            algorithm.hash(&[&self.username, &challenge.get("realm").unwrap_or_default(), &self.password]);
        let response = Fields(&fields).expected_response(&ha1, request.method.as_str()).unwrap_or_default();
        request.headers.set(header, format_args!("Digest {fields}, response=\"{response}\""));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The figures are those of RFC 7616 section 3.9.1.
    #[test]
    fn both_algorithms_give_the_published_responses() {
        let fields = "uri=\"/dir/index.html\", nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", nc=00000001, \
            cnonce=\"f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ\", qop=auth, algorithm=";
        for (algorithm, start) in
            [(Algorithm::Md5, "8ca523f5e9506fed4657"), (Algorithm::Sha256, "753927fa0e85d155564e")]
        {
            let ha1 = algorithm.hash(&["Mufasa", "http-auth@example.org", "Circle of Life"]);
            assert!(
                Fields(&format!("{fields}{algorithm}"))
                    .expected_response(&ha1, "GET")
                    .unwrap()
                    .starts_with(start)
            );
        }
    }
}
