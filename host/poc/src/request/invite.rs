//! An initial INVITE, read once.

use std::sync::Arc;

use talkburst_policy::wit::types::Invitation;
use talkburst_sip::{Headers, NameAddr, Request, preferences, split_session};

use super::headers::respell_alerting_mode;
use super::{
    ALERTING_MODE, Content, ExtraHeaders, Identity, Refusal, SessionKind, Warning, claims, location,
    priority_of, read_sdp, tags, wants_privacy,
};
use crate::context::Context;
use crate::directory::{Address, Device, QoeProfile};
use crate::offer::{Qoe, RemoteSdp};

/// What a focus of ours knows of someone whom it calls back to a session.
#[derive(Clone)]
pub(crate) struct Return {
    /// The one that was in the session.
    pub device: Option<Device>,
    /// It names that device's old call.
    pub replaces: Option<String>,
    /// For all its user knows the old call is still up, so nothing rings, and no setting keeps it out.
    pub has_never_left: bool,
}

#[derive(Clone)]
pub(crate) struct Invite {
    pub request: Arc<Request>,
    pub target: Address,
    pub contact: Option<NameAddr>,
    /// The Authenticated Originator: a person, or the group on whose behalf a focus invites.
    pub originator: Identity,
    /// The same, as it was written, with its URI parameters.
    pub asserted: NameAddr,
    pub referrer: Option<Address>,
    /// The person behind the call.
    pub caller: Identity,
    pub anonymous: bool,
    pub crisis: bool,
    pub wps: Option<u8>,
    /// `None` if the offer names no profile, which means basic.
    pub qoe: Option<Qoe>,
    /// A missing or bad offer is refused at the step that needs it.
    pub offer: Result<RemoteSdp, Refusal>,
    pub content: Content,
    /// For the invitations that this one causes.
    pub extra: ExtraHeaders,
    pub returning: Option<Return>,
}

impl Invite {
    pub fn read(context: &Context, mut request: Arc<Request>) -> Result<Self, Refusal> {
        if request.headers.has(ALERTING_MODE) {
            respell_alerting_mode(&mut Arc::make_mut(&mut request).headers);
        }
        let headers = &request.headers;
        if headers.number("Max-Forwards") == Some(0) {
            return Err(Refusal::TooManyHops);
        }
        let target = context.address_of(&request.uri).ok_or(Refusal::NotFound(None))?;
        let (originator, asserted) = Identity::of_sender(context, &request)?;
        let referrer = headers.address("Referred-By").and_then(|referrer| Identity::read(context, &referrer));
        let for_group = SessionKind::named_in(&asserted.uri).is_some_and(SessionKind::has_group);
        let from = || headers.address("From").and_then(|from| Identity::read(context, &from));
        let contact = headers.address("Contact");
        let by_focus = for_group && claims(contact.as_ref(), tags::FOCUS);
        let caller = by_focus.then(|| referrer.clone().or_else(from)).flatten();

        let (session, parts) =
            split_session(headers, &request.body).map_err(|error| Refusal::BadRequest(error.to_string()))?;
        let has_other_parts = parts.iter().any(|part| !location::is_location(headers, part));
        let offer = match session {
            None if has_other_parts
                && !headers
                    .get("Content-Type")
                    .is_some_and(|kind| kind.to_ascii_lowercase().starts_with("multipart/")) =>
            {
                Err(Refusal::UnsupportedType(vec!["application/sdp".into(), "multipart/mixed".into()]))
            }
            body => read_sdp(context, body, headers, contact.as_ref(), request.source),
        };
        Ok(Self {
            target,
            contact,
            caller: caller.unwrap_or_else(|| originator.clone()),
            originator,
            asserted,
            referrer: referrer.map(|referrer| referrer.address),
            anonymous: wants_privacy(headers),
            crisis: headers.is("Priority", tags::CRISIS),
            wps: priority_of(headers)?,
            qoe: offer.as_ref().ok().and_then(|offer| Qoe::read(&offer.sdp)),
            offer,
            content: Content::read(headers, parts, context.config.max_participants)?,
            extra: ExtraHeaders::default(),
            returning: None,
            request,
        })
    }

    pub fn headers(&self) -> &Headers {
        &self.request.headers
    }

    pub fn offer(&self) -> Result<&RemoteSdp, Refusal> {
        self.offer.as_ref().map_err(Clone::clone)
    }

    pub fn asked_qoe(&self) -> Qoe {
        self.qoe.unwrap_or_default()
    }

    /// Applies a granted profile. Below government use, the Resource-Priority goes too.
    pub fn grant(&mut self, profile: QoeProfile) {
        if let Some(qoe) = &mut self.qoe {
            qoe.profile = profile;
        }
        self.wps.take_if(|_| profile < QoeProfile::GovernmentUse);
    }

    /// 7.2.1.3.1 step 10 b: Resource-Priority goes with the profile for government use.
    pub fn require_profile_for_priority(&self) -> Result<(), Refusal> {
        let conflicts =
            self.wps.is_some() && self.offer.is_ok() && self.asked_qoe().profile != QoeProfile::GovernmentUse;
        if conflicts { Err(Refusal::Forbidden(Some(Warning::Qoe))) } else { Ok(()) }
    }

    /// Whether it may use the room that is kept for a crisis and for government use.
    pub fn is_urgent(&self) -> bool {
        self.crisis || self.wps.is_some() || self.asked_qoe().profile == QoeProfile::GovernmentUse
    }

    pub fn resumes_a_call(&self) -> bool {
        self.returning.as_ref().is_some_and(|returning| returning.has_never_left)
    }

    pub fn wants_talkburst(&self) -> bool {
        preferences::predicates(self.headers(), "Accept-Contact")
            .any(|wanted| preferences::claims(wanted, tags::TALKBURST))
    }

    pub fn contact_claims(&self, tag: &str) -> bool {
        claims(self.contact.as_ref(), tag)
    }

    /// The group that a focus invites to.
    pub fn group(&self) -> Option<&Address> {
        SessionKind::named_in(&self.asserted.uri)
            .is_some_and(SessionKind::has_group)
            .then_some(&self.originator.address)
    }

    /// Max-Forwards for a request that this one causes, so that a loop through us ends.
    pub fn hops_left(&self) -> u32 {
        self.headers().number("Max-Forwards").map_or(69, |hops| hops.min(70).saturating_sub(1))
    }

    /// Adds the Resource-Priority, unchanged, if it has been granted.
    pub fn carry_priority(&self, onward: &mut Headers) {
        if self.wps.is_some() {
            onward.copy(self.headers(), &["Resource-Priority"]);
        }
    }

    /// Whether a focus's Resource-Priority goes on: a `wps` level if it is granted, and any other (7.3.2.1 step 14).
    pub fn keeps_priority(&self) -> bool {
        self.wps.is_some() || priority_of(self.headers()) == Ok(None)
    }

    pub fn invitation(&self) -> Invitation {
        Invitation {
            caller: self.caller.party(self.anonymous),
            target: self.target.as_str().into(),
            crisis: self.crisis,
            qoe: self.asked_qoe().profile,
            wps: self.wps,
        }
    }
}
