//! Translates between a plain phone's SDP, which has key presses, and a PoC client's, which has a floor.
//!
//! Addresses, codecs and keys pass unchanged, so the phone's media goes straight to its session's room.

use std::net::{IpAddr, Ipv4Addr};

use talkburst_media::PhoneControl;
use talkburst_media::srtp::{Srtp, Suite};
use talkburst_sip::sdp::{Direction, Media, Sdp};

use crate::offer::{
    Crypto, FloorParams, PhoneMark, Plan, PlannedStream, Qoe, RemoteSdp, add_codec, convertible_codecs,
    formats_of, free_type, name_static_types, take_formats, write_formats,
};
use crate::request::Refusal;

/// What most phones use for keys, whatever was agreed.
const USUAL_KEYS_TYPE: u8 = 101;
/// The port of a stream that has none yet (RFC 3264 has 0 reject it).
const DISCARD_PORT: u16 = 9;

/// The lines of one side's SDP, whose order must be kept (RFC 3264 8).
struct Layout {
    rejected: Vec<Media>,
    speech: usize,
    floor: Option<usize>,
}

impl Layout {
    fn new(sdp: &Sdp, speech: &PlannedStream) -> Self {
        Self {
            rejected: sdp.media.iter().map(Media::rejected).collect(),
            speech: speech.line,
            floor: speech.floor,
        }
    }

    fn of_our_own(has_floor: bool) -> Self {
        Self {
            rejected: vec![Media::default(); 1 + usize::from(has_floor)],
            speech: 0,
            floor: has_floor.then_some(1),
        }
    }
}

pub(super) struct Translator {
    control: PhoneControl,
    phone: Layout,
    poc: Layout,
    /// The speech line of the phone's last offer, or of what stands for one that it did not make.
    offered: Media,
    /// What the phone was told last.
    told: Sdp,
}

const NO_SPEECH: &str = "A plain phone needs Opus, G.722, PCMU or PCMA, over RTP or SDES-SRTP";

/// The speech line with a codec that we can make tones in. Of two, an encrypted one is better.
fn speech_of(sdp: &Sdp) -> Result<PlannedStream, Refusal> {
    let mut streams = Plan::of(sdp).0;
    streams.retain_mut(|stream| {
        stream.formats.retain(|format| format.codec.is_convertible());
        !stream.formats.is_empty() && sdp.media[stream.line].kind == "audio"
    });
    streams
        .into_iter()
        .min_by_key(|stream| (stream.floor.is_none(), stream.crypto.is_none()))
        .ok_or_else(|| Refusal::no_stream_in(sdp, NO_SPEECH))
}

fn is_keys(rtpmap: &str) -> bool {
    rtpmap.to_ascii_lowercase().contains("telephone-event/")
}

/// Offers keys at the clock rate of each codec (RFC 4733 2.1).
fn offer_keys(speech: &mut Media) {
    let mut rates: Vec<_> = formats_of(speech).iter().map(|format| format.codec.clock_rate()).collect();
    rates.sort_unstable();
    rates.dedup();
    for rate in rates {
        let Some(number) = free_type(speech, USUAL_KEYS_TYPE) else { return };
        speech.formats.push(number.to_string().into());
        speech.attributes.push("rtpmap", format_args!("{number} telephone-event/{rate}"));
    }
}

fn accept_keys(speech: &mut Media, offered: &Media) {
    for rtpmap in offered.attributes.all("rtpmap").filter(|rtpmap| is_keys(rtpmap)) {
        let number = rtpmap.split_ascii_whitespace().next().unwrap_or_default().into();
        if offered.formats.contains(&number) {
            speech.formats.extend(Some(number).filter(|number| !speech.formats.contains(number)));
            speech.attributes.push("rtpmap", rtpmap);
        }
    }
}

impl Translator {
    pub fn new(is_voice_activated: bool) -> Self {
        Self {
            control: PhoneControl { is_voice_activated },
            phone: Layout::of_our_own(false),
            poc: Layout::of_our_own(true),
            offered: Media::default(),
            told: Sdp::default(),
        }
    }

    pub fn offer_for_poc(&mut self, offer: &RemoteSdp) -> Result<Sdp, Refusal> {
        let speech = speech_of(&offer.sdp)?;
        (self.phone, self.offered) = (Layout::new(&offer.sdp, &speech), offer.sdp.media[speech.line].clone());
        Ok(self.for_poc(offer, &speech, false))
    }

    /// An answer that nothing of the PoC call waits for `becomes_offer`.
    pub fn answer_for_poc(&self, answer: &RemoteSdp, becomes_offer: bool) -> Result<Sdp, Refusal> {
        let (_, accepted) = Plan::of(&self.told).answered(&self.told, &answer.sdp);
        let speech = accepted.0.into_iter().next().and_then(|mut speech| {
            speech.formats.retain(|format| format.codec.is_convertible());
            (!speech.formats.is_empty()).then_some(speech)
        });
        let mut speech = speech.ok_or_else(|| Refusal::no_stream_in(&answer.sdp, NO_SPEECH))?;
        // The phone takes its own number for a codec, and sends under ours.
        let under_ours = if becomes_offer { speech.formats.clone() } else { Vec::new() };
        speech.formats.iter_mut().for_each(|format| format.own_type = format.payload_type);
        speech.formats.extend(under_ours);
        Ok(self.for_poc(answer, &speech, becomes_offer))
    }

    /// Stands for the offer that a phone's INVITE lacks. No media flows until the phone has answered ours.
    pub fn late_offer_for_poc(&mut self, host: IpAddr, requires_encryption: bool) -> Result<Sdp, Refusal> {
        let mut speech = Media {
            kind: "audio".into(),
            port: DISCARD_PORT,
            protocol: "RTP/AVP".into(),
            ..Media::default()
        };
        convertible_codecs().for_each(|codec| add_codec(&mut speech, codec));
        speech.attributes.set_direction(Direction { sends: false, receives: false });
        let placeholder = Srtp::new(Suite::default(), |key| key.fill(0));
        Crypto::write(Some((&Crypto::offered(requires_encryption), &placeholder)), &mut speech);
        let sdp = Sdp { address: Some(Ipv4Addr::UNSPECIFIED.into()), media: vec![speech], ..Sdp::default() };
        self.offer_for_poc(&RemoteSdp { sdp, from: host })
    }

    fn for_poc(&self, remote: &RemoteSdp, stream: &PlannedStream, has_chosen: bool) -> Sdp {
        let theirs = &remote.sdp.media[stream.line];
        let mut speech = Media { address: Some(remote.address(theirs).ip()), ..theirs.clone() };
        write_formats(&mut speech, stream.formats.iter(), theirs);
        speech.attributes.set_direction(remote.sdp.direction_of(theirs));
        ["label", "mid", "ptime", "maxptime"].iter().for_each(|name| speech.attributes.remove(name));
        let mut floor = Media {
            kind: "application".into(),
            port: DISCARD_PORT,
            protocol: "udp".into(),
            formats: vec!["TBCP".into()],
            address: speech.address,
            ..Media::default()
        };
        FloorParams::default().with("queuing", Some(1)).write(&mut floor);
        PhoneMark { host: remote.from, control: self.control, has_chosen }.write(&mut floor);
        let mut sdp = Sdp { media: self.poc.rejected.clone(), ..Sdp::default() };
        sdp.media[self.poc.speech] = speech;
        self.poc.floor.into_iter().for_each(|line| sdp.media[line] = floor.clone());
        sdp
    }

    pub fn offer_for_phone(&mut self, offer: &Sdp) -> Result<Sdp, Refusal> {
        let stream = speech_of(offer)?;
        stream.floor.ok_or_else(|| Refusal::NotAcceptable("The speech is bound to no TBCP floor".into()))?;
        self.poc = Layout::new(offer, &stream);
        let mut speech = speech_for_phone(offer, &stream);
        offer_keys(&mut speech);
        Ok(self.tell(offer, speech))
    }

    pub fn answer_for_phone(&mut self, answer: &Sdp) -> Result<Sdp, Refusal> {
        let mut speech = speech_for_phone(answer, &speech_of(answer)?);
        accept_keys(&mut speech, &self.offered);
        Ok(self.tell(answer, speech))
    }

    /// Turns the answer to `late_offer_for_poc` into the offer of our 200: every codec, the session's first.
    pub fn late_offer_for_phone(&mut self, answer: &Sdp) -> Result<Sdp, Refusal> {
        let stream = speech_of(answer)?;
        let mut speech = speech_for_phone(answer, &stream);
        take_formats(&mut speech, &self.offered);
        speech
            .formats
            .sort_by_key(|number| stream.formats.iter().all(|format| format.own_type.to_string() != *number));
        speech.attributes.set_direction(Direction::BOTH);
        offer_keys(&mut speech);
        Ok(self.tell(answer, speech))
    }

    /// For a re-INVITE with no offer, which is how some phones take a call off hold (RFC 6337 5.3).
    pub fn offer_anew(&mut self) -> Option<Sdp> {
        let mut speech = self.told.media.get(self.phone.speech)?.clone();
        speech.attributes.set_direction(Direction::BOTH);
        (speech != self.told.media[self.phone.speech]).then(|| self.tell(&self.told.clone(), speech))
    }

    /// The offer that the phone needs, if an answer that it will never see has another port or key.
    pub fn offer_if_moved(&mut self, answer: &Sdp) -> Option<Sdp> {
        let (stream, told) = (speech_of(answer).ok()?, self.told.media.get(self.phone.speech)?);
        let mut speech = speech_for_phone(answer, &stream);
        let has_new_key =
            stream.crypto.is_some_and(|new| Crypto::read(told).is_none_or(|old| old.key != new.key));
        (speech.port != told.port || has_new_key).then_some(())?;
        offer_keys(&mut speech);
        Some(self.tell(answer, speech))
    }

    fn tell(&mut self, poc: &Sdp, mut speech: Media) -> Sdp {
        name_static_types(&mut speech);
        let origin = if self.told.media.is_empty() { (speech.port.into(), 0) } else { self.told.origin };
        let mut media = self.phone.rejected.clone();
        media[self.phone.speech] = speech;
        self.told = Sdp { origin: (origin.0, origin.1 + 1), address: poc.address, media, ..Sdp::default() };
        if let Some(state) = poc.attributes.get("record") {
            self.told.attributes.push("record", state);
        }
        Qoe::write(None, &mut self.told);
        self.told.clone()
    }
}

fn speech_for_phone(sdp: &Sdp, stream: &PlannedStream) -> Media {
    let mut speech = Media { title: None, bandwidths: Vec::new(), ..sdp.media[stream.line].clone() };
    write_formats(&mut speech, stream.formats.iter(), &Media::default());
    ["label", "ptime", "maxptime"].iter().for_each(|name| speech.attributes.remove(name));
    speech.attributes.push("ptime", 20);
    speech
}
