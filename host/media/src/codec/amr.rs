//! AMR payloads, and their frames in the storage format (RFC 4867 5.3).

/// The size of a frame of each type, without its header (RFC 4867 3.6).
const FRAME_BYTES: [usize; 9] = [12, 13, 15, 17, 19, 20, 26, 31, 5];
const NO_DATA: u8 = 15;

/// From an octet-aligned payload (RFC 4867 4.4): a mode request, a table of contents, then the frames.
pub fn storage_frames(payload: &[u8]) -> Option<Vec<u8>> {
    let after_request = payload.get(1..)?;
    let (contents, mut speech) =
        after_request.split_at(after_request.iter().position(|entry| entry & 0x80 == 0)? + 1);
    let mut stored = Vec::with_capacity(payload.len());
    for entry in contents {
        let frame_type = entry >> 3 & 0x0f;
        let size = if frame_type == NO_DATA { 0 } else { *FRAME_BYTES.get(usize::from(frame_type))? };
        stored.push(entry & 0x7c);
        stored.extend(speech.split_off(..size)?);
    }
    Some(stored)
}
