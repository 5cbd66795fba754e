use talkburst_plugin::admission::{Participant, Question, Situation, Verdict};
use talkburst_plugin::{Invitation, QoeProfile, because};

pub fn decide(question: Question) -> Option<Verdict> {
    match &question.situation {
        Situation::NewSession => under_load(&question.invitation, question.load_percent),
        Situation::FullSession(participants) => when_full(&question.invitation, participants),
    }
}

/// 7.2.1.3.1 step 1: the last of the capacity is kept for the higher profiles.
fn under_load(invitation: &Invitation, load_percent: u8) -> Option<Verdict> {
    let share = match invitation.qoe {
        _ if invitation.crisis => return because("a crisis is always admitted", Verdict::Admit),
        QoeProfile::GovernmentUse => return because("government use is always admitted", Verdict::Admit),
        QoeProfile::Professional => 95,
        QoeProfile::Premium => 90,
        QoeProfile::Basic => 80,
    };
    if load_percent < share {
        return because("there is room", Verdict::Admit);
    }
    because(
        "the remaining room is kept for higher profiles",
        Verdict::RetryAfter(crate::number_setting("retry_after", 10)),
    )
}

/// 7.2.1.3.1 step 11 f. Of equals, the latest to join goes.
fn when_full(invitation: &Invitation, participants: &[Participant]) -> Option<Verdict> {
    let rank = |qoe: QoeProfile, wps: Option<u8>| (qoe, wps.map(std::cmp::Reverse));
    let lowest = (0..participants.len())
        .rev()
        .filter(|&position| !participants[position].essential)
        .map(|position| (position, rank(participants[position].qoe, participants[position].wps)))
        .min_by_key(|(_, rank)| *rank);
    match lowest {
        Some((position, theirs))
            if invitation.qoe == QoeProfile::GovernmentUse
                && theirs < rank(invitation.qoe, invitation.wps) =>
        {
            because("government use outranks the lowest participant", Verdict::Displace(position as u32))
        }
        _ => because("the session is full", Verdict::Busy),
    }
}
