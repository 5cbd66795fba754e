//! The one module that knows the codec libraries: from payloads to samples, and back.

use std::panic::{AssertUnwindSafe, catch_unwind};

use audio_codec::g722::{G722Decoder, G722Encoder};
use audio_codec::{BoxedResampler, Decoder as _, Encoder as _};
use audio_codec_algorithms::{decode_alaw, decode_ulaw, encode_alaw, encode_ulaw};
use ropus::{Application, Bitrate, Channels, DecodeMode};

use super::{Codec, FRAME_MILLIS};

const OPUS_BITS_PER_SECOND: u32 = 24_000;
const OPUS_COMPLEXITY: u8 = 3;
const MAX_OPUS_BYTES: usize = 400;

type Decode = Box<dyn FnMut(&[u8]) -> Option<Vec<i16>> + Send + Sync>;
type Encode = Box<dyn FnMut(&[i16]) -> Option<Vec<u8>> + Send + Sync>;

/// Gives samples at the codec's `sample_rate`.
pub struct Decoder(Decode);

impl Decoder {
    /// `None` unless the codec is convertible.
    pub fn new(codec: Codec) -> Option<Self> {
        let law = |law: fn(u8) -> i16| -> Decode {
            Box::new(move |payload| Some(payload.iter().copied().map(law).collect()))
        };
        Some(Self(match codec {
            Codec::Pcmu => law(decode_ulaw),
            Codec::Pcma => law(decode_alaw),
            Codec::G722 => {
                let mut decoder = G722Decoder::new();
                Box::new(move |payload| Some(decoder.decode(payload)))
            }
            Codec::Opus => {
                let mut decoder = ropus::Decoder::new(codec.sample_rate(), Channels::Mono).ok()?;
                Box::new(move |payload| {
                    let length = codec.ticks_of(payload)? / (codec.clock_rate() / codec.sample_rate());
                    let mut samples = vec![0; length as usize];
                    decoder.decode(payload, &mut samples, DecodeMode::Normal).ok().map(|_| samples)
                })
            }
            #[cfg(feature = "amr")]
            Codec::Amr(amr) => amr_library::decoder(amr)?,
            _ => return None,
        }))
    }

    /// `None` for a payload that is malformed, even one that the library has no answer to but a panic.
    pub fn decode(&mut self, payload: &[u8]) -> Option<Vec<i16>> {
        catch_unwind(AssertUnwindSafe(|| self.0(payload))).ok()?
    }
}

/// Takes samples at the codec's `sample_rate`, and gives payloads of one frame.
pub struct Encoder {
    encode: Encode,
    frame_samples: usize,
    /// Less than a frame.
    left_over: Vec<i16>,
}

impl Encoder {
    /// `None` unless the codec is convertible.
    pub fn new(codec: Codec) -> Option<Self> {
        let law = |law: fn(i16) -> u8| -> Encode {
            Box::new(move |frame| Some(frame.iter().copied().map(law).collect()))
        };
        let encode: Encode = match codec {
            Codec::Pcmu => law(encode_ulaw),
            Codec::Pcma => law(encode_alaw),
            Codec::G722 => {
                let mut encoder = G722Encoder::new();
                Box::new(move |frame| Some(encoder.encode(frame)))
            }
            Codec::Opus => {
                let mut encoder =
                    ropus::Encoder::builder(codec.sample_rate(), Channels::Mono, Application::Voip)
                        .bitrate(Bitrate::Bits(OPUS_BITS_PER_SECOND))
                        .complexity(OPUS_COMPLEXITY)
                        .build()
                        .ok()?;
                Box::new(move |frame| {
                    let mut payload = [0; MAX_OPUS_BYTES];
                    encoder.encode(frame, &mut payload).ok().map(|length| payload[..length].to_vec())
                })
            }
            #[cfg(feature = "amr")]
            Codec::Amr(amr) => amr_library::encoder(amr)?,
            _ => return None,
        };
        let frame_samples = (codec.sample_rate() * FRAME_MILLIS / 1000) as usize;
        Some(Self { encode, frame_samples, left_over: Vec::new() })
    }

    /// The frames that these samples complete.
    pub fn encode(&mut self, samples: &[i16]) -> Vec<Vec<u8>> {
        self.left_over.extend(samples);
        let frames = self.left_over.chunks_exact(self.frame_samples);
        let encode = |frame| catch_unwind(AssertUnwindSafe(|| (self.encode)(frame))).ok()?;
        let payloads = frames.filter_map(encode).collect();
        self.left_over.drain(..self.left_over.len() / self.frame_samples * self.frame_samples);
        payloads
    }

    /// What is left over, made up to a frame with silence.
    pub fn finish(&mut self) -> Option<Vec<u8>> {
        let missing = self.left_over.len().next_multiple_of(self.frame_samples) - self.left_over.len();
        self.encode(&vec![0; missing]).pop()
    }
}

/// Brings a run of samples to one rate, from that rate or one other.
pub struct Resampler {
    rate: u32,
    filter: Option<BoxedResampler>,
}

impl Resampler {
    pub fn to(rate: u32) -> Self {
        Self { rate, filter: None }
    }

    pub fn resample(&mut self, samples: &[i16], from_rate: u32) -> Vec<i16> {
        if from_rate != self.rate && self.filter.is_none() {
            self.filter = BoxedResampler::new(from_rate as usize, self.rate as usize).ok();
        }
        match &mut self.filter {
            Some(filter) if from_rate != self.rate => filter.resample(samples),
            _ => samples.to_vec(),
        }
    }
}

#[cfg(feature = "amr")]
mod amr_library {
    use codec_core::codecs::amr::AmrCodec;
    use codec_core::types::{CodecConfig, CodedFrame, FrameKind, VariableRateCodec};

    use super::{Decode, Encode};
    use crate::codec::{Amr, AmrFrame};

    /// AMR-WB at 12.65 kbit/s. Its faster modes add little to speech, and cost half as much again.
    const WIDEBAND_MODE: u8 = 2;

    fn open(amr: Amr) -> Option<AmrCodec> {
        AmrCodec::new(&if amr.is_wideband { CodecConfig::amr_wb() } else { CodecConfig::amr_nb() }).ok()
    }

    pub fn decoder(amr: Amr) -> Option<Decode> {
        let (mut codec, noise) = (open(amr)?, amr.with_every_mode().mode_set().count() as u8);
        let (mut mode, mut is_pause) = (0, false);
        Some(Box::new(move |payload| {
            let mut samples = Vec::new();
            for AmrFrame { kind, is_intact, bits } in amr.unpack(payload)? {
                if kind <= noise {
                    is_pause = kind == noise;
                    mode = if is_pause { mode } else { kind };
                }
                let kind = match (bits.is_empty(), is_pause) {
                    (false, false) => FrameKind::Speech,
                    (false, true) => FrameKind::ComfortNoise,
                    (true, false) => FrameKind::Lost,
                    (true, true) => FrameKind::NoData,
                };
                samples.extend(
                    codec.decode_frame(&CodedFrame { kind, mode, quality_ok: is_intact, data: bits }).ok()?,
                );
            }
            Some(samples)
        }))
    }

    pub fn encoder(amr: Amr) -> Option<Encode> {
        let mut codec = open(amr)?;
        let best = amr.mode_set().rfind(|mode| !amr.is_wideband || *mode <= WIDEBAND_MODE);
        codec.set_mode(best.or_else(|| amr.mode_set().next())?).ok()?;
        Some(Box::new(move |frame| {
            let coded = codec.encode_frame(frame).ok()?;
            Some(amr.pack(&[AmrFrame { kind: coded.mode, is_intact: true, bits: coded.data }]))
        }))
    }
}
