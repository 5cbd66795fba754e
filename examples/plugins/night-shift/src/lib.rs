//! At night every call rings, unless it is a crisis or the user is on the night shift.

use talkburst_plugin::answer_mode::{Question, Verdict};
use talkburst_plugin::{because, host};

fn decide(question: Question) -> Option<Verdict> {
    let time = format!("{:02}:{:02}", host::now() / 3600 % 24, host::now() / 60 % 60);
    let (from, until) = (host::setting("from")?, host::setting("until").unwrap_or("06:00".into()));
    let night = if from < until { from <= time && time < until } else { from <= time || time < until };
    let awake = host::attribute(&question.invitation.target, "shift").is_some_and(|shift| shift == "night");
    if night && !awake && !question.invitation.crisis {
        because("it is night", Verdict::Manual)
    } else {
        None
    }
}

talkburst_plugin::hooks!(answer_mode = decide);
