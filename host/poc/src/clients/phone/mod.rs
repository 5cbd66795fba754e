//! Plays the PoC client of a user who has an ordinary SIP phone.
//!
//! Each call with a phone is paired with a local PoC call, which meets every check and plugin as anyone's does.

mod sdp;

use std::collections::HashMap;

use talkburst_sip::sdp::{CONTENT_TYPE, Sdp};
use talkburst_sip::{
    CallEvent, CallId, Endpoint, Flow, Headers, Method, NameAddr, Refresher, Request, Response, Sign,
    write_parts,
};

use talkburst_media::{Command, Key, Notice, PHONE_PEER, POC_PEER, RoomId, RoomKind};

use crate::context::Context;
use crate::directory::{QoeProfile, User};
use crate::node::{Calls, Owner};
use crate::offer::{FloorParams, LocalSdp, Qoe, RemoteSdp, UserPlane};
use crate::request::{
    Invite, Refusal, answer_in, is_loss, loss, offer_in, passed_on, sdp_part, tags, uri_list,
};

#[derive(Default)]
pub(crate) struct Phones {
    lines: HashMap<RoomId, PhoneCall>,
}

struct Side {
    call: Option<CallId>,
    local: LocalSdp,
}

struct PhoneCall {
    room: RoomId,
    phone: Side,
    poc: Side,
    /// The 200 for whichever side called, until the other has answered.
    pending: Option<Response>,
}

impl PhoneCall {
    /// Opens a line for a call from the phone or to it, and readies the 200 for that call.
    fn open(
        calls: &mut Calls,
        media: &mut UserPlane,
        user: &User,
        invite: &Invite,
        contact: NameAddr,
    ) -> Result<Self, Refusal> {
        let (offer, is_phone) = (invite.offer()?, invite.request.source.is_some());
        sdp::speech_of(&offer.sdp, !is_phone)?;
        media.require_spare_ports(invite.is_urgent())?;
        let room = media.new_room();
        let side = || Side { call: None, local: media.local_sdp(room) };
        let mut line = Self { room, phone: side(), poc: side(), pending: None };
        let purpose = RoomKind::Phone { voice_activated: user.voice_activated };
        media.open_room(room, purpose);
        let opened = [&mut line.phone, &mut line.poc]
            .into_iter()
            .try_for_each(|side| side.local.ports.open(&sdp::offered(false), media));
        let answer = opened.map_err(Refusal::from).and_then(|()| {
            line.connect(media, is_phone, offer)?;
            line.answer(is_phone, &offer.sdp)
        });
        let answer = answer.inspect_err(|_| line.close(calls, media, &Headers::default()))?;
        line.pending = Some(answer.with("Contact", contact));
        Ok(line)
    }

    fn close(&mut self, calls: &mut Calls, media: &mut UserPlane, bye: &Headers) {
        media.command(self.room, Command::Close);
        for side in [&mut self.phone, &mut self.poc] {
            side.local.ports.close(media);
            if let Some(call) = side.call.take() {
                calls.hang_up(call, bye.clone());
            }
        }
    }

    /// Points one side's media at the peer that this SDP describes.
    fn connect(&self, media: &mut UserPlane, is_phone: bool, theirs: &RemoteSdp) -> Result<(), Refusal> {
        let (peer, side) = if is_phone { (PHONE_PEER, &self.phone) } else { (POC_PEER, &self.poc) };
        let streams = theirs.streams(&sdp::speech_of(&theirs.sdp, !is_phone)?, &side.local.ports);
        media.command(self.room, Command::SetStreams(peer, streams));
        Ok(())
    }

    fn answer(&mut self, is_phone: bool, offer: &Sdp) -> Result<Response, Refusal> {
        let plan = sdp::speech_of(offer, !is_phone)?;
        let answer = if is_phone {
            sdp::answer_phone(&mut self.phone.local, offer, &plan)
        } else {
            self.poc.local.answer(offer, &plan, FloorParams::default(), Qoe::read(offer))
        };
        Ok(Response::new(200).with_body(CONTENT_TYPE, answer.to_string()))
    }
}

fn contact(context: &Context, user: &str, flow: Option<Flow>) -> NameAddr {
    let contact = NameAddr::new(None, context.own_uri(user, flow));
    if flow.is_none() { contact.with_param(tags::TALKBURST) } else { contact }
}

/// The key in an INFO, as `application/dtmf-relay` or `application/dtmf` has it.
fn key_in(info: &Request) -> Option<Key> {
    let text = String::from_utf8_lossy(&info.body).to_ascii_lowercase();
    let signal = text.lines().find_map(|line| line.trim().strip_prefix("signal")?.trim().strip_prefix('='));
    match signal.unwrap_or(&text).trim() {
        "*" | "10" => Some(Key::Take),
        "#" | "11" => Some(Key::Release),
        _ => None,
    }
}

impl Phones {
    pub fn len(&self) -> usize {
        self.lines.len()
    }

    /// The phone has dialled a group, a session or a person. Returns the called side of the PoC call that we make for it.
    pub fn dials(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        media: &mut UserPlane,
        call: CallId,
        invite: &Invite,
        user: &User,
    ) -> Result<CallId, Refusal> {
        let (theirs, own) = (invite.headers(), contact(context, invite.target.user(), invite.request.source));
        let mut line = PhoneCall::open(calls, media, user, invite, own)?;

        // A phone cannot name a profile, so we ask for the one that its call needs.
        let mut ours = sdp::offer(&mut line.poc.local, true);
        let needed = context.directory.group(&invite.target).and_then(|group| group.qoe);
        let profile = invite.wps.map(|_| QoeProfile::GovernmentUse).or(needed);
        Qoe::write(profile.map(|profile| Qoe { profile, mandatory: false }), &mut ours);
        let is_person = context.directory.has_user(&invite.target);
        let target =
            if is_person { context.config.conference_factory().uri() } else { invite.request.uri.clone() };
        let mut request = Request::new(Method::Invite, target.clone())
            .with("From", invite.originator.header())
            .with("To", format_args!("<{target}>"))
            .with("Contact", contact(context, user.address.user(), None))
            .with("Accept-Contact", tags::WANTS_TALKBURST)
            .with("Max-Forwards", invite.hops_left());
        request.headers.copy(theirs, &["Call-ID", "Priority", "Privacy", "Resource-Priority", "Subject"]);
        let mut list = is_person.then(|| uri_list::of([invite.target.as_str()].into_iter()));
        if let Some(list) = &mut list {
            list.headers.push("Content-Disposition", "recipient-list");
        }
        let parts: Vec<_> = [sdp_part(&ours)].into_iter().chain(list).collect();
        request.body = write_parts(&mut request.headers, &parts);
        let (poc, called) = calls.sip.invite_locally(request);
        self.pair(calls, line, call, poc);
        Ok(called)
    }

    /// The participating function has invited the phone, whose contact is the Request-URI. Returns our call to it.
    pub fn invited(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        media: &mut UserPlane,
        call: CallId,
        invite: &Invite,
        (user, flow): (&User, Flow),
    ) -> Result<CallId, Refusal> {
        let (theirs, own) = (invite.headers(), contact(context, user.address.user(), None));
        let mut line = PhoneCall::open(calls, media, user, invite, own)?;

        // A phone shows From, and dials it to call back, so a group's call comes from the group.
        let from = invite
            .group()
            .map(|_| NameAddr::new(invite.originator.nick_name.as_deref(), invite.originator.address.uri()));
        let mut request = Request::new(Method::Invite, invite.request.uri.clone())
            .with("Contact", contact(context, "talkburst", Some(flow)))
            .with_body(CONTENT_TYPE, sdp::offer(&mut line.phone.local, false).to_string());
        request
            .headers
            .copy(theirs, &["Call-ID", "From", "To", "Route", "Max-Forwards", "Priority", "Subject"]);
        if let Some(from) = from {
            request.headers.set("From", from);
        }
        if ["Answer-Mode", "Priv-Answer-Mode"].iter().any(|name| theirs.is(name, "Auto")) {
            request.headers.push("Answer-Mode", "Auto");
        }
        let phone = calls.sip.invite(request, flow);
        self.pair(calls, line, phone, call);
        Ok(phone)
    }

    fn pair(&mut self, calls: &mut Calls, mut line: PhoneCall, phone: CallId, poc: CallId) {
        (line.phone.call, line.poc.call) = (Some(phone), Some(poc));
        for call in [phone, poc] {
            calls.set_owner(call, Owner::Phone(line.room));
        }
        self.lines.insert(line.room, line);
    }

    pub fn on_notice(&self, sip: &mut Endpoint, room: RoomId, notice: &Notice) {
        if *notice == Notice::Alive(PHONE_PEER)
            && let Some(call) = self.lines.get(&room).and_then(|line| line.phone.call)
        {
            sip.pass_sign(call, Sign::Alive);
        }
    }

    pub fn on_event(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        media: &mut UserPlane,
        room: RoomId,
        call: CallId,
        event: CallEvent,
    ) {
        let Some(line) = self.lines.get_mut(&room) else { return };
        let is_phone = line.phone.call == Some(call);
        let Some(other) = (if is_phone { line.poc.call } else { line.phone.call }) else { return };
        let (mut is_over, mut bye) = (false, Headers::default());
        match event {
            CallEvent::Progress(progress) if progress.status == 180 => {
                let mut ringing = Response::new(180);
                if let Some(answer) = &line.pending {
                    ringing.headers.copy(&answer.headers, &["Contact"]);
                }
                calls.sip.progress(other, ringing);
            }
            CallEvent::Answered(answer) | CallEvent::AnswerChanged(answer) => {
                let remote = answer_in(context, &answer);
                match (remote.and_then(|remote| line.connect(media, is_phone, &remote)), line.pending.take())
                {
                    (Ok(()), Some(ours)) => calls.accept(other, ours, Refresher::Callee),
                    (Ok(()), None) => {}
                    (Err(refusal), _) => {
                        calls.reject(other, refusal.response(&context.config, &Headers::default()));
                        is_over = true;
                    }
                }
            }
            CallEvent::Failed(failure) => {
                calls.reject(other, Response { source: failure.source, ..passed_on(&failure) });
                is_over = true;
            }
            CallEvent::Offer(id, request) => {
                let outcome = offer_in(context, &request).and_then(|offer| {
                    line.connect(media, is_phone, &offer)?;
                    line.answer(is_phone, &offer.sdp)
                });
                calls.answer(context, id, &request, outcome);
            }
            CallEvent::Request(id, info) if info.method == Method::Info && is_phone => {
                if let Some(key) = key_in(&info) {
                    media.command(room, Command::Press(key));
                }
                calls.sip.respond(id, Response::new(200));
            }
            CallEvent::Request(id, request) => {
                calls.answer(context, id, &request, Err(Refusal::MethodNotAllowed))
            }
            CallEvent::Refresh(id, request) => {
                // A phone shows no warning, and its user must learn that a crisis has reached nobody.
                if !is_phone && request.headers.has("Warning") {
                    media.command(room, Command::Warn);
                }
                calls.sip.respond(id, Response::new(200));
            }
            CallEvent::Sign(Sign::At(flow)) if is_phone => {
                media.command(room, Command::ExpectMove(PHONE_PEER, flow.remote.ip()))
            }
            CallEvent::Sign(Sign::Doubted(patience)) => calls.sip.doubt(other, patience),
            CallEvent::Ended(ending) => (is_over, bye) = (true, if is_loss(&ending) { loss() } else { bye }),
            _ => {}
        }
        if is_over {
            line.close(calls, media, &bye);
            self.lines.remove(&room);
        }
    }
}
