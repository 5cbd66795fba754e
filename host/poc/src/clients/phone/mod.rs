//! Plays the signalling of a PoC client for a user who has an ordinary SIP phone. Its room plays the floor control.
//!
//! Each call with a phone is paired with a local PoC call, which meets every check and plugin as anyone's does.

mod mid_call;
mod sdp;

use std::collections::HashMap;

use talkburst_sip::sdp::{CONTENT_TYPE, Sdp};
use talkburst_sip::{
    CallEvent, CallId, Flow, Headers, Method, NameAddr, Refresher, Request, RequestId, Response, write_parts,
};

use self::sdp::Translator;
use crate::context::Context;
use crate::directory::{QoeProfile, User};
use crate::node::{Calls, Owner};
use crate::offer::Qoe;
use crate::request::{
    ExtraHeaders, Invite, Refusal, answer_in, is_loss, loss, passed_on, sdp_part, tags, uri_list,
};

#[derive(Default)]
pub(crate) struct Phones {
    /// By the call with the phone.
    lines: HashMap<CallId, PhoneCall>,
}

struct PhoneCall {
    phone: CallId,
    poc: CallId,
    sdp: Translator,
    /// Ours, for whichever side has called.
    contact: NameAddr,
    /// The phone's INVITE had no offer, and it has yet to answer ours.
    is_late: bool,
    /// The profile that we ask for in each offer.
    qoe: Option<Qoe>,
    /// Each offer that we have made, with the one that it passes on, if any.
    offers: Vec<(RequestId, Option<RequestId>)>,
    /// The same for each MESSAGE.
    messages: Vec<(RequestId, RequestId)>,
}

fn contact(context: &Context, user: &str, flow: Option<Flow>) -> NameAddr {
    let contact = NameAddr::new(None, context.own_uri(user, flow));
    if flow.is_none() {
        contact.with_param(tags::TALKBURST).with_param(tags::DISCRETE_MEDIA)
    } else {
        contact
    }
}

fn ok_with(sdp: &Sdp) -> Response {
    Response::new(200).with_body(CONTENT_TYPE, sdp.to_text())
}

impl Phones {
    pub fn len(&self) -> usize {
        self.lines.len()
    }

    /// The PoC call that stands for a call with a phone.
    pub fn paired_with(&self, phone: CallId) -> Option<CallId> {
        self.lines.get(&phone).map(|line| line.poc)
    }

    /// The phone has dialled a group, a session or a person. Returns the called side of the PoC call that we make for it.
    pub fn dials(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        phone: CallId,
        invite: &Invite,
        user: &User,
    ) -> Result<CallId, Refusal> {
        let (mut sdp, group) =
            (Translator::new(user.voice_activated), context.directory.group(&invite.target));
        let late = invite.request.source.filter(|_| {
            invite.request.body.is_empty()
                || (invite.content.has_location() && invite.request.sdp().is_none())
        });
        let mut offer = match late {
            Some(source) => {
                let required = group.as_ref().and_then(|group| group.requires_encryption);
                sdp.late_offer_for_poc(
                    source.remote.ip(),
                    required.unwrap_or(context.config.requires_encryption),
                )?
            }
            None => sdp.offer_for_poc(invite.offer()?)?,
        };
        // A phone cannot name a profile, so we ask for the one that its call needs.
        let qoe =
            invite.wps.map(|_| QoeProfile::GovernmentUse).or(group.and_then(|group| group.qoe)).map(Qoe::of);
        Qoe::write(qoe, &mut offer);
        let is_person = context.directory.has_user(&invite.target);
        let target =
            if is_person { context.config.conference_factory().uri() } else { invite.request.uri.clone() };
        let mut request = Request::new(Method::Invite, target.clone())
            .with("From", invite.originator.header())
            .with("To", format_args!("<{target}>"))
            .with("Contact", contact(context, user.address.user(), None))
            .with("Accept-Contact", tags::WANTS_TALKBURST)
            .with("Max-Forwards", invite.hops_left());
        request.headers.copy(
            invite.headers(),
            &["Call-ID", "Priority", "Privacy", "Resource-Priority", "Subject", tags::UNLESS_CRISIS],
        );
        let list = is_person.then(|| uri_list::of_recipients([invite.target.as_str()].into_iter()));
        let parts: Vec<_> = [sdp_part(&offer)].into_iter().chain(list).collect();
        request.body = write_parts(&mut request.headers, &parts);
        let (poc, called) = calls.sip.invite_locally(request);
        let contact = contact(context, invite.target.user(), invite.request.source);
        self.pair(
            calls,
            PhoneCall {
                phone,
                poc,
                sdp,
                contact,
                is_late: late.is_some(),
                qoe,
                offers: Vec::new(),
                messages: Vec::new(),
            },
        );
        Ok(called)
    }

    /// The participating function has invited the phone, whose contact is the Request-URI. Returns our call to it.
    pub fn invited(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        poc: CallId,
        invite: &Invite,
        (user, flow, extra): (&User, Flow, &ExtraHeaders),
    ) -> Result<CallId, Refusal> {
        let (theirs, mut sdp) = (invite.headers(), Translator::new(user.voice_activated));
        // A phone shows From, and dials it to call back, so a group's call comes from the group.
        let from = invite
            .group()
            .map(|_| NameAddr::new(invite.originator.nick_name.as_deref(), invite.originator.address.uri()));
        let mut request = Request::new(Method::Invite, invite.request.uri.clone())
            .with("Contact", contact(context, "talkburst", Some(flow)))
            .with_body(CONTENT_TYPE, sdp.offer_for_phone(&invite.offer()?.sdp)?.to_text());
        request.headers.copy(
            theirs,
            &["Call-ID", "From", "To", "Route", "Max-Forwards", "Priority", "Subject", "Replaces"],
        );
        extra.write(&mut request.headers);
        if let Some(from) = from {
            request.headers.set("From", from);
        }
        if ["Answer-Mode", "Priv-Answer-Mode"].iter().any(|name| theirs.is(name, "Auto")) {
            request.headers.push("Answer-Mode", "Auto");
            // Most desk phones know only this.
            request.headers.push("Call-Info", format_args!("<sip:{}>;answer-after=0", context.config.domain));
        }
        let (phone, contact) = (calls.sip.invite(request, flow), contact(context, user.address.user(), None));
        self.pair(
            calls,
            PhoneCall {
                phone,
                poc,
                sdp,
                contact,
                is_late: false,
                qoe: None,
                offers: Vec::new(),
                messages: Vec::new(),
            },
        );
        Ok(phone)
    }

    fn pair(&mut self, calls: &mut Calls, line: PhoneCall) {
        for call in [line.phone, line.poc] {
            calls.set_owner(call, Owner::Phone(line.phone));
        }
        self.lines.insert(line.phone, line);
    }

    pub fn on_event(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        phone: CallId,
        call: CallId,
        event: CallEvent,
    ) {
        let Some(line) = self.lines.get_mut(&phone) else { return };
        let (other, mut bye) = (line.other_than(call), Headers::default());
        match event {
            CallEvent::Progress(progress) => {
                if progress.status == 180 {
                    calls.sip.progress(other, Response::new(180).with("Contact", &line.contact));
                }
                return;
            }
            CallEvent::Answered(answer) => match line.pass_answer(context, call, &answer) {
                Ok(ours) => {
                    return calls.accept(other, ours.with("Contact", &line.contact), Refresher::Callee);
                }
                Err(refusal) => calls.reject(other, refusal.response(&context.config, &Headers::default())),
            },
            CallEvent::Failed(failure) => {
                calls.reject(other, Response { source: failure.source, ..passed_on(&failure) })
            }
            CallEvent::Ended(ending) if is_loss(&ending) => bye = loss(),
            CallEvent::Ended(_) => {}
            event => match line.on_mid_call_event(context, calls, call, event) {
                Ok(()) => return,
                Err(refusal) => bye = refusal.warning(&context.config),
            },
        }
        for original in line
            .offers
            .iter()
            .filter_map(|(_, original)| *original)
            .chain(line.messages.iter().map(|(_, original)| *original))
        {
            calls.sip.respond(original, Response::new(487));
        }
        [line.phone, line.poc].into_iter().for_each(|call| calls.hang_up(call, bye.clone()));
        self.lines.remove(&phone);
    }
}

impl PhoneCall {
    fn other_than(&self, call: CallId) -> CallId {
        if call == self.phone { self.poc } else { self.phone }
    }

    /// The 200 that passes on one side's answer.
    fn pass_answer(
        &mut self,
        context: &Context,
        from: CallId,
        answer: &Response,
    ) -> Result<Response, Refusal> {
        let remote = answer_in(context, answer)?;
        Ok(ok_with(&if from == self.phone {
            self.sdp.answer_for_poc(&remote, false)?
        } else if self.is_late {
            self.sdp.late_offer_for_phone(&remote.sdp)?
        } else {
            self.sdp.answer_for_phone(&remote.sdp)?
        }))
    }
}
