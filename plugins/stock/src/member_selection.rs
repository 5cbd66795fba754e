use talkburst_plugin::member_selection::{Question, Verdict};
use talkburst_plugin::{because, host};

type Condition = (String, String);

/// Reachable members first. A group is dynamic if it has a `match` attribute, such as
/// `station=north,on_duty=true`; the caller's conditions then stand in for it.
pub fn decide(question: Question) -> Option<Verdict> {
    let conditions = match &question.conditions {
        Some(body) => match conditions_in(body) {
            Some(conditions) => Some(conditions),
            None => return because("the caller's conditions are not XML", Verdict::ConfineTo(Vec::new())),
        },
        None => host::attribute(&question.invitation.target, "match").map(|rule| conditions_of(&rule)),
    };
    let (reachable, others): (Vec<_>, Vec<_>) =
        question.members.into_iter().partition(|member| member.reachable);
    let in_order = reachable.into_iter().chain(others).map(|member| member.address);
    let Some(conditions) = conditions else {
        return because("every member, the reachable ones first", Verdict::Invite(in_order.collect()));
    };
    let matches = |address: &String| {
        conditions.iter().all(|(key, value)| host::attribute(address, key).as_ref() == Some(value))
    };
    because("the members whose attributes match", Verdict::ConfineTo(in_order.filter(matches).collect()))
}

fn conditions_of(rule: &str) -> Vec<Condition> {
    let pairs = rule.split(',').filter_map(|pair| pair.split_once('='));
    pairs.map(|(key, value)| (key.trim().to_owned(), value.trim().to_owned())).collect()
}

/// Each `<condition key="…" value="…"/>`, in any namespace.
fn conditions_in(body: &str) -> Option<Vec<Condition>> {
    let document = roxmltree::Document::parse(body).ok()?;
    let elements = document.descendants().filter(|node| node.tag_name().name() == "condition");
    elements
        .map(|node| Some((node.attribute("key")?.to_owned(), node.attribute("value")?.to_owned())))
        .collect()
}
