//! AMR and AMR-WB payloads, in both framings (RFC 4867 4.3 and 4.4). No speech is coded here.

/// The bits in a frame of each type. The last is comfort noise (RFC 4867 3.6, 3GPP TS 26.201).
const NARROW_BITS: [u16; 9] = [95, 103, 118, 134, 148, 159, 204, 244, 39];
const WIDE_BITS: [u16; 10] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40];
const SPEECH_LOST: u8 = 14;
const NO_DATA: u8 = 15;
const NO_MODE_REQUEST: u8 = 15;
/// Two seconds, which is far above any packet time in use.
const MAX_FRAMES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Amr {
    pub is_wideband: bool,
    pub is_octet_aligned: bool,
    /// A bit for each mode of its `mode-set`.
    pub modes: u16,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AmrFrame {
    /// A mode, or what the frame holds instead of speech.
    pub kind: u8,
    pub is_intact: bool,
    /// Filled up to whole bytes with zeros.
    pub bits: Vec<u8>,
}

impl AmrFrame {
    pub(super) const NO_DATA: Self = Self { kind: NO_DATA, is_intact: true, bits: Vec::new() };

    /// Its first byte in a file (RFC 4867 5.3).
    pub fn storage_header(&self) -> u8 {
        self.kind << 3 | u8::from(self.is_intact) << 2
    }
}

struct BitReader<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl BitReader<'_> {
    /// Up to eight bits.
    fn take(&mut self, count: usize) -> Option<u8> {
        let (byte, end) = (self.position / 8, self.position + count);
        let pair = [*self.bytes.get(byte)?, self.bytes.get(byte + 1).copied().unwrap_or(0)];
        let bits = (u16::from_be_bytes(pair) << (self.position % 8)) >> (16 - count);
        self.position = end;
        (end <= self.bytes.len() * 8).then_some(bits as u8)
    }
}

#[derive(Default)]
struct BitWriter {
    bytes: Vec<u8>,
    length: usize,
}

impl BitWriter {
    fn put(&mut self, bits: u8, count: usize) {
        let (byte, used) = (self.length / 8, self.length % 8);
        let pair = (u16::from(bits) << (16 - count) >> used).to_be_bytes();
        self.length += count;
        self.bytes.resize(self.length.div_ceil(8), 0);
        self.bytes[byte..].iter_mut().zip(pair).for_each(|(written, new)| *written |= new);
    }
}

/// The sizes of the steps in which a frame's bits are moved.
fn steps(bits: usize) -> impl Iterator<Item = usize> {
    (0..bits).step_by(8).map(move |done| (bits - done).min(8))
}

impl Amr {
    pub const fn new(is_wideband: bool, is_octet_aligned: bool) -> Self {
        Self { is_wideband, is_octet_aligned, modes: if is_wideband { 0x1ff } else { 0xff } }
    }

    #[must_use]
    pub fn with_every_mode(self) -> Self {
        Self::new(self.is_wideband, self.is_octet_aligned)
    }

    /// The slowest first.
    pub fn mode_set(self) -> impl DoubleEndedIterator<Item = u8> {
        (0..16).filter(move |mode| self.modes >> mode & 1 == 1)
    }

    pub(super) fn fits(self, other: Self) -> bool {
        self.with_every_mode() == other.with_every_mode() && self.modes & !other.modes == 0
    }

    pub(super) fn lost_frame(self) -> AmrFrame {
        AmrFrame {
            kind: if self.is_wideband { SPEECH_LOST } else { NO_DATA },
            is_intact: true,
            bits: Vec::new(),
        }
    }

    fn bits_in(self, kind: u8) -> Option<usize> {
        let sizes = if self.is_wideband { &WIDE_BITS[..] } else { &NARROW_BITS };
        let is_empty = kind == NO_DATA || (kind == SPEECH_LOST && self.is_wideband);
        if is_empty { Some(0) } else { sizes.get(usize::from(kind)).copied().map(usize::from) }
    }

    fn next_field(self, position: usize) -> usize {
        if self.is_octet_aligned { position.next_multiple_of(8) } else { position }
    }

    /// Gives the kind and the quality of each frame, and returns a reader at the first frame.
    fn read_contents(self, bytes: &[u8], mut each: impl FnMut(u8, bool)) -> Option<BitReader<'_>> {
        let mut reader = BitReader { bytes, position: self.next_field(4) };
        for _ in 0..MAX_FRAMES {
            let entry = reader.take(6)?;
            reader.position = self.next_field(reader.position);
            each(entry >> 1 & 0x0f, entry & 1 == 1);
            if entry & 0x20 == 0 {
                return Some(reader);
            }
        }
        None
    }

    pub(super) fn frame_count(self, payload: &[u8]) -> Option<u32> {
        let mut count = 0;
        self.read_contents(payload, |_, _| count += 1).map(|_| count)
    }

    /// `None` if the payload is not as long as its table of contents says (RFC 4867 4.5.1).
    pub fn unpack(self, payload: &[u8]) -> Option<Vec<AmrFrame>> {
        let mut frames = Vec::new();
        let mut reader = self.read_contents(payload, |kind, is_intact| {
            frames.push(AmrFrame { kind, is_intact, bits: Vec::new() })
        })?;
        for frame in &mut frames {
            let bytes =
                steps(self.bits_in(frame.kind)?).map(|count| Some(reader.take(count)? << (8 - count)));
            frame.bits = bytes.collect::<Option<_>>()?;
            reader.position = self.next_field(reader.position);
        }
        (reader.position.div_ceil(8) == payload.len()).then_some(frames)
    }

    pub fn pack(self, frames: &[AmrFrame]) -> Vec<u8> {
        let mut writer = BitWriter::default();
        writer.put(NO_MODE_REQUEST, 4);
        for (position, frame) in frames.iter().enumerate() {
            writer.length = self.next_field(writer.length);
            writer.put(u8::from(position + 1 < frames.len()) << 5 | frame.storage_header() >> 2, 6);
        }
        for frame in frames {
            writer.length = self.next_field(writer.length);
            for (count, byte) in steps(self.bits_in(frame.kind).unwrap_or(0)).zip(&frame.bits) {
                writer.put(byte >> (8 - count), count);
            }
        }
        writer.bytes
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use super::*;

    fn frames() -> Vec<AmrFrame> {
        let speech = AmrFrame { kind: 0, is_intact: true, bits: [vec![0xa5; 11], vec![0xfe]].concat() };
        let noise = AmrFrame { kind: 8, is_intact: false, bits: vec![1, 2, 3, 4, 6] };
        vec![speech.clone(), Amr::new(false, false).lost_frame(), noise, speech]
    }

    #[test]
    fn frames_survive_both_framings_and_a_wrong_length_is_refused() {
        for (is_octet_aligned, length) in
            [(true, 1 + 4 + 12 + 5 + 12), (false, (4 + 24 + 229_usize).div_ceil(8))]
        {
            let amr = Amr::new(false, is_octet_aligned);
            let payload = amr.pack(&frames());
            assert_eq!((payload.len(), amr.unpack(&payload)), (length, Some(frames())));
            assert_eq!(amr.unpack(&payload[..length - 1]), None);
            assert_eq!(amr.unpack(&[&payload[..], &[0]].concat()), None);
        }
    }

    #[cfg(feature = "amr")]
    #[test]
    fn another_implementation_reads_what_we_pack() {
        use codec_core::codecs::amr::{AmrPayloadCodec, AmrPayloadConfig, AmrVariant::NarrowBand};
        for config in
            [AmrPayloadConfig::octet_aligned(NarrowBand), AmrPayloadConfig::bandwidth_efficient(NarrowBand)]
        {
            let payload = Amr::new(false, config.octet_aligned).pack(&frames());
            let read =
                AmrPayloadCodec::new(config).unwrap().unpack(&payload).unwrap().frames.into_iter().map(
                    |frame| AmrFrame {
                        kind: frame.frame_type.frame_type_index(),
                        is_intact: frame.quality_ok,
                        bits: frame.data,
                    },
                );
            assert_eq!(read.collect::<Vec<_>>(), frames());
        }
    }
}
