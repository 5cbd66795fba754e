//! A MESSAGE, as a client reads it.

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use talkburst_media::msrp::Description;
use talkburst_sip::{NameAddr, Params, Part, Request, read_parts};

use super::message::bare;
use super::{Purpose, SessionKind, tags, unwrapped, xml};

pub struct Received {
    pub purpose: Purpose,
    pub from: Option<NameAddr>,
    /// The group that it was written to, outside a session.
    pub group: Option<NameAddr>,
    /// Without the notices of typing and of delivery, which are not for people.
    pub parts: Vec<Part>,
}

/// What a Group Advertisement says.
pub struct Advertisement {
    pub address: String,
    pub name: Option<String>,
    pub note: Option<String>,
}

/// By its charset, or else as UTF-8 if it is that.
pub fn text_of(content_type: &str, content: &[u8]) -> String {
    let charset = Params::split(content_type).1.get("charset").map(|name| name.trim_matches('"').to_owned());
    let usual = if str::from_utf8(content).is_ok() { UTF_8 } else { WINDOWS_1252 };
    charset
        .and_then(|name| Encoding::for_label(name.as_bytes()))
        .unwrap_or(usual)
        .decode(content)
        .0
        .into_owned()
}

impl Received {
    /// Within a call, the focus names the sender in a CPIM wrapper.
    pub fn read(request: &Request, is_in_call: bool) -> Option<Self> {
        let headers = &request.headers;
        let is_group =
            |asserted: &NameAddr| SessionKind::named_in(&asserted.uri).is_some_and(SessionKind::has_group);
        let wrapped = is_in_call.then(|| unwrapped(headers, &request.body).ok()?.2).flatten();
        let parts = read_parts(headers, &request.body).ok()?.into_iter().map(bare);
        let mut parts: Vec<_> = parts.collect::<Result<_, _>>().ok()?;
        parts.retain(|part| Self::is_for_people(&part.media_type()));
        Some(Self {
            purpose: Purpose::of(headers),
            from: wrapped.or_else(|| headers.address("From")),
            group: headers
                .address("P-Asserted-Identity")
                .filter(|asserted| !is_in_call && is_group(asserted)),
            parts,
        })
    }

    pub fn is_for_people(media_type: &str) -> bool {
        !matches!(media_type, "application/im-iscomposing+xml" | "message/imdn+xml")
    }

    pub fn text(&self) -> Option<String> {
        let texts = self.parts.iter().filter(|part| part.media_type() == "text/plain");
        texts
            .map(|part| text_of(part.headers.get("Content-Type").unwrap_or_default(), &part.body))
            .reduce(|all, next| all + "\n" + &next)
    }

    pub fn advertisement(&self) -> Option<Advertisement> {
        let part = self.parts.iter().find(|part| part.media_type() == tags::ADVERTISEMENT_TYPE)?;
        let text = xml::decode(&part.body).ok()?;
        let document = xml::parse(&text).ok()?;
        let value = |name| xml::first(document.root(), name).map(|element| xml::text(element).to_string());
        Some(Advertisement { address: value("uri")?, name: value("display-name"), note: value("note") })
    }
}

/// What its sender has called a file.
pub fn file_name(description: &Description) -> Option<String> {
    let params = Params::split(description.get("Content-Disposition")?).1;
    // RFC 8187 has the charset and the language first.
    let encoded = params
        .get("filename*")
        .and_then(|value| Some(talkburst_sip::unescape(value.splitn(3, '\'').nth(2)?).into_owned()));
    encoded.or_else(|| Some(params.get("filename")?.trim_matches('"').to_owned()))
}
