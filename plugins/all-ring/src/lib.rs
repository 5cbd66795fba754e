//! Quiet hours: no radio answers by itself, except in a crisis.

use talkburst_plugin::answer_mode::{Question, Verdict};
use talkburst_plugin::because;

fn decide(question: Question) -> Option<Verdict> {
    if question.invitation.crisis {
        return None;
    }
    because("quiet hours: every call rings", Verdict::Manual)
}

talkburst_plugin::hooks!(answer_mode = decide);
