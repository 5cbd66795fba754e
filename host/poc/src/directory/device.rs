//! Which of a user's devices is meant.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};
use talkburst_sip::NameAddr;

/// One of a user's devices, known by its `+sip.instance` (RFC 5626 4.1), or else by its contact.
///
/// It is a digest that is the same on every node and in every run, since it is stored. The default stands for
/// whichever device the SIP core will find.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Device(u64);

impl Device {
    pub(crate) fn of(contact: &NameAddr) -> Self {
        Self::named_in(contact).unwrap_or_else(|| Self::named(contact.uri.as_str()))
    }

    /// The device that a contact's `+sip.instance` names.
    pub(crate) fn named_in(contact: &NameAddr) -> Option<Self> {
        contact
            .params()
            .get("+sip.instance")
            .filter(|instance| !instance.is_empty())
            .map(|instance| Self::named(&instance))
    }

    pub(crate) fn named(name: &str) -> Self {
        let digest = Sha256::digest(name.trim_matches(['<', '>', ' ']).to_ascii_lowercase());
        Self(digest[..8].iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for Device {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        u64::from_str_radix(text, 16).map(Self).map_err(|_| format!("{text:?} is not a device"))
    }
}
