//! Stands in as the PoC client of a user who has an ordinary SIP phone.
//!
//! Each call with a phone is paired with a local PoC call, which meets every check and plugin as anyone's does.

mod sdp;

use std::collections::HashMap;

use talkburst_sip::sdp::{CONTENT_TYPE, Sdp};
use talkburst_sip::{
    CallEvent, CallId, Flow, Headers, Method, NameAddr, Refresher, Request, Response, write_parts,
};

use crate::content::sdp_part;
use crate::invite::Invite;
use crate::node::{Node, Owner};
use crate::offer::{Describer, FloorParams, Heard, Qoe};
use crate::refusal::{Refusal, passed_on};
use crate::{QoeProfile, User, tags, uri_list};
use talkburst_media::{Command, Key, PHONE_PEER, POC_PEER, RoomId, RoomKind};

#[derive(Default)]
pub(crate) struct Phones {
    lines: HashMap<RoomId, Line>,
}

struct Side {
    call: Option<CallId>,
    describer: Describer,
}

struct Line {
    room: RoomId,
    phone: Side,
    poc: Side,
    /// The 200 for whichever side called, until the other has answered.
    pending: Option<Response>,
}

impl Line {
    fn open(node: &mut Node, user: &User) -> Result<Self, Refusal> {
        let room = node.new_room();
        let side = || Side { call: None, describer: Describer::new(node.config.media_address, room.0) };
        let mut line = Self { room, phone: side(), poc: side(), pending: None };
        let purpose = RoomKind::Phone { voice_activated: user.voice_activated };
        node.media.command(room, Command::Open(purpose, node.config.floor));
        let opened = [&mut line.phone, &mut line.poc]
            .into_iter()
            .try_for_each(|side| side.describer.ports.open(&sdp::offered(false), node.media.as_mut()));
        opened.inspect_err(|_| line.close(node)).map(|()| line)
    }

    fn close(&mut self, node: &mut Node) {
        node.media.command(self.room, Command::Close);
        for side in [&mut self.phone, &mut self.poc] {
            side.describer.ports.close(node.media.as_mut());
            side.call.take().into_iter().for_each(|call| node.hang_up(call, Headers::default()));
        }
    }

    /// Points one side's media at the peer that this SDP describes.
    fn connect(&self, node: &mut Node, is_phone: bool, theirs: &Heard) -> Result<(), Refusal> {
        let (seat, side) = if is_phone { (PHONE_PEER, &self.phone) } else { (POC_PEER, &self.poc) };
        let wire = theirs.wire(&sdp::speech_of(&theirs.sdp, !is_phone)?, &side.describer.ports);
        node.media.command(self.room, Command::SetStreams(seat, wire));
        Ok(())
    }

    fn answer(&mut self, is_phone: bool, offer: &Sdp) -> Result<Response, Refusal> {
        let plan = sdp::speech_of(offer, !is_phone)?;
        let answer = if is_phone {
            sdp::answer_phone(&mut self.phone.describer, offer, &plan)
        } else {
            self.poc.describer.answer(offer, &plan, FloorParams::default(), Qoe::read(offer))
        };
        Ok(Response::new(200).with_body(CONTENT_TYPE, answer.to_string()))
    }
}

fn contact(node: &Node, user: &str, flow: Option<Flow>) -> NameAddr {
    let contact = NameAddr::new(None, node.sip.own_uri(user, flow));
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

    /// The phone has dialled a group, a session or a person.
    pub fn dials(
        &mut self,
        node: &mut Node,
        call: CallId,
        invite: &Invite,
        user: &User,
    ) -> Result<(), Refusal> {
        let (offer, theirs) = (invite.offer()?, invite.headers());
        sdp::speech_of(&offer.sdp, false)?;
        let mut line = Line::open(node, user)?;
        let answer =
            line.answer(true, &offer.sdp).and_then(|answer| line.connect(node, true, offer).map(|()| answer));
        let answer = answer.inspect_err(|_| line.close(node))?;
        line.pending =
            Some(answer.with("Contact", contact(node, invite.target.user(), invite.request.source)));

        // A phone cannot name a profile, so we ask for the one that its call needs.
        let mut ours = sdp::offer(&mut line.poc.describer, true);
        let needed = node.directory.group(&invite.target).and_then(|group| group.qoe);
        let profile = invite.wps.map(|_| QoeProfile::GovernmentUse).or(needed);
        Qoe::write(profile.map(|profile| Qoe { profile, mandatory: false }), &mut ours);
        let is_person = node.directory.has_user(&invite.target);
        let target =
            if is_person { node.config.conference_factory().uri() } else { invite.request.uri.clone() };
        let mut request = Request::new(Method::Invite, target.clone())
            .with("From", invite.originator.header())
            .with("To", format_args!("<{target}>"))
            .with("Contact", contact(node, user.address.user(), None))
            .with("Accept-Contact", tags::WANTS_TALKBURST)
            .with("Max-Forwards", invite.hops_left());
        request.headers.copy(theirs, &["Call-ID", "Priority", "Privacy", "Resource-Priority", "Subject"]);
        let mut list = is_person.then(|| uri_list::of([invite.target.as_str()].into_iter()));
        list.iter_mut().for_each(|list| list.headers.push("Content-Disposition", "recipient-list"));
        let parts: Vec<_> = [sdp_part(&ours)].into_iter().chain(list).collect();
        request.body = write_parts(&mut request.headers, &parts);
        let (poc, _) = node.sip.invite_locally(request);
        self.pair(node, line, call, poc);
        Ok(())
    }

    /// The participating function has invited the phone, whose contact is the Request-URI.
    pub fn invited(
        &mut self,
        node: &mut Node,
        call: CallId,
        invite: &Invite,
        user: &User,
        flow: Flow,
    ) -> Result<(), Refusal> {
        let (offer, theirs) = (invite.offer()?, invite.headers());
        sdp::speech_of(&offer.sdp, true)?;
        let mut line = Line::open(node, user)?;
        let answer = line
            .answer(false, &offer.sdp)
            .and_then(|answer| line.connect(node, false, offer).map(|()| answer));
        let answer = answer.inspect_err(|_| line.close(node))?;
        line.pending = Some(answer.with("Contact", contact(node, user.address.user(), None)));

        // A phone shows From, and dials it to call back, so a group's call comes from the group.
        let from = invite
            .group()
            .map(|_| NameAddr::new(invite.originator.nick_name.as_deref(), invite.originator.address.uri()));
        let mut request = Request::new(Method::Invite, invite.request.uri.clone())
            .with("Contact", contact(node, "talkburst", Some(flow)))
            .with_body(CONTENT_TYPE, sdp::offer(&mut line.phone.describer, false).to_string());
        request
            .headers
            .copy(theirs, &["Call-ID", "From", "To", "Route", "Max-Forwards", "Priority", "Subject"]);
        from.into_iter().for_each(|from| request.headers.set("From", from));
        if ["Answer-Mode", "Priv-Answer-Mode"].iter().any(|name| theirs.is(name, "Auto")) {
            request.headers.push("Answer-Mode", "Auto");
        }
        let phone = node.sip.invite(request, flow);
        self.pair(node, line, phone, call);
        Ok(())
    }

    fn pair(&mut self, node: &mut Node, mut line: Line, phone: CallId, poc: CallId) {
        (line.phone.call, line.poc.call) = (Some(phone), Some(poc));
        node.owners.extend([phone, poc].map(|call| (call, Owner::Phone(line.room))));
        self.lines.insert(line.room, line);
    }

    pub fn on_event(&mut self, node: &mut Node, room: RoomId, call: CallId, event: CallEvent) {
        let Some(line) = self.lines.get_mut(&room) else { return };
        let is_phone = line.phone.call == Some(call);
        let Some(other) = (if is_phone { line.poc.call } else { line.phone.call }) else { return };
        let mut is_over = false;
        match event {
            CallEvent::Progress(progress) if progress.status == 180 => {
                let mut ringing = Response::new(180);
                line.pending.iter().for_each(|answer| ringing.headers.copy(&answer.headers, &["Contact"]));
                node.sip.progress(other, ringing);
            }
            CallEvent::Answered(answer) | CallEvent::AnswerChanged(answer) => {
                let heard = node.hear(answer.sdp(), &answer.headers, answer.source);
                match (heard.and_then(|heard| line.connect(node, is_phone, &heard)), line.pending.take()) {
                    (Ok(()), Some(ours)) => node.accept(other, ours, Refresher::Callee),
                    (Ok(()), None) => {}
                    (Err(refusal), _) => {
                        node.reject(other, refusal.response(&node.config, &Headers::default()));
                        is_over = true;
                    }
                }
            }
            CallEvent::Failed(failure) => {
                node.reject(other, Response { source: failure.source, ..passed_on(&failure) });
                is_over = true;
            }
            CallEvent::Offer(id, request) => {
                let outcome = node.hear(request.sdp(), &request.headers, request.source).and_then(|offer| {
                    line.connect(node, is_phone, &offer)?;
                    line.answer(is_phone, &offer.sdp)
                });
                node.answer(id, &request, outcome);
            }
            CallEvent::Request(id, info) if info.method == Method::Info && is_phone => {
                key_in(&info).into_iter().for_each(|key| node.media.command(room, Command::Press(key)));
                node.sip.respond(id, Response::new(200));
            }
            CallEvent::Request(id, request) => node.answer(id, &request, Err(Refusal::MethodNotAllowed)),
            CallEvent::Refresh(id, _) => node.sip.respond(id, Response::new(200)),
            CallEvent::Ended(_) => is_over = true,
            _ => {}
        }
        if is_over {
            line.close(node);
            self.lines.remove(&room);
        }
    }
}
