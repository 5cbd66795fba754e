//! Tones in each codec, SDP that names the codecs, and plain phones.

use talkburst_media::codec::{Amr, Codec, Decoder, Encoder};
use talkburst_media::rtp::Header;
use talkburst_sip::Request;

use crate::world::*;

pub const OPUS: &str = "111\na=rtpmap:111 opus/48000/2";
pub const AMR: &str = "97\na=rtpmap:97 AMR/8000";
pub const EVRC: &str = "98\na=rtpmap:98 EVRC/8000";
pub const PHONE: &str = "m=audio $0 RTP/AVP 8 96\na=rtpmap:96 telephone-event/8000\n";

/// A client's SDP with these formats, and any attributes after them.
pub fn speech(formats: &str) -> String {
    SPEECH.replace("AVP 0", &format!("AVP {formats}"))
}

/// Each codec that is converted, its formats, and its payload type.
pub fn convertible() -> Vec<(Codec, &'static str, u8)> {
    let all = [
        (Codec::Pcmu, "0", 0),
        (Codec::Pcma, "8", 8),
        (Codec::G722, "9", 9),
        (Codec::Opus, OPUS, 111),
        (Codec::Amr(Amr::new(false, false)), AMR, 97),
        (
            Codec::Amr(Amr { modes: 0b101, ..Amr::new(false, true) }),
            "97\na=rtpmap:97 AMR/8000\na=fmtp:97 octet-align=1; mode-set=0,2",
            97,
        ),
        (Codec::Amr(Amr::new(true, false)), "99\na=rtpmap:99 AMR-WB/16000", 99),
        (Codec::Amr(Amr::new(true, true)), "99\na=rtpmap:99 amr-wb/16000/1\na=fmtp:99 octet-align=1", 99),
    ];
    all.into_iter().filter(|(codec, ..)| !matches!(codec, Codec::Amr(_)) || cfg!(feature = "amr")).collect()
}

/// Payloads of 20 ms.
pub fn tone(codec: Codec, hertz: f64, frames: u32) -> Vec<Vec<u8>> {
    let rate = codec.sample_rate();
    let sample =
        |at| ((f64::from(at) * hertz / f64::from(rate) * std::f64::consts::TAU).sin() * 8000.0) as i16;
    Encoder::new(codec).unwrap().encode(&(0..rate / 50 * frames).map(sample).collect::<Vec<_>>())
}

/// The pitch of the second half of what the payloads hold, to the nearest 50 Hz; 0 if that is faint.
pub fn pitch<'a>(codec: Codec, payloads: impl IntoIterator<Item = &'a (Header, Vec<u8>)>) -> u32 {
    let mut decoder = Decoder::new(codec).unwrap();
    let samples: Vec<_> =
        payloads.into_iter().flat_map(|(_, payload)| decoder.decode(payload).unwrap()).collect();
    let half = &samples[samples.len() / 2..];
    let signs: Vec<_> =
        half.iter().filter(|sample| sample.unsigned_abs() > 2000).map(|sample| *sample > 0).collect();
    let cycles = signs.windows(2).filter(|pair| pair[0] != pair[1]).count() as f64 / 2.0;
    (cycles * f64::from(codec.sample_rate()) / half.len() as f64 / 50.0).round() as u32 * 50
}

pub fn is_continuous(heard: &[(Header, Vec<u8>)], codec: Codec) -> bool {
    heard.windows(2).all(|pair| {
        let ((before, payload), (after, _)) = (&pair[0], &pair[1]);
        let pause =
            after.timestamp.wrapping_sub(before.timestamp).wrapping_sub(codec.ticks_of(payload).unwrap())
                as i32;
        (after.ssrc, after.sequence) == (before.ssrc, before.sequence.wrapping_add(1))
            && (pause == 0 || (pause > 0 && after.marker))
    })
}

impl Call {
    pub fn send(&self, payload_type: u8, sequence: u16, payload: &[u8]) {
        self.send_from(self.peer.media_socket(0), "audio", Self::packet(payload_type, sequence, payload));
    }

    /// Sends payloads at the pace of speech.
    pub fn say(&self, world: &World, (codec, payload_type): (Codec, u8), first: u16, payloads: &[Vec<u8>]) {
        let mut timestamp = u32::from(first) * codec.ticks_per_frame();
        for (sequence, payload) in (first..).zip(payloads) {
            let header = Header { marker: sequence == first, payload_type, sequence, timestamp, ssrc: 7 };
            self.send_from(self.peer.media_socket(0), "audio", header.write(payload));
            let ticks = codec.ticks_of(payload).unwrap();
            timestamp += ticks;
            world.wait(f64::from(ticks) / f64::from(codec.clock_rate()));
        }
    }

    /// The RTP that has come since the last look.
    pub fn rtp(&self) -> Vec<(Header, Vec<u8>)> {
        let read = |packet: &Vec<u8>| {
            Header::read(packet).map(|(header, payload)| (header, payload.to_vec())).unwrap()
        };
        self.packets_at(self.peer.media_socket(0)).iter().map(read).collect()
    }

    /// `*` is event 10 and `#` 11. With the repeats that RFC 4733 asks for.
    pub fn key(&self, event: u8, sequence: u16) {
        (0..3).for_each(|_| self.send(96, sequence, &[event, 0x8a, 3, 32]));
    }

    /// How many separate beeps a PCMA phone hears in the next 0.7 seconds.
    pub fn beeps(&self, world: &World) -> usize {
        world.wait(0.7);
        let is_loud = |(_, frame): &(Header, Vec<u8>)| {
            frame.iter().any(|byte| audio_codec_algorithms::decode_alaw(*byte) > 5000)
        };
        self.rtp()
            .iter()
            .map(is_loud)
            .collect::<Vec<_>>()
            .chunk_by(|a, b| a == b)
            .filter(|run| run[0])
            .count()
    }
}

/// Cat has a plain phone.
pub fn with_phone(change: impl FnOnce(&mut Setup)) -> World {
    World::with(|setup| {
        setup.user("cat").plain_phone = true;
        change(setup);
    })
}

pub fn phone(world: &World) -> Peer {
    let cat = world.client("cat");
    assert_eq!(cat.registration().set("Contact", &format!("<sip:cat@{}>", cat.socket)).result().status, 200);
    cat
}

pub fn dial(cat: &Peer, uri: &str) -> Draft<Request> {
    cat.invite(uri)
        .without("Accept-Contact")
        .set("Contact", &format!("<sip:cat@{}>", cat.socket))
        .media(PHONE)
}

/// Ann and Bob speak PCMU, and Cat's phone answers with `media`. The floor is idle.
pub fn phone_session(world: &World, media: &str) -> [Call; 3] {
    let ([ann, bob], cat) = (["ann", "bob"].map(|name| world.online(name, MANUAL)), phone(world));
    let invite = ann.invite(FIRE).send();
    let (bob, ringing) = (bob.answers(), cat.expect("INVITE"));
    assert!(!ringing.mentions("g.poc") && !ringing.mentions("TBCP") && ringing.header("From").contains(FIRE));
    let calls = [ann.established(&invite), bob, cat.accept_with(&ringing, |answer| answer.media(media))];
    calls[0].release();
    world.wait(0.5);
    calls.iter().for_each(|call| drop((call.floor(), call.rtp())));
    calls
}
