//! What the user plane knows of codecs.

pub(crate) mod amr;
pub mod g711;

/// A codec that we can make a playable file of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audio {
    MuLaw,
    ALaw,
    /// Narrow-band, octet-aligned.
    Amr,
}
