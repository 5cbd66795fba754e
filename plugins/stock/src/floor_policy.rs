use talkburst_plugin::floor_policy::{Priority, Question, Role, Verdict};
use talkburst_plugin::{QoeProfile, because, host};

/// By role, then by the user's `floor` attribute, then by profile.
pub fn decide(question: Question) -> Option<Verdict> {
    if question.role != Role::Member {
        let rights = Verdict { highest_priority: Priority::PreEmptive, talk_seconds: None };
        return because("dispatchers and crisis entities may always speak", rights);
    }
    let assigned = match host::attribute(&question.participant.address, "floor").as_deref() {
        Some("listen-only") => Some(Priority::ListenOnly),
        Some("normal") => Some(Priority::Normal),
        Some("high") => Some(Priority::High),
        Some("pre-emptive") => Some(Priority::PreEmptive),
        _ => None,
    };
    let by_profile = match question.qoe {
        QoeProfile::Basic | QoeProfile::Premium => Priority::Normal,
        QoeProfile::Professional | QoeProfile::GovernmentUse => Priority::High,
    };
    let reason =
        if assigned.is_some() { "the user's floor attribute" } else { "the priority of the user's profile" };
    let talk_seconds = Some(question.default_talk_seconds.max(1));
    because(reason, Verdict { highest_priority: assigned.unwrap_or(by_profile), talk_seconds })
}
