//! A radio with a stuck button may start only so many sessions a minute.

use talkburst_plugin::admission::{Question, Situation, Verdict};
use talkburst_plugin::{because, host, setting_or};

fn decide(question: Question) -> Option<Verdict> {
    if question.situation != Situation::NewSession || question.invitation.crisis {
        return None;
    }
    let calls = host::count(&question.invitation.caller.address, 60);
    if calls > setting_or("per_minute", 10) {
        because("too many calls", Verdict::RetryAfter(30))
    } else {
        None
    }
}

talkburst_plugin::hooks!(admission = decide);
