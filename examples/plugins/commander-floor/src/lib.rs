//! The commander of a group's incident can cut in, and talk for as long as it takes.

use talkburst_plugin::floor_policy::{Priority, Question, Verdict};
use talkburst_plugin::{because, host};

fn decide(question: Question) -> Option<Verdict> {
    let commands = host::attribute(&host::group()?, "commander")? == question.participant.address;
    let rights = Verdict { highest_priority: Priority::PreEmptive, talk_seconds: None };
    if commands { because("the incident commander", rights) } else { None }
}

talkburst_plugin::hooks!(floor_policy = decide);
