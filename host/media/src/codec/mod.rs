//! What the user plane knows of codecs: which understand each other, and how their payloads are cut.

mod amr;
mod coder;

use ropus::opus::decoder::{opus_packet_get_nb_frames, opus_packet_get_nb_samples};

pub use self::amr::{Amr, AmrFrame};
pub use self::coder::{Decoder, Encoder, Resampler};

/// The length of a packet that we make, or cut from a longer one.
pub const FRAME_MILLIS: u32 = 20;
/// That much of G.711, and of G.722.
const FRAME_BYTES: usize = 160;

/// A codec, with the parameters that decide whether two peers understand each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    Pcmu,
    Pcma,
    G722,
    Opus,
    Amr(Amr),
    /// Any other, which is only relayed. The digest is of its name and those parameters.
    Other {
        digest: u32,
        clock_rate: u32,
        /// It goes along with a codec, as tones, noise and redundancy do.
        is_auxiliary: bool,
    },
}

/// What one second of speech costs, in microseconds of CPU time.
#[derive(Clone, Copy)]
pub struct Costs {
    pub decode: u32,
    pub encode: u32,
}

impl Codec {
    /// Whether its payloads can go unchanged to someone who has agreed on `listeners`.
    pub fn fits(self, listeners: Self) -> bool {
        match (self, listeners) {
            (Self::Amr(own), Self::Amr(other)) => own.fits(other),
            _ => self == listeners,
        }
    }

    /// Whether a peer that has named this codec can be told to use `other`.
    ///
    /// Only an AMR offer that has no `mode-set` may be answered with one (RFC 4867 8.3.1).
    pub fn admits(self, other: Self) -> bool {
        self == other || matches!(other, Self::Amr(amr) if self == Self::Amr(amr.with_every_mode()))
    }

    /// Whether it can be stored in a file that players open.
    pub fn is_known(self) -> bool {
        !matches!(self, Self::Other { .. })
    }

    pub fn is_auxiliary(self) -> bool {
        matches!(self, Self::Other { is_auxiliary: true, .. })
    }

    pub fn is_convertible(self) -> bool {
        self.is_known() && (cfg!(feature = "amr") || !matches!(self, Self::Amr(_)))
    }

    /// Of its RTP timestamps. That of G.722 is half its sample rate (RFC 3551 4.5.2).
    pub fn clock_rate(self) -> u32 {
        match self {
            Self::Pcmu | Self::Pcma | Self::G722 => 8000,
            Self::Opus => 48_000,
            Self::Amr(_) => self.sample_rate(),
            Self::Other { clock_rate, .. } => clock_rate,
        }
    }

    /// Of the samples that its `Decoder` gives and its `Encoder` takes.
    pub fn sample_rate(self) -> u32 {
        match self {
            Self::G722 | Self::Opus | Self::Amr(Amr { is_wideband: true, .. }) => 16_000,
            _ => 8000,
        }
    }

    pub fn ticks_per_frame(self) -> u32 {
        self.clock_rate() / (1000 / FRAME_MILLIS)
    }

    /// How far a payload moves the timestamp on. `None` if it is malformed, or the codec is not known.
    pub fn ticks_of(self, payload: &[u8]) -> Option<u32> {
        match self {
            Self::Pcmu | Self::Pcma | Self::G722 => payload.len().try_into().ok(),
            Self::Opus if !payload.is_empty() => {
                opus_packet_get_nb_samples(payload, 48_000).ok()?.try_into().ok().filter(|ticks| *ticks > 0)
            }
            Self::Amr(amr) => Some(amr.frame_count(payload)? * self.ticks_per_frame()),
            Self::Opus | Self::Other { .. } => None,
        }
    }

    /// A payload in pieces of at most one frame. Opus stays whole, since every decoder takes any length (RFC 7587 4.2).
    pub(crate) fn split(self, payload: &[u8]) -> Option<Vec<Vec<u8>>> {
        match self {
            Self::Pcmu | Self::Pcma | Self::G722 => {
                Some(payload.chunks(FRAME_BYTES).map(<[u8]>::to_vec).collect())
            }
            Self::Amr(amr) => Some(amr.unpack(payload)?.chunks(1).map(|frame| amr.pack(frame)).collect()),
            _ => Some(vec![payload.to_vec()]),
        }
    }

    /// What is played in place of the lost piece after `last`.
    pub(crate) fn stand_in(self, last: &[u8]) -> Vec<u8> {
        use audio_codec_algorithms::{decode_alaw, decode_ulaw, encode_alaw, encode_ulaw};
        let fade = |sample: i16| sample - sample / 4;
        match (self, last) {
            (Self::Pcmu, _) => last.iter().map(|byte| encode_ulaw(fade(decode_ulaw(*byte)))).collect(),
            (Self::Pcma, _) => last.iter().map(|byte| encode_alaw(fade(decode_alaw(*byte)))).collect(),
            // Frames with no bytes have the listener's own decoder conceal them (RFC 6716 3.2.1).
            (Self::Opus, [contents, ..]) => {
                vec![contents | 3, opus_packet_get_nb_frames(last).unwrap_or(1) as u8]
            }
            (Self::Amr(amr), _) => amr.pack(&[amr.lost_frame()]),
            _ => last.to_vec(),
        }
    }

    /// One frame of a pause in a recording.
    pub(crate) fn silence(self) -> Vec<u8> {
        match self {
            Self::Pcmu => vec![0xff; FRAME_BYTES],
            Self::Pcma => vec![0xd5; FRAME_BYTES],
            Self::G722 => vec![0xfa; FRAME_BYTES],
            // A wide-band frame of 20 ms with no bytes (RFC 7845 4.1).
            Self::Opus => vec![0x48],
            Self::Amr(amr) => amr.pack(&[AmrFrame::NO_DATA]),
            Self::Other { .. } => Vec::new(),
        }
    }

    /// Rounded up from the benchmark's part `conversion`, resampling included.
    pub fn costs(self) -> Costs {
        let (decode, encode) = match self {
            Self::Pcmu | Self::Pcma | Self::Other { .. } => (100, 400),
            Self::G722 => (1000, 1500),
            Self::Opus => (2000, 12_000),
            Self::Amr(Amr { is_wideband: false, .. }) => (4000, 30_000),
            Self::Amr(Amr { is_wideband: true, .. }) => (12_000, 60_000),
        };
        Costs { decode, encode }
    }
}
