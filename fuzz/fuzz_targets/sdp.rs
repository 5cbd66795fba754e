//! Normalising leaves sdp-rs nothing to stumble on, and no stream is lost or gained by writing.
#![no_main]

use talkburst_sip::sdp::{Sdp, SdpError};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match Sdp::parse(bytes) {
        Ok(sdp) => {
            let ports =
                |sdp: &Sdp| sdp.media.iter().map(|media| (media.port, media.address)).collect::<Vec<_>>();
            assert_eq!(ports(&Sdp::parse(sdp.to_string().as_bytes()).expect("what we wrote")), ports(&sdp));
        }
        Err(error) => assert_ne!(error, SdpError::Unreadable),
    }
});
