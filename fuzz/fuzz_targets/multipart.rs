//! Parts that are read come back the same after being written.
#![no_main]

use bytes::Bytes;
use talkburst_sip::{Headers, Part, read_parts, write_parts};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let headers = Part::new("multipart/mixed;boundary=b", "").headers;
    if let Ok(parts @ [_, _, ..]) = read_parts(&headers, &Bytes::copy_from_slice(bytes)).as_deref() {
        let mut headers = Headers::default();
        let body = write_parts(&mut headers, parts);
        assert_eq!(read_parts(&headers, &body).as_deref(), Ok(parts));
    }
});
