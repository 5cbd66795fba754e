//! A stream gives the same frames however it is cut into reads.
#![no_main]

use talkburst_sip::{Frame, Framer};

fn frames(stream: &[u8], read_size: usize) -> Vec<Option<Frame>> {
    let (mut framer, mut frames) = (Framer::default(), Vec::new());
    for read in stream.chunks(read_size) {
        framer.push(read);
        while let Some(frame) = framer.next_frame().transpose() {
            if frames.push_mut(frame.ok()).is_none() {
                return frames;
            }
        }
    }
    frames
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let [read_size, stream @ ..] = bytes {
        assert_eq!(frames(stream, usize::from(*read_size % 16) + 1), frames(stream, usize::MAX));
    }
});
