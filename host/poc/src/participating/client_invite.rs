//! The headers of what we send on behalf of a served user's invitation (7.3.2.1).

use std::sync::Arc;

use talkburst_sip::{
    Endpoint, Flow, Headers, Method, NameAddr, Part, Request, Response, Uri, preferences, read_parts,
    sdp::Sdp,
};

use super::leg::Leg;
use super::relay::{Relay, Side};

use crate::context::Context;
use crate::decider::Decider;
use crate::directory::{Address, User};
use crate::offer::{Qoe, RemoteSdp, UserPlane};
use crate::presence::Settings;
use crate::request::{
    ALERTING_MODE, Identity, Invite, Refusal, claims, focus_uri, given_identity, location, sdp_part, tags,
    uri_list, wants_privacy,
};

const WANTS_UE_BOX: &str = "*;automata;actor=\"principal\";require;explicit";

/// Who is being invited, and how it is to answer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Delivery {
    Automatic,
    /// Automatic, by overriding the user's setting.
    Forced,
    Manual,
    UeBox,
    NetworkBox,
}

impl Delivery {
    pub fn is_automatic(self) -> bool {
        matches!(self, Self::Automatic | Self::Forced)
    }

    pub fn is_box(self) -> bool {
        matches!(self, Self::UeBox | Self::NetworkBox)
    }
}

/// An invitation as it is for a user, or for one of its devices or boxes.
#[derive(Clone)]
pub(super) struct Callee {
    pub invite: Arc<Invite>,
    pub user: Arc<User>,
    pub settings: Settings,
    pub delivery: Delivery,
}

impl Leg {
    /// The INVITE that we send as a B2BUA.
    pub fn invite_for_client(
        &mut self,
        context: &Context,
        sip: &mut Endpoint,
        media: &mut UserPlane,
        (callee, decider): (&Callee, &Decider),
        uri: Uri,
        flow: Option<Flow>,
    ) -> Result<Request, Refusal> {
        let (mut offer, qoe) = (self.offer_for(callee)?, callee.invite.qoe);
        let sdp = if self.is_local {
            Qoe::write(qoe, &mut offer.sdp);
            offer.sdp
        } else {
            self.relay_for(media, &callee.invite).offer(media, Side::Focus, offer, qoe)?
        };
        let mut invite = callee.request(context, uri, flow, &sdp);
        invite.headers.push("Call-ID", decider.new_call_id(sip));
        invite.headers.push("From", callee.shown_caller());
        invite.headers.push("To", ["<", callee.user.address.as_str(), ">"].concat());
        invite.headers.push("Max-Forwards", callee.invite.hops_left());
        if let Some(replaces) =
            callee.invite.returning.as_ref().and_then(|returning| returning.replaces.as_ref())
        {
            invite.headers.push("Replaces", replaces);
        }
        Ok(invite)
    }

    /// The leg's relay to the focus that has sent `invite`, which is made when it is first needed.
    pub fn relay_for(&mut self, media: &mut UserPlane, invite: &Invite) -> &mut Relay {
        let identity = || Address::of(&invite.contact.as_ref()?.uri);
        let session = self.optimised.as_ref().and_then(|_| invite.group().cloned().or_else(identity));
        self.relay.get_or_insert_with(|| Relay::new(media, invite.is_urgent(), session.as_ref()))
    }

    /// The focus's offer, or what is left of it once we have answered for a client.
    pub fn offer_for(&self, callee: &Callee) -> Result<RemoteSdp, Refusal> {
        let answered = self.relay.as_ref().and_then(|relay| relay.answered_offer());
        answered.map_or_else(|| callee.invite.offer(), Ok).cloned()
    }
}

impl Callee {
    /// The caller, as the client may see it.
    pub fn shown_caller(&self) -> NameAddr {
        let from =
            self.invite.headers().address("From").map(|from| NameAddr::new(from.name.as_deref(), from.uri));
        if !self.invite.anonymous {
            return from.unwrap_or_else(|| self.invite.caller.header());
        }
        let alias = from.map(|from| from.uri).filter(|uri| uri.host() == "anonymous.invalid");
        NameAddr::new(Some("Anonymous"), alias.unwrap_or_else(|| Address::anonymous(1).uri()))
    }

    /// The session's identity, as the client at the end of `flow` is to see it.
    pub fn shown_focus(&self, context: &Context, flow: Option<Flow>) -> Uri {
        let focus = self.invite.contact.as_ref();
        focus.map_or_else(
            || context.own_uri("", flow),
            |focus| focus_uri::for_client(context, &focus.uri, flow),
        )
    }

    /// Accept-Contact and Reject-Contact, for choosing a contact and for the INVITE (step 2).
    pub fn preferences(&self) -> Headers {
        let mut headers = Headers::roomy();
        headers.push("Accept-Contact", tags::WANTS_TALKBURST);
        let given = preferences::predicates(self.invite.headers(), "Accept-Contact");
        for wanted in given.filter(|wanted| Some(wanted.0) != tags::WANTS_TALKBURST.strip_prefix('*')) {
            // The way is settled by now, and what is sent must not rule out whoever it goes to.
            let others =
                wanted.without(&[tags::TALKBURST, tags::AUTOMATA, "actor", "principal", "msg-taker"]);
            if !talkburst_sip::Params(&others).without(&["require", "explicit", "q"]).is_empty() {
                headers.push("Accept-Contact", format_args!("*{others}"));
            }
        }
        if self.delivery == Delivery::UeBox {
            headers.push("Accept-Contact", WANTS_UE_BOX);
        }
        headers.copy(self.invite.headers(), &["Reject-Contact"]);
        headers
    }

    fn write_answer_mode(&self, headers: &mut Headers) {
        headers.remove("Answer-Mode");
        headers.remove("Priv-Answer-Mode");
        match self.delivery {
            Delivery::Automatic => headers.push("Answer-Mode", "Auto"),
            Delivery::Forced => headers.push("Priv-Answer-Mode", "Auto"),
            Delivery::Manual | Delivery::UeBox | Delivery::NetworkBox => {
                headers.push("Answer-Mode", "Manual;Require")
            }
        }
        if self.settings.is_poc_1() {
            let mode = match self.delivery {
                Delivery::Automatic => "Auto",
                Delivery::Forced => "MAO",
                _ => "Manual",
            };
            headers.push(ALERTING_MODE, mode);
        }
    }

    fn list_for_client(&self) -> Option<Part> {
        uri_list::history(self.invite.content.recipients())
    }

    /// An INVITE or re-INVITE to the client, but for the headers of its dialog.
    pub fn request(&self, context: &Context, uri: Uri, flow: Option<Flow>, offer: &Sdp) -> Request {
        let (incoming, anonymous) = (self.invite.headers(), self.invite.anonymous);
        let mut request = Request { headers: self.preferences(), ..Request::new(Method::Invite, uri) };
        let mut contact = NameAddr::new(None, self.shown_focus(context, flow))
            .with_param(tags::TALKBURST)
            .with_param(tags::FOCUS);
        if self.invite.contact_claims(tags::DISPATCHER) {
            contact = contact.with_param(tags::DISPATCHER);
        }
        let headers = &mut request.headers;
        headers.push("Contact", contact);
        // RFC 3325: a hidden identity goes no further than the SIP core, and only if we trust that.
        let to_trusted_core = flow.is_some()
            && flow == context.next_hop()
            && context.trusts(flow)
            && self.delivery != Delivery::NetworkBox;
        if !anonymous || to_trusted_core || self.invite.group().is_some() {
            headers.push(
                "P-Asserted-Identity",
                NameAddr::new(self.invite.originator.nick_name.as_deref(), self.invite.asserted.uri.clone()),
            );
        }
        if anonymous {
            headers.push("Privacy", "id");
        } else {
            headers.copy(incoming, &["Referred-By"]);
        }
        headers.copy(incoming, &["Priority"]);
        self.write_answer_mode(headers);
        if self.invite.keeps_priority() {
            headers.copy(incoming, &["Resource-Priority"]);
        }
        self.invite.content.write(&mut request, sdp_part(offer), self.list_for_client());
        self.invite.extra.write(&mut request.headers);
        request
    }

    /// 7.3.2.2.3 step 3: the INVITE as it came, for us to forward as a proxy. Its SDP is untouched.
    pub fn invite_to_forward(&self, uri: Uri) -> Request {
        let mut request = Request { uri, ..Request::clone(&self.invite.request) };
        self.write_answer_mode(&mut request.headers);
        request.headers.remove("Route");
        if !self.invite.keeps_priority() {
            request.headers.remove("Resource-Priority");
        }
        let content = &self.invite.content;
        if !content.is_whole() || content.list.is_some() {
            let parts = read_parts(&request.headers, &request.body).unwrap_or_default();
            if let Some(offer) = parts.into_iter().find(Part::is_session) {
                content.write(&mut request, offer, self.list_for_client());
            }
        }
        location::carry(&self.invite.request, &mut request, false);
        self.invite.extra.write(&mut request.headers);
        request
    }

    pub fn warnings(&self, context: &Context) -> Headers {
        let mut headers = Headers::default();
        self.invite.content.warnings().for_each(|warning| {
            headers.push("Warning", warning.header(&context.config, self.invite.headers()))
        });
        headers
    }

    /// Completes a provisional response or a 2xx to the focus. `client` holds the headers of the client's
    /// own response, or those of the INVITE that made its pre-established session.
    pub fn response(&self, context: &Context, response: Response, client: Option<&Headers>) -> Response {
        let nothing = Headers::default();
        let client = client.unwrap_or(&nothing);
        let mut uri = context.own_uri(self.user.address.user(), self.invite.request.source);
        if response.is_success() {
            uri = uri.with_param("stay-on-media-path");
        }
        let mut contact = NameAddr::new(None, uri).with_param(tags::TALKBURST);
        let own = client.address("Contact");
        for tag in tags::CAPABILITIES.into_iter().filter(|tag| claims(own.as_ref(), tag)) {
            contact = contact.with_param(tag);
        }
        if claims(own.as_ref(), tags::AUTOMATA) || (self.delivery.is_box() && response.is_success()) {
            contact = contact.with_param(tags::AUTOMATA);
        }
        let plays = |actor: &&str| {
            own.as_ref().is_some_and(|own| preferences::claims_value(own.params(), "actor", actor))
        };
        if let Some(actor) = ["principal", "msg-taker"].into_iter().find(plays) {
            contact = contact.with_param(&format!("actor=\"{actor}\""));
        }
        // A client may name itself, but it answers for no other address than the one invited.
        let asserted = given_identity(client);
        let identity = Identity::named(
            context,
            self.user.address.clone(),
            asserted.as_ref().and_then(|given| given.name.as_deref()),
        );
        let own_uri = asserted
            .map(|given| given.uri)
            .filter(|uri| context.address_of(uri).as_ref() == Some(&identity.address));
        let identity =
            NameAddr::new(identity.nick_name.as_deref(), own_uri.unwrap_or_else(|| identity.address.uri()));

        let mut response = self
            .settings
            .name_release(response)
            .with("Contact", contact)
            .with("P-Asserted-Identity", identity);
        if wants_privacy(client) {
            response.headers.push("Privacy", "id");
        }
        response.headers.append(self.warnings(context));
        response
    }
}
