//! G.711, by its two static payload types (RFC 3551 4.5.14).

use audio_codec_algorithms::{decode_alaw, decode_ulaw, encode_alaw, encode_ulaw};

pub const PCMU: u8 = 0;
pub const PCMA: u8 = 8;

/// `None` for any other payload type.
pub fn decode(payload_type: u8, payload: &[u8]) -> Option<Vec<i16>> {
    let law = match payload_type {
        PCMU => decode_ulaw,
        PCMA => decode_alaw,
        _ => return None,
    };
    Some(payload.iter().copied().map(law).collect())
}

pub fn encode(payload_type: u8, samples: &[i16]) -> Vec<u8> {
    let law = if payload_type == PCMA { encode_alaw } else { encode_ulaw };
    samples.iter().copied().map(law).collect()
}
