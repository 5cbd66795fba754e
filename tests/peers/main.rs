//! talkburst against software that we did not write. A peer that is missing fails its test.

mod baresip;
mod browser;
mod dns;
mod languages;
mod openssl;
mod sipp;
mod terminal;
mod tshark;
