use talkburst_plugin::because;
use talkburst_plugin::crisis_entity::{Question, Verdict};

/// 7.2.1.28.1 step 1. The server's entity stands behind the group's.
pub fn decide(question: Question) -> Option<Verdict> {
    let reason = if question.group_entity.is_some() {
        "the group has a crisis entity"
    } else {
        "the server's crisis entity"
    };
    let mut entities: Vec<_> = question.group_entity.into_iter().chain(question.default_entity).collect();
    entities.dedup();
    if entities.is_empty() {
        return because(
            "no crisis entity is configured",
            Verdict::Refuse("no crisis handling entity".into()),
        );
    }
    because(reason, Verdict::Invite(entities))
}
