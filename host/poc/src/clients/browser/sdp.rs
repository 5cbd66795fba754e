//! The SDP of a radio's calls: Opus and a floor, encrypted wherever the session will have it.

use rand::RngCore;
use talkburst_media::codec::Codec;
use talkburst_media::srtp::Srtp;
use talkburst_media::{FarEnd, Format};
use talkburst_sip::sdp::{Media, Sdp};

use super::wire::Wire;
use crate::offer::{
    Crypto, FloorParams, Plan, PlannedStream, Qoe, RemoteSdp, add_codec, formats_answered, write_formats,
};

const NO_SPEECH: &str = "The call has no speech that a browser can hear";

/// Our side of one call's offers and answers.
#[derive(Default)]
pub(super) struct OwnSdp {
    version: u64,
    srtp: Option<Srtp>,
    /// The speech line that we sent last.
    speech: Media,
}

fn is_opus(format: &Format) -> bool {
    format.codec == Codec::Opus
}

fn speech_of(remote: &RemoteSdp) -> Result<(PlannedStream, usize), String> {
    let mut streams = Plan::of(&remote.sdp).0.into_iter().filter(|stream| stream.formats.iter().any(is_opus));
    streams.find_map(|stream| stream.floor.map(|floor| (stream, floor))).ok_or_else(|| NO_SPEECH.into())
}

/// The session lowers these to what `floor-policy` allows.
fn floor_params() -> FloorParams {
    FloorParams::default().with("queuing", Some(1)).with("tb_priority", Some(3))
}

/// Whether an offer can be answered.
pub(super) fn is_acceptable(offer: &RemoteSdp) -> bool {
    speech_of(offer).is_ok()
}

impl OwnSdp {
    pub fn offer(&mut self, wire: &mut Wire, qoe: Option<Qoe>) -> Sdp {
        let (mut offer, mut speech, floor) = self.lines(wire, floor_params());
        add_codec(&mut speech, Codec::Opus);
        offer.media = vec![self.keyed(wire, speech, Some(&Crypto::offered(false))), floor];
        Qoe::write(qoe, &mut offer);
        offer
    }

    pub fn take_answer(&self, answer: &RemoteSdp) -> Result<FarEnd, String> {
        let (stream, floor) = speech_of(answer)?;
        let formats = formats_answered(&answer.sdp.media[stream.line], &self.speech);
        self.far_end(answer, PlannedStream { formats, ..stream }, floor)
    }

    /// Takes speech and its floor, and rejects any other stream.
    pub fn answer(&mut self, wire: &mut Wire, offer: &RemoteSdp) -> Result<(Sdp, FarEnd), String> {
        let (stream, floor_line) = speech_of(offer)?;
        let params = floor_params().within(FloorParams::read(&offer.sdp.media[floor_line]));
        let (mut answer, mut speech, floor) = self.lines(wire, params);
        write_formats(
            &mut speech,
            stream.formats.iter().filter(|format| is_opus(format)).take(1),
            &Media::default(),
        );
        answer.media = offer.sdp.media.iter().map(Media::rejected).collect();
        answer.media[stream.line] = self.keyed(wire, speech, stream.crypto.as_ref());
        answer.media[floor_line] = floor;
        Ok((answer, self.far_end(offer, stream, floor_line)?))
    }

    /// An SDP with no lines yet, and our speech and floor lines.
    fn lines(&mut self, wire: &Wire, params: FloorParams) -> (Sdp, Media, Media) {
        let port = wire.media.port();
        let speech = Media {
            kind: "audio".into(),
            port,
            protocol: "RTP/AVP".into(),
            title: Some("speech".into()),
            ..Media::default()
        };
        let mut floor = Media {
            kind: "application".into(),
            port: port + 1,
            protocol: "udp".into(),
            formats: vec!["TBCP".into()],
            ..Media::default()
        };
        params.write(&mut floor);
        self.version += 1;
        (
            Sdp { origin: (port.into(), self.version), address: Some(wire.media.ip()), ..Sdp::default() },
            speech,
            floor,
        )
    }

    /// Our key stays for as long as its suite does.
    fn keyed(&mut self, wire: &mut Wire, mut speech: Media, crypto: Option<&Crypto>) -> Media {
        let kept = self.srtp.take().filter(|own| crypto.is_some_and(|crypto| crypto.suite == own.suite()));
        self.srtp = kept.or_else(|| Some(Srtp::new(crypto?.suite, |key| wire.random.fill_bytes(key))));
        Crypto::write(crypto.zip(self.srtp.as_ref()), &mut speech);
        self.speech = speech.clone();
        speech
    }

    fn far_end(&self, remote: &RemoteSdp, stream: PlannedStream, floor: usize) -> Result<FarEnd, String> {
        let address = |line: usize| remote.address(&remote.sdp.media[line]);
        Ok(FarEnd {
            rtp: address(stream.line),
            floor: address(floor),
            opus: stream.formats.into_iter().find(is_opus).ok_or(NO_SPEECH)?,
            srtp: self.srtp.clone().zip(stream.crypto.map(|crypto| crypto.key)),
        })
    }
}
