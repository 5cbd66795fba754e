//! Converts one talker's speech: decoded once, resampled once, and encoded once for each codec that is wanted.

use super::sequencer::Frame;
use crate::Dropped;
use crate::codec::{Codec, Decoder, Encoder, Resampler};
use crate::rtp::Header;

struct Output {
    codec: Codec,
    encoder: Encoder,
    next: Header,
}

impl Output {
    fn frame(&mut self, payload: Vec<u8>) -> Frame {
        let header = self.next;
        self.next = Header {
            marker: false,
            sequence: header.sequence.wrapping_add(1),
            timestamp: header.timestamp.wrapping_add(self.codec.ticks_per_frame()),
            ..header
        };
        Frame { header, codec: self.codec, payload }
    }
}

#[derive(Default)]
pub(super) struct Converter {
    decoder: Option<(Codec, Decoder)>,
    /// To the rate that the talker's codec does not have. There are only two.
    resampler: Option<(u32, Resampler)>,
    outputs: Vec<Output>,
    /// Where the talker's last frame ended.
    timestamp: Option<u32>,
}

impl Converter {
    /// Gives a frame in each of the `wanted` codecs that it does not fit as it is.
    pub fn convert(&mut self, frame: &Frame, wanted: &[Codec]) -> Result<Vec<Frame>, Dropped> {
        let Frame { header, codec: spoken, payload } = frame;
        self.follow(*header, wanted.iter().copied().filter(|codec| !spoken.fits(*codec)));
        if self.outputs.is_empty() {
            return Ok(Vec::new());
        }
        if self.decoder.as_ref().is_none_or(|(codec, _)| codec != spoken) {
            (self.decoder, self.timestamp) = (Decoder::new(*spoken).map(|decoder| (*spoken, decoder)), None);
        }
        let samples = self.decoder.as_mut().and_then(|(_, decoder)| decoder.decode(payload));
        let samples = samples.ok_or(Dropped::Undecodable)?;
        let ended = self.timestamp.replace(header.timestamp.wrapping_add(frame.ticks()));
        let pause = ended.map_or(0, |ended| (header.timestamp.wrapping_sub(ended) as i32).max(0) as u64);

        let mut rates = self.outputs.iter().map(|output| output.codec.sample_rate());
        let resampled = rates.find(|rate| *rate != spoken.sample_rate()).map(|rate| {
            self.resampler.take_if(|(other, _)| *other != rate);
            self.resampler
                .get_or_insert_with(|| (rate, Resampler::to(rate)))
                .1
                .resample(&samples, spoken.sample_rate())
        });
        let mut frames = Vec::new();
        for output in &mut self.outputs {
            let skipped = pause * u64::from(output.codec.clock_rate()) / u64::from(spoken.clock_rate());
            output.next.timestamp = output.next.timestamp.wrapping_add(skipped as u32);
            output.next.marker |= header.marker || pause > 0;
            let resampled = resampled.as_ref().filter(|_| output.codec.sample_rate() != spoken.sample_rate());
            let payloads = output.encoder.encode(resampled.unwrap_or(&samples));
            frames.extend(payloads.into_iter().map(|payload| output.frame(payload)));
        }
        Ok(frames)
    }

    fn follow(&mut self, header: Header, wanted: impl Iterator<Item = Codec> + Clone) {
        self.outputs.retain(|output| wanted.clone().any(|codec| codec == output.codec));
        for codec in wanted {
            if self.outputs.iter().all(|output| output.codec != codec) {
                // Under another SSRC than the talker's, since it is numbered in another way.
                let next = Header { ssrc: header.ssrc.wrapping_add(header.timestamp | 1), ..header };
                self.outputs.extend(Encoder::new(codec).map(|encoder| Output { codec, encoder, next }));
            }
        }
    }

    /// The end of a burst that did not fill a frame.
    pub fn finish(&mut self) -> Vec<Frame> {
        self.outputs
            .iter_mut()
            .filter_map(|output| output.encoder.finish().map(|last| output.frame(last)))
            .collect()
    }
}
