//! What is decoded can be encoded and decoded again. RTP headers are tried too.
#![no_main]

use talkburst_media::floor::tbcp::Tbcp;
use talkburst_media::rtp;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((header, payload)) = rtp::Header::read(bytes) {
        assert_eq!(rtp::Header::read(&header.write(payload)), Some((header, payload)));
    }
    if let Some((ssrc, message)) = Tbcp::decode(bytes) {
        // The first writing may cut a text that grew when it was made valid UTF-8.
        let written = message.encode(ssrc);
        assert_eq!(Tbcp::decode(&written).expect("what we wrote").1.encode(ssrc), written);
    }
});
