//! The SDP on both sides of a phone gateway: G.711 with key presses toward the phone, and with a floor toward PoC.

use talkburst_sip::sdp::{Attributes, Media, Sdp, Word};

use crate::offer::{Codec, FloorParams, LocalSdp, Plan, PlannedStream};
use crate::request::Refusal;

const KEYS_TYPE: &str = "101";

/// The speech stream, with the first G.711 format that it lists. Each side of a gateway has only that.
pub(super) fn speech_of(sdp: &Sdp, with_floor: bool) -> Result<Plan, Refusal> {
    let found = Plan::of(sdp).0.into_iter().next().and_then(|speech| {
        let media = &sdp.media[speech.line];
        let (format, _) = Codec::all(media).find(|(format, _)| ["0", "8"].contains(&format.as_str()))?;
        let floor = speech.floor.filter(|_| with_floor);
        (!media.protocol.contains("SAVP") && floor.is_some() == with_floor).then(|| {
            Plan(vec![PlannedStream { slot: 0, line: speech.line, floor, format: Some(format.clone()) }])
        })
    });
    found.ok_or_else(|| Refusal::NotAcceptable("A plain phone needs PCMU or PCMA over plain RTP".into()))
}

fn audio(laws: &[&str], keys: Option<&str>) -> Media {
    let mut attributes = Attributes::default();
    for law in laws {
        attributes.push("rtpmap", format_args!("{law} {}/8000", if *law == "8" { "PCMA" } else { "PCMU" }));
    }
    if let Some(keys) = keys {
        attributes.push("rtpmap", format_args!("{keys} telephone-event/8000"));
    }
    attributes.push("ptime", 20);
    let formats = laws.iter().copied().chain(keys).map(Word::from).collect();
    Media {
        kind: "audio".into(),
        port: 1,
        protocol: "RTP/AVP".into(),
        formats,
        attributes,
        ..Media::default()
    }
}

/// The plan of our own offers, which leave the choice of law to the answer.
pub(super) fn offered(with_floor: bool) -> Plan {
    Plan(vec![PlannedStream { slot: 0, line: 0, floor: with_floor.then_some(1), format: None }])
}

pub(super) fn offer(local: &mut LocalSdp, with_floor: bool) -> Sdp {
    let floor = Media {
        kind: "application".into(),
        port: 1,
        protocol: "udp".into(),
        formats: vec!["TBCP".into()],
        ..Media::default()
    };
    let speech = audio(&["0", "8"], (!with_floor).then_some(KEYS_TYPE));
    let model = Sdp {
        media: [speech.clone()].into_iter().chain(with_floor.then_some(floor)).collect(),
        ..Sdp::default()
    };
    local.describe(&model, &offered(with_floor), |_| speech.clone(), |_| FloorParams::default())
}

pub(super) fn answer_phone(local: &mut LocalSdp, offer: &Sdp, plan: &Plan) -> Sdp {
    let content = |stream: &PlannedStream| {
        let theirs = &offer.media[stream.line];
        let is_keys = |format: &&Word| {
            theirs
                .attributes
                .for_format("rtpmap", format)
                .is_some_and(|name| name.eq_ignore_ascii_case("telephone-event/8000"))
        };
        let law = plan.0.iter().find_map(|stream| stream.format.as_deref()).unwrap_or("0");
        let mut media = audio(&[law], theirs.formats.iter().find(is_keys).map(Word::as_str));
        media.attributes.set_direction(offer.direction_of(theirs).reversed());
        Media { protocol: theirs.protocol.clone(), ..media }
    };
    let every_format =
        Plan(plan.0.iter().map(|stream| PlannedStream { format: None, ..stream.clone() }).collect());
    local.describe(offer, &every_format, content, |_| FloorParams::default())
}
