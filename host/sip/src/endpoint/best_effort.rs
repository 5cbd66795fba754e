//! An offer with a key under RTP/AVP leaves encryption to the callee (RFC 8643). Some refuse that, and want it one
//! way or the other, so it is tried again under RTP/SAVP, and then with no key.

use crate::sdp::{self, Media, Sdp};
use crate::{Request, Response, read_parts, write_parts};

/// Whether a refusal may be of that. Warnings 304 and 305 blame the media and the codecs (RFC 3261 20.43).
pub(super) fn may_be_why(refusal: &Response, invite: &Request) -> bool {
    let blames_other = |warning: &str| warning.starts_with("304") || warning.starts_with("305");
    let is_of_sdp = refusal.status == 415 && invite.headers.is("Content-Type", sdp::CONTENT_TYPE);
    (is_of_sdp || matches!(refusal.status, 488 | 606)) && !refusal.headers.list("Warning").any(blames_other)
}

pub(super) fn with_secure_profile(invite: &Request) -> Option<Request> {
    changed(invite, "RTP/AVP", |media| media.protocol = media.protocol.replace("AVP", "SAVP").into())
}

pub(super) fn in_the_clear(invite: &Request) -> Option<Request> {
    changed(invite, "RTP/SAVP", |media| {
        media.protocol = media.protocol.replace("SAVP", "AVP").into();
        media.attributes.remove("crypto");
    })
}

/// The next INVITE, with a change to each line that has this profile and a key. `None` if none has.
fn changed(invite: &Request, profile: &str, change: impl Fn(&mut Media)) -> Option<Request> {
    let mut parts = read_parts(&invite.headers, &invite.body).ok()?;
    let part = parts.iter_mut().find(|part| part.is_session())?;
    let mut offer = Sdp::parse(&part.body).ok()?;
    let has_key =
        |media: &&mut Media| media.protocol.starts_with(profile) && media.attributes.get("crypto").is_some();
    offer.media.iter_mut().filter(has_key).map(change).last()?;
    part.body = offer.to_text().into();
    let mut next = super::renewed(invite);
    next.body = write_parts(&mut next.headers, &parts);
    Some(next)
}
