use std::sync::Arc;

use talkburst_policy::fixtures::Fixture;
use talkburst_policy::wit::answer_mode::{Question, Verdict};
use talkburst_policy::{Facts, Hook, Host, OnFailure, Policy, PolicyOptions};

use crate::{Bench, NOW, automatic, options_for, trapping};

#[test]
fn plugins_are_asked_in_file_name_order_and_none_passes_on() {
    let bench = Bench::new(PolicyOptions::default());
    bench.plugins.load("20-last", &automatic()).unwrap();
    bench.plugins.load("10", &Fixture::rejecting("ten").build()).unwrap();
    bench.plugins.load("10-a", &Fixture::new(Hook::AnswerMode).build()).unwrap();
    bench.plugins.load("00-other-hook", &Fixture::new(Hook::BoxRouting).build()).unwrap();
    assert_eq!(bench.ask(), Verdict::Reject("ten".into()));
    let asked: Vec<_> = bench.last().steps.iter().map(|step| step.plugin.to_string()).collect();
    assert_eq!(asked, ["10-a", "10"]);
}

#[test]
fn the_stock_policy_answers_last_and_says_why() {
    let bench = Bench::new(PolicyOptions::default());
    assert_eq!(bench.ask(), Verdict::Manual);
    assert!(bench.last().to_string().ends_with("manual by stock (the user's setting is manual answer)"));
    assert_eq!(bench.plugins.status()[0].hooks.len(), Hook::ALL.len());
}

#[test]
fn a_held_chain_is_not_changed_by_a_reload() {
    let bench = Bench::with(&automatic());
    let held = bench.plugins.chain();
    bench.plugins.remove("p").unwrap();
    assert_eq!(bench.ask(), Verdict::Manual);
    assert_eq!(
        held.decide(Question::default(), &(Arc::new(()) as Arc<dyn Facts>), NOW),
        Ok(Verdict::Automatic)
    );
}

#[test]
fn on_failure_reject_refuses_everything_but_a_crisis() {
    let bench = Bench::new(options_for("p", |plugin| plugin.on_failure = OnFailure::Reject));
    bench.plugins.load("p", &trapping()).unwrap();
    assert_eq!(&*bench.put(Question::default(), NOW).unwrap_err().plugin, "p");

    let mut crisis = Question::default();
    crisis.invitation.crisis = true;
    assert_eq!(bench.put(crisis, NOW), Ok(Verdict::Manual));
}

struct Nosy;

impl Policy for Nosy {
    fn answer_mode(&self, _: &Question, host: &mut Host) -> Option<Verdict> {
        let seen = ["Subject", "authorization", "Proxy-Authorization"].map(|name| host.header(name)).concat();
        Some(Verdict::Reject(seen.join(",")))
    }
}

struct EveryHeader;

impl Facts for EveryHeader {
    fn header(&self, name: &str) -> Vec<String> {
        vec![name.to_owned()]
    }
}

#[test]
fn credentials_never_reach_a_policy() {
    let bench = Bench::new(PolicyOptions::default());
    bench.plugins.add_native("nosy", Nosy).unwrap();
    let facts: Arc<dyn Facts> = Arc::new(EveryHeader);
    assert_eq!(
        bench.plugins.chain().decide(Question::default(), &facts, NOW),
        Ok(Verdict::Reject("Subject".into()))
    );
}
