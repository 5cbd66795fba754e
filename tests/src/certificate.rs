use std::fs;
use std::path::Path;

/// Writes a self-signed certificate for one name or address to `cert.pem` and `<copy>`, and its key to `key.pem`.
pub fn write_certificate(dir: &Path, name: &str, copy: &str) {
    let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
    fs::write(dir.join("key.pem"), made.signing_key.serialize_pem()).unwrap();
    ["cert.pem", copy].iter().for_each(|file| fs::write(dir.join(file), made.cert.pem()).unwrap());
}
