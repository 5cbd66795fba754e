//! The codec that a payload type stands for.

use talkburst_media::codec::Audio;
use talkburst_sip::Params;
use talkburst_sip::sdp::{Media, Word};

/// What a payload type stands for, as far as it decides whether two peers understand each other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Codec {
    /// In upper case, with the clock rate: `PCMU/8000`.
    pub name: String,
    /// AMR has two packings, which do not mix (RFC 4867 8.1).
    pub octet_aligned: bool,
}

impl Codec {
    /// `None` for a dynamic type with no `rtpmap`, and for tones, noise and redundancy.
    pub fn of(media: &Media, format: &str) -> Option<Self> {
        let name = match (media.attributes.for_format("rtpmap", format), format.parse::<u8>().ok()?) {
            (Some(name), _) => name.strip_suffix("/1").unwrap_or(name).to_ascii_uppercase(),
            // RFC 3551 section 6.
            (_, 0) => "PCMU/8000".into(),
            (_, 3) => "GSM/8000".into(),
            (_, 4) => "G723/8000".into(),
            (_, 8) => "PCMA/8000".into(),
            (_, 9) => "G722/8000".into(),
            (_, 18) => "G729/8000".into(),
            (_, 31) => "H261/90000".into(),
            (_, 34) => "H263/90000".into(),
            (_, 13 | 96..) => return None,
            (_, number) => number.to_string(),
        };
        let is_auxiliary = ["TELEPHONE-EVENT/", "CN/", "RED/", "RTX/", "ULPFEC/"]
            .iter()
            .any(|start| name.starts_with(start));
        let params = Params(media.attributes.for_format("fmtp", format).unwrap_or_default());
        let octet_aligned = params.get("octet-align").is_some_and(|value| value != "0");
        (!is_auxiliary).then_some(Self { name, octet_aligned })
    }

    /// `None` for a codec that the box cannot make a playable file of.
    pub(crate) fn recordable(&self) -> Option<Audio> {
        match self.name.as_str() {
            "PCMU/8000" => Some(Audio::MuLaw),
            "PCMA/8000" => Some(Audio::ALaw),
            "AMR/8000" if self.octet_aligned => Some(Audio::Amr),
            _ => None,
        }
    }

    /// Each format of a line that is a codec, in the order of preference.
    pub fn all(media: &Media) -> impl Iterator<Item = (&Word, Self)> {
        media.formats.iter().filter_map(|format| Some((format, Self::of(media, format)?)))
    }
}
