//! Between the client's samples, which are at 8 kHz, and the payloads of whichever codec a call has.

use talkburst_media::codec::{Codec, Decoder, Encoder, Resampler};

use super::audio::RATE;

pub(super) struct Mouth {
    pub codec: Codec,
    resampler: Resampler,
    encoder: Encoder,
}

impl Mouth {
    pub fn new(codec: Codec) -> Option<Self> {
        Some(Self { codec, resampler: Resampler::to(codec.sample_rate()), encoder: Encoder::new(codec)? })
    }

    /// The payloads of up to a frame of samples. The last samples of a burst need not fill one.
    pub fn say(&mut self, samples: &[i16], is_last: bool) -> Vec<Vec<u8>> {
        let mut payloads = self.encoder.encode(&self.resampler.resample(samples, RATE));
        if is_last && let Some(mut last) = self.encoder.finish() {
            // G.711 has no frames, and so needs no padding.
            if matches!(self.codec, Codec::Pcmu | Codec::Pcma) {
                last.truncate(samples.len());
            }
            payloads.push(last);
        }
        payloads
    }
}

pub(super) struct Ear {
    decoder: Option<(Codec, Decoder)>,
    resampler: Resampler,
}

impl Ear {
    pub fn new() -> Self {
        Self { decoder: None, resampler: Resampler::to(RATE) }
    }

    pub fn hear(&mut self, codec: Codec, payload: &[u8]) -> Option<Vec<i16>> {
        if self.decoder.as_ref().is_none_or(|(last, _)| *last != codec) {
            self.decoder = Some((codec, Decoder::new(codec)?));
        }
        let samples = self.decoder.as_mut()?.1.decode(payload)?;
        Some(self.resampler.resample(&samples, codec.sample_rate()))
    }
}
