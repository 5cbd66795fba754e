//! The QoE attribute (E.3.2).

use talkburst_sip::sdp::Sdp;

use crate::directory::QoeProfile;

const SPELLINGS: [&str; 2] = ["poc-qoe", "poc_qoe"];
const PROFILES: [(&str, QoeProfile); 4] = [
    ("basic", QoeProfile::Basic),
    ("premium", QoeProfile::Premium),
    ("professional", QoeProfile::Professional),
    ("government-use", QoeProfile::GovernmentUse),
];

pub fn profile_name(profile: QoeProfile) -> &'static str {
    PROFILES[profile as usize].0
}

/// In any letter case, and with `_` or a space for `-`.
pub fn profile_named(name: &str) -> Result<QoeProfile, String> {
    let wanted = name.trim().replace(['_', ' '], "-");
    let found = PROFILES.iter().find(|(known, _)| known.eq_ignore_ascii_case(&wanted));
    found
        .map(|(_, profile)| *profile)
        .ok_or_else(|| format!("{name:?} is not basic, premium, professional or government-use"))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Qoe {
    pub profile: QoeProfile,
    pub mandatory: bool,
}

impl Qoe {
    pub fn of(profile: QoeProfile) -> Self {
        Self { profile, mandatory: false }
    }

    /// From the session level or any stream. An unknown profile counts as none.
    pub fn read(sdp: &Sdp) -> Option<Self> {
        let levels = [&sdp.attributes].into_iter().chain(sdp.media.iter().map(|media| &media.attributes));
        let value = levels.flat_map(|level| SPELLINGS.map(|name| level.get(name))).flatten().next()?;
        let mut words = value.split([' ', '\t', ';']).filter(|word| !word.is_empty());
        let profile = profile_named(words.next()?).ok()?;
        Some(Self { profile, mandatory: words.any(|word| word.eq_ignore_ascii_case("mandatory")) })
    }

    /// Makes this the SDP's only QoE attribute; `None` leaves it without one.
    pub fn write(qoe: Option<Self>, sdp: &mut Sdp) {
        for level in
            [&mut sdp.attributes].into_iter().chain(sdp.media.iter_mut().map(|media| &mut media.attributes))
        {
            SPELLINGS.iter().for_each(|name| level.remove(name));
        }
        if let Some(Self { profile, mandatory }) = qoe {
            sdp.attributes.push(
                SPELLINGS[0],
                format_args!("{}{}", profile_name(profile), if mandatory { " mandatory" } else { "" }),
            );
        }
    }
}
