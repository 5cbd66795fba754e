use talkburst_plugin::answer_mode::{Question, Verdict};
use talkburst_plugin::because;

/// 7.3.2.2 step 14.
pub fn decide(question: Question) -> Option<Verdict> {
    if question.override_requested && !question.caller_may_override {
        let refusal = Verdict::Reject("manual answer override not authorized".into());
        return because("the caller may not override manual answer", refusal);
    }
    if question.sessions > 0 {
        return because("the user is already in a session", Verdict::Manual);
    }
    if question.override_requested {
        return because("the caller overrides manual answer", Verdict::Forced);
    }
    if question.manual_required {
        return because("the caller requires a manual answer", Verdict::Manual);
    }
    if !question.prefers_automatic {
        return because("the user's setting is manual answer", Verdict::Manual);
    }
    if !question.caller_accepted {
        return because("no access rule accepts this caller", Verdict::Manual);
    }
    because("the user answers automatically and accepts this caller", Verdict::Automatic)
}
