//! Marks a floor line as one that we have added for a plain phone, whose floor control is then played in the room.
//!
//! Only local calls carry it: it is taken out of every SDP from the network, and written into none.

use std::net::IpAddr;

use talkburst_media::{Command, Key, PeerId, PhoneControl};
use talkburst_sip::PhoneNews;
use talkburst_sip::sdp::{Media, Sdp};

const NAME: &str = "x-phone";

#[derive(Clone, Copy)]
pub(crate) struct PhoneMark {
    /// Where the phone's signalling comes from.
    pub host: IpAddr,
    pub control: PhoneControl,
    /// Its SDP is an answer, though passed on as an offer, so the phone has chosen its first codec already.
    pub has_chosen: bool,
}

impl PhoneMark {
    pub fn read(floor: &Media) -> Option<Self> {
        let mut words = floor.attributes.get(NAME)?.split(' ');
        let (host, is_voice_activated, has_chosen) =
            (words.next()?.parse().ok()?, words.next()?.parse().ok()?, words.next()?.parse().ok()?);
        Some(Self { host, control: PhoneControl { is_voice_activated }, has_chosen })
    }

    pub fn write(self, floor: &mut Media) {
        floor.attributes.push(
            NAME,
            format_args!("{} {} {}", self.host, self.control.is_voice_activated, self.has_chosen),
        );
    }

    pub fn erase(sdp: &mut Sdp) {
        sdp.media.iter_mut().for_each(|media| media.attributes.remove(NAME));
    }
}

/// What a phone's room is to do about news that has come by signalling.
pub(crate) fn phone_command(phone: PeerId, news: PhoneNews) -> Command {
    match news {
        PhoneNews::Star => Command::Press(phone, Key::Take),
        PhoneNews::Hash => Command::Press(phone, Key::Release),
        PhoneNews::Warned => Command::Warn(phone),
    }
}
