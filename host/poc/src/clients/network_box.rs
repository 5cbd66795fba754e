//! The built-in network box: a client of our own that answers, and records each talk burst.

use std::collections::HashMap;

use talkburst_sip::{CallEvent, CallId, Refresher, Response, sdp, unescape};

use talkburst_media::{Command, Mailbox, PeerId, RoomId, RoomKind};

use crate::context::Context;
use crate::node::{Calls, Owner};
use crate::offer::{FloorParams, LocalSdp, Plan, RemoteSdp, UserPlane};
use crate::request::{Invite, Refusal, Warning, read_sdp, tags};

#[derive(Default)]
pub(crate) struct NetworkBox {
    calls: HashMap<CallId, BoxCall>,
}

struct BoxCall {
    room: RoomId,
    local: LocalSdp,
}

/// The speech stream, with every codec that can be recorded.
fn recordable(offer: &RemoteSdp) -> Result<Plan, Refusal> {
    let speech = Plan::of(&offer.sdp).0.into_iter().next().and_then(|mut speech| {
        speech.formats.retain(|format| format.codec.is_known());
        // Its packets stay on this host.
        speech.crypto.take_if(|crypto| !crypto.is_mandatory);
        (!speech.formats.is_empty()).then(|| Plan(vec![speech]))
    });
    speech.ok_or_else(|| {
        Refusal::NotAcceptable("The box records Opus, G.722, G.711, AMR and AMR-WB only".into())
    })
}

impl BoxCall {
    fn answer(&mut self, media: &mut UserPlane, offer: &RemoteSdp, plan: &Plan) -> Response {
        media.command(self.room, Command::SetStreams(PeerId(0), offer.streams(plan, &self.local.ports)));
        let listens_only = FloorParams::default().with("tb_priority", Some(0));
        let answer = self.local.answer(&offer.sdp, plan, listens_only, None);
        Response::new(200).with_body(sdp::CONTENT_TYPE, answer.to_string())
    }
}

impl NetworkBox {
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn invited(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        media: &mut UserPlane,
        call: CallId,
        invite: &Invite,
    ) -> Result<(), Refusal> {
        if !media.can_record() {
            return Err(Refusal::Unavailable(Some(Warning::Plain("The PoC Box is full".into()))));
        }
        let plan = recordable(invite.offer()?)?;
        let room = media.new_room();
        let mut line = BoxCall { room, local: media.local_sdp(room) };
        line.local.ports.open(&plan, media)?;
        let mailbox = Mailbox {
            user: unescape(&invite.request.uri.params().get("target").unwrap_or_default()).into_owned(),
            caller: invite.caller.address.to_string(),
            group: invite.group().map(ToString::to_string),
            subject: invite.content.subject().map(str::to_owned),
        };
        media.open_room(room, RoomKind::Recorder(mailbox));
        let contact = format!(
            "<{}>;{};{};actor=\"msg-taker\"",
            context.own_uri("box", None),
            tags::TALKBURST,
            tags::AUTOMATA
        );
        let response = line.answer(media, invite.offer()?, &plan).with("Contact", contact);
        calls.set_owner(call, Owner::Box);
        calls.accept(call, response, Refresher::Callee);
        self.calls.insert(call, line);
        Ok(())
    }

    pub fn on_event(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        media: &mut UserPlane,
        call: CallId,
        event: CallEvent,
    ) {
        let Some(line) = self.calls.get_mut(&call) else { return };
        match event {
            CallEvent::Offer(id, request) => {
                let outcome =
                    read_sdp(context, request.sdp(), &request.headers, None, None).and_then(|offer| {
                        let plan = recordable(&offer)?;
                        line.local.ports.open(&plan, media)?;
                        Ok(line.answer(media, &offer, &plan))
                    });
                calls.answer(context, id, &request, outcome);
            }
            CallEvent::Refresh(id, _) => calls.sip.respond(id, Response::new(200)),
            CallEvent::Request(id, request) => {
                calls.answer(context, id, &request, Err(Refusal::MethodNotAllowed))
            }
            CallEvent::Ended(_) => {
                calls.disown(call);
                media.command(line.room, Command::Close);
                line.local.ports.close(media);
                self.calls.remove(&call);
            }
            _ => {}
        }
    }
}
