//! The built-in network box: a client of our own that answers, and records each talk burst.

use std::collections::HashMap;

use talkburst_sip::sdp::Word;
use talkburst_sip::{CallEvent, CallId, Refresher, Response, sdp, unescape};

use crate::invite::Invite;
use crate::node::{Node, Owner};
use crate::offer::{Codec, Describer, FloorParams, Heard, Pick, Plan};
use crate::refusal::{Refusal, Warning};
use crate::tags;
use talkburst_media::codec::Audio;
use talkburst_media::{Command, Mailbox, PeerId, RoomId, RoomKind};

#[derive(Default)]
pub(crate) struct NetworkBox {
    calls: HashMap<CallId, Line>,
}

struct Line {
    room: RoomId,
    describer: Describer,
    audio: Audio,
}

/// The speech stream, with the first codec that can be recorded.
fn recordable(offer: &Heard, only: Option<Audio>) -> Result<(Plan, Audio, u8), Refusal> {
    let found = Plan::of(&offer.sdp).0.into_iter().next().and_then(|speech| {
        let media = &offer.sdp.media[speech.line];
        let usable = |(format, codec)| {
            Some((format, Codec::recordable(&codec).filter(|audio| only.is_none_or(|only| only == *audio))?))
        };
        let (format, audio): (&Word, _) =
            Codec::all(media).find_map(usable).filter(|_| !media.protocol.contains("SAVP"))?;
        Some((Plan(vec![Pick { format: Some(format.clone()), ..speech }]), audio, format.parse().ok()?))
    });
    found.ok_or_else(|| Refusal::NotAcceptable("The box records G.711 and octet-aligned AMR only".into()))
}

impl Line {
    fn answer(&mut self, node: &mut Node, offer: &Heard, plan: &Plan) -> Response {
        node.media
            .command(self.room, Command::SetStreams(PeerId(0), offer.wire(plan, &self.describer.ports)));
        let listens_only = FloorParams::default().with("tb_priority", Some(0));
        let answer = self.describer.answer(&offer.sdp, plan, listens_only, None);
        Response::new(200).with_body(sdp::CONTENT_TYPE, answer.to_string())
    }
}

impl NetworkBox {
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn invited(&mut self, node: &mut Node, call: CallId, invite: &Invite) -> Result<(), Refusal> {
        if !node.media.can_record() {
            return Err(Refusal::Unavailable(Some(Warning::Plain("The PoC Box is full".into()))));
        }
        let (plan, audio, payload_type) = recordable(invite.offer()?, None)?;
        let room = node.new_room();
        let mut line = Line { room, describer: Describer::new(node.config.media_address, room.0), audio };
        line.describer.ports.open(&plan, node.media.as_mut())?;
        let mailbox = Mailbox {
            user: unescape(&invite.request.uri.params().get("target").unwrap_or_default()).into_owned(),
            caller: invite.caller.address.to_string(),
            group: invite.group().map(ToString::to_string),
            subject: invite.content.subject().map(str::to_owned),
            audio,
            payload_type,
        };
        node.media.command(room, Command::Open(RoomKind::Recorder(mailbox), node.config.floor));
        let contact = format!(
            "<{}>;{};{};actor=\"msg-taker\"",
            node.sip.own_uri("box", None),
            tags::TALKBURST,
            tags::AUTOMATA
        );
        let response = line.answer(node, invite.offer()?, &plan).with("Contact", contact);
        node.owners.insert(call, Owner::Box);
        node.accept(call, response, Refresher::Callee);
        self.calls.insert(call, line);
        Ok(())
    }

    pub fn on_event(&mut self, node: &mut Node, call: CallId, event: CallEvent) {
        let Some(line) = self.calls.get_mut(&call) else { return };
        match event {
            CallEvent::Offer(id, request) => {
                let outcome = node.hear(request.sdp(), &request.headers, None).and_then(|offer| {
                    let (plan, ..) = recordable(&offer, Some(line.audio))?;
                    line.describer.ports.open(&plan, node.media.as_mut())?;
                    Ok(line.answer(node, &offer, &plan))
                });
                node.answer(id, &request, outcome);
            }
            CallEvent::Refresh(id, _) => node.sip.respond(id, Response::new(200)),
            CallEvent::Request(id, request) => node.answer(id, &request, Err(Refusal::MethodNotAllowed)),
            CallEvent::Ended(_) => {
                node.owners.remove(&call);
                node.media.command(line.room, Command::Close);
                line.describer.ports.close(node.media.as_mut());
                self.calls.remove(&call);
            }
            _ => {}
        }
    }
}
