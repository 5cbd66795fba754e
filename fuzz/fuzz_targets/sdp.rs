//! Any bytes are read or refused, and no stream is lost or gained by writing.
#![no_main]

use talkburst_sip::sdp::Sdp;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(sdp) = Sdp::parse(bytes) else { return };
    let ports = |sdp: &Sdp| sdp.media.iter().map(|media| (media.port, media.address)).collect::<Vec<_>>();
    assert_eq!(ports(&Sdp::parse(sdp.to_text().as_bytes()).expect("what we wrote")), ports(&sdp));
});
