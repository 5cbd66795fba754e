//! What tells this client from the user's other devices (RFC 5626 4.1).

use std::fs::File;

use talkburst_sip::digest::Algorithm;

use super::Options;

const MAX_ON_ONE_MACHINE: usize = 64;

/// It is the same after a restart, so that the server ends what a crash has left behind. Clients of one user that run
/// on one machine at once each take the first number that is free.
pub(super) struct Instance {
    pub urn: String,
    _lock: Option<File>,
}

impl Instance {
    pub fn take(options: &Options) -> Self {
        let machine = nix::unistd::gethostname().unwrap_or_default();
        let name = |number: usize| {
            Algorithm::Md5.hash(&[
                &machine.to_string_lossy(),
                options.user.as_str(),
                &options.server.to_string(),
                &number.to_string(),
            ])
        };
        let lock = |name: String| {
            let path = std::env::temp_dir().join(format!("talkburst-client-{name}.lock"));
            let file = File::open(&path).or_else(|_| File::create_new(&path)).ok()?;
            file.try_lock().ok().map(|()| (name, Some(file)))
        };
        let (name, lock) =
            (0..MAX_ON_ONE_MACHINE).map(name).find_map(lock).unwrap_or_else(|| (name(0), None));
        let groups = [0..8, 8..12, 12..16, 16..20, 20..32].map(|digits| &name[digits]);
        Self { urn: format!("urn:uuid:{}", groups.join("-")), _lock: lock }
    }
}
