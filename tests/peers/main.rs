//! talkburst against software that we did not write. A peer that is missing fails its test.

mod languages;
mod sipp;
mod terminal;
mod tshark;
