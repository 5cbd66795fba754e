use talkburst_plugin::qoe_authorization::{Question, Stage, Verdict};
use talkburst_plugin::{QoeProfile, because};

pub fn decide(question: Question) -> Option<Verdict> {
    let granted = Verdict::Grant(question.requested);
    let government = question.requested == QoeProfile::GovernmentUse;
    let Some(subscribed) = question.subscribed else {
        return because("the user's own network has authorized it", granted);
    };
    match question.stage {
        Stage::Controlling => because("the originating function has authorized it", granted),
        // 7.3.2.2 step 10, and its note.
        Stage::Terminating if government => because("government use is always let through", granted),
        Stage::Terminating if !question.mandatory => {
            because("the user may answer with a lower profile", granted)
        }
        Stage::Answer if government && question.invitation.qoe == QoeProfile::GovernmentUse => {
            because("the session is for government use", granted)
        }
        _ if question.requested > subscribed => {
            because("the profile is above the subscription", Verdict::Refuse)
        }
        Stage::Originating | Stage::Priority if !level_assigned(&question) => {
            because("the priority is above the user's level", Verdict::Refuse)
        }
        _ => because("the subscription covers it", granted),
    }
}

/// `wps.0` is the highest level (RFC 4412).
fn level_assigned(question: &Question) -> bool {
    question
        .invitation
        .wps
        .is_none_or(|asked| question.subscribed_wps.is_some_and(|assigned| asked >= assigned))
}
