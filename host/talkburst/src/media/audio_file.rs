//! A talk burst as a file that ordinary players open. Opus and AMR are stored as they came, and the rest as PCM.

use std::io::{self, Cursor};

use ogg::{PacketWriteEndInfo, PacketWriter};
use talkburst_media::codec::{Amr, Codec, Decoder};

pub(crate) const fn wav_spec(sample_rate: u32) -> hound::WavSpec {
    hound::WavSpec { channels: 1, sample_rate, bits_per_sample: 16, sample_format: hound::SampleFormat::Int }
}

/// The file's extension and its content. A malformed payload is left out.
pub(super) fn write(codec: Codec, payloads: &[Vec<u8>]) -> io::Result<(&'static str, Vec<u8>)> {
    Ok(match codec {
        Codec::Amr(amr) => (if amr.is_wideband { "awb" } else { "amr" }, amr_storage(amr, payloads)),
        Codec::Opus => ("opus", ogg_opus(payloads)?),
        _ => ("wav", wav(codec, payloads).map_err(io::Error::other)?),
    })
}

/// The same, but AMR is decoded where this build can, since no browser plays it.
pub(crate) fn write_for_browsers(codec: Codec, payloads: &[Vec<u8>]) -> io::Result<(&'static str, Vec<u8>)> {
    let decoded = matches!(codec, Codec::Amr(_)).then(|| wav(codec, payloads).ok()).flatten();
    decoded.map_or_else(|| write(codec, payloads), |audio| Ok(("wav", audio)))
}

pub(crate) fn media_type(extension: &str) -> Option<&'static str> {
    let known = [("wav", "audio/wav"), ("amr", "audio/amr"), ("awb", "audio/amr-wb"), ("opus", "audio/ogg")];
    known.into_iter().find(|(own, _)| *own == extension).map(|(_, kind)| kind)
}

/// RFC 4867 section 5.
fn amr_storage(amr: Amr, payloads: &[Vec<u8>]) -> Vec<u8> {
    let mut file = Vec::from(if amr.is_wideband { "#!AMR-WB\n" } else { "#!AMR\n" });
    for frame in payloads.iter().filter_map(|payload| amr.unpack(payload)).flatten() {
        file.push(frame.storage_header());
        file.extend(frame.bits);
    }
    file
}

/// RFC 7845.
fn ogg_opus(payloads: &[Vec<u8>]) -> io::Result<Vec<u8>> {
    const VENDOR: &[u8] = b"talkburst";
    /// The delay of libopus's encoder. RTP does not tell the real one.
    const PRE_SKIP: u16 = 312;
    const PAGE_TICKS: u64 = 48_000;
    let (version_and_channels, gain_and_mapping) = ([1, 1], [0; 3]);
    let head = [
        b"OpusHead",
        &version_and_channels[..],
        &PRE_SKIP.to_le_bytes(),
        &48_000_u32.to_le_bytes(),
        &gain_and_mapping,
    ];
    let tags = [b"OpusTags", &(VENDOR.len() as u32).to_le_bytes()[..], VENDOR, &0_u32.to_le_bytes()];
    let (mut writer, serial, mut position) = (PacketWriter::new(Vec::new()), rand::random(), 0);
    for header in [head.concat(), tags.concat()] {
        writer.write_packet(header, serial, PacketWriteEndInfo::EndPage, 0)?;
    }
    let mut packets =
        payloads.iter().filter_map(|payload| Some((payload, Codec::Opus.ticks_of(payload)?))).peekable();
    while let Some((payload, ticks)) = packets.next() {
        position += u64::from(ticks);
        let end = match packets.peek() {
            None => PacketWriteEndInfo::EndStream,
            Some(_) if position % PAGE_TICKS < u64::from(ticks) => PacketWriteEndInfo::EndPage,
            Some(_) => PacketWriteEndInfo::NormalPacket,
        };
        writer.write_packet(payload.as_slice(), serial, end, position)?;
    }
    Ok(writer.into_inner())
}

fn wav(codec: Codec, payloads: &[Vec<u8>]) -> hound::Result<Vec<u8>> {
    let (mut decoder, mut file) =
        (Decoder::new(codec).ok_or(hound::Error::Unsupported)?, Cursor::new(Vec::new()));
    let mut wav = hound::WavWriter::new(&mut file, wav_spec(codec.sample_rate()))?;
    payloads
        .iter()
        .filter_map(|payload| decoder.decode(payload))
        .flatten()
        .try_for_each(|sample| wav.write_sample(sample))?;
    wav.finalize()?;
    Ok(file.into_inner())
}
