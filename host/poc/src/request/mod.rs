//! Reading requests, and refusing them. Nothing here changes any state of ours.

mod content;
pub(crate) mod focus_uri;
mod headers;
mod identity;
mod invite;
pub(crate) mod location;
mod message;
mod received;
mod refer;
mod refusal;
mod sdp;
mod session_uri;
pub(crate) mod source;
pub mod tags;
pub(crate) mod uri_list;
pub mod xml;

pub(crate) use content::{Content, sdp_part};
pub(crate) use headers::{
    ALERTING_MODE, ExtraHeaders, cause, claims, contact_claims, given_identity, has_cause, is_loss, lifetime,
    loss, priority_of, reason, wants_privacy,
};
pub(crate) use identity::Identity;
pub(crate) use invite::{Invite, Return};
pub(crate) use message::{
    Message, addressees, can_carry, check_anonymous_content, named_in_wrapper, unwrapped,
};
pub use message::{Purpose, decoded};
pub use received::{Advertisement, Received, file_name, text_of};
pub(crate) use refer::{Referral, Referred, asks_for_bye};
pub(crate) use refusal::{Refusal, Warning, no_entity_warning, passed_on, passed_to_focus};
pub(crate) use sdp::{answer_in, offer_in, read_sdp};
pub use session_uri::{SessionId, SessionKind};

/// A REFER may say so itself, or in the URI that it names.
pub(crate) fn asks_for_crisis(request: &talkburst_sip::Request) -> bool {
    let in_target = || {
        request
            .headers
            .address("Refer-To")?
            .uri
            .header("Priority")
            .map(|value| value.eq_ignore_ascii_case(tags::CRISIS))
    };
    request.method != talkburst_sip::Method::Register
        && in_target().unwrap_or_else(|| request.headers.is("Priority", tags::CRISIS))
}
