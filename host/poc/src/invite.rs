//! An initial INVITE, read once.

use std::sync::Arc;

use talkburst_policy::wit::types::{Invitation, Party};
use talkburst_sip::{Headers, NameAddr, Params, Request, preferences, split_session};

use crate::content::Content;
use crate::node::Node;
use crate::offer::{Heard, Qoe};
use crate::refusal::Refusal;
use crate::{Address, QoeProfile, SessionKind, tags};

/// The longest nick name that fits a TBCP item.
const MAX_NICK_BYTES: usize = 255;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Identity {
    pub address: Address,
    pub nick_name: Option<String>,
}

impl Identity {
    pub fn plain(address: Address) -> Self {
        Self { address, nick_name: None }
    }

    /// 5.4: a name that the operator configured wins over the one that the sender gave.
    pub fn named(node: &Node, address: Address, given: Option<&str>) -> Self {
        let user = node.directory.user(&address);
        let configured = user.as_ref().and_then(|user| user.nick_name.as_deref());
        let nick_name =
            configured.or(given).map(|name| name[..name.floor_char_boundary(MAX_NICK_BYTES)].to_owned());
        Self { address, nick_name }
    }

    fn read(node: &Node, header: &NameAddr) -> Option<Self> {
        Some(Self::named(node, node.address_of(&header.uri)?, header.name.as_deref()))
    }

    /// 5.2: the Authenticated Originator's PoC Address of a request, with the header that gave it.
    /// The gate has replaced the P-Asserted-Identity of anyone whom we do not trust.
    pub fn of_sender(node: &Node, request: &Request) -> Result<(Self, NameAddr), Refusal> {
        let mut asserted = request.headers.addresses("P-Asserted-Identity");
        // Of a SIP URI and a telephone number, the SIP URI (RFC 3325 9.1).
        let asserted = asserted.next().map(|first| match first.uri.is_sip() {
            true => first,
            false => asserted.next().filter(|second| second.uri.is_sip()).unwrap_or(first),
        });
        let from = || request.headers.address("From");
        let header = match asserted {
            Some(mut unnamed @ NameAddr { name: None, .. }) => {
                unnamed.name = from().and_then(|from| from.name);
                Some(unnamed)
            }
            asserted => asserted.or_else(from),
        };
        let read = header.and_then(|header| Some((Self::read(node, &header)?, header)));
        read.ok_or_else(|| Refusal::BadRequest("The sender has no SIP or tel address".into()))
    }

    pub fn header(&self) -> NameAddr {
        NameAddr::new(self.nick_name.as_deref(), self.address.uri())
    }

    pub fn party(&self, anonymous: bool) -> Party {
        Party { address: self.address.as_str().into(), nick_name: self.nick_name.clone(), anonymous }
    }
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
    pub offer: Result<Heard, Refusal>,
    pub content: Content,
}

/// The level of the `wps` namespace (RFC 4412). Other namespaces are ignored unless required.
pub(crate) fn priority_of(headers: &Headers) -> Result<Option<u8>, Refusal> {
    let level = |value: &str| {
        let (namespace, level) = value.split_once('.')?;
        level.parse().ok().filter(|level| namespace.eq_ignore_ascii_case("wps") && *level <= 4)
    };
    match headers.list("Resource-Priority").find_map(level) {
        None if headers.lists("Require", "resource-priority") && headers.has("Resource-Priority") => {
            Err(Refusal::UnknownPriority)
        }
        level => Ok(level),
    }
}

pub(crate) fn wants_privacy(headers: &Headers) -> bool {
    headers.list("Privacy").any(|values| Params(values).has("id"))
}

/// Whether the Contact has a feature tag, as a header or a URI parameter.
pub(crate) fn contact_claims(headers: &Headers, tag: &str) -> bool {
    claims(headers.address("Contact").as_ref(), tag)
}

pub(crate) fn claims(contact: Option<&NameAddr>, tag: &str) -> bool {
    let params = contact.into_iter().flat_map(|contact| [contact.params(), contact.uri.params()]);
    params.into_iter().any(|params| preferences::claims(params, tag))
}

impl Invite {
    pub fn read(node: &Node, request: Arc<Request>) -> Result<Self, Refusal> {
        let headers = &request.headers;
        if headers.number("Max-Forwards") == Some(0) {
            return Err(Refusal::TooManyHops);
        }
        let target = node.address_of(&request.uri).ok_or(Refusal::NotFound(None))?;
        let (originator, asserted) = Identity::of_sender(node, &request)?;
        let referrer = headers.address("Referred-By").and_then(|referrer| Identity::read(node, &referrer));
        let for_group = SessionKind::named_in(&asserted.uri).is_some_and(SessionKind::has_group);
        let from = || headers.address("From").and_then(|from| Identity::read(node, &from));
        let contact = headers.address("Contact");
        let by_focus = for_group && claims(contact.as_ref(), tags::FOCUS);
        let caller = by_focus.then(|| referrer.clone().or_else(from)).flatten();

        let (session, parts) =
            split_session(headers, &request.body).map_err(|error| Refusal::BadRequest(error.to_string()))?;
        let offer = match session {
            None if !parts.is_empty()
                && !headers
                    .get("Content-Type")
                    .is_some_and(|kind| kind.to_ascii_lowercase().starts_with("multipart/")) =>
            {
                Err(Refusal::UnsupportedType(vec!["application/sdp".into(), "multipart/mixed".into()]))
            }
            body => node.hear_from(body, headers, contact.as_ref(), request.source),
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
            content: Content::read(headers, parts, node.config.max_participants)?,
            request,
        })
    }

    pub fn headers(&self) -> &Headers {
        &self.request.headers
    }

    pub fn offer(&self) -> Result<&Heard, Refusal> {
        self.offer.as_ref().map_err(Clone::clone)
    }

    pub fn asked_qoe(&self) -> Qoe {
        self.qoe.unwrap_or_default()
    }

    /// Applies a granted profile. Below government use, the Resource-Priority goes too.
    pub fn grant(&mut self, profile: QoeProfile) {
        self.qoe.iter_mut().for_each(|qoe| qoe.profile = profile);
        self.wps.take_if(|_| profile < QoeProfile::GovernmentUse);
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
