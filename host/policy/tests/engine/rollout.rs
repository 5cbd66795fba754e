//! Shadow, canary, and falling back.

use std::sync::mpsc::channel;

use talkburst_policy::fixtures::Fixture;
use talkburst_policy::wit::answer_mode::{Question, Verdict};
use talkburst_policy::{Mode, OnFailure, PluginState};

use crate::{Bench, NOW, automatic, from, options_for, trapping};

#[test]
fn a_shadow_plugin_is_asked_and_counted_but_decides_nothing() {
    let bench = Bench::new(options_for("p", |plugin| {
        (plugin.mode, plugin.on_failure) = (Mode::Shadow, OnFailure::Reject)
    }));
    bench.plugins.load("p", &automatic()).unwrap();
    assert_eq!(bench.ask(), Verdict::Manual);
    let agreeing = Question { prefers_automatic: true, caller_accepted: true, ..Question::default() };
    bench.put(agreeing, NOW).unwrap();
    let (_, counts) = bench.plugins.status()[0].hooks[0];
    assert_eq!((counts.asked, counts.disagreements), (2, 1));

    bench.plugins.load("p", &trapping()).unwrap();
    assert_eq!(bench.ask(), Verdict::Manual);
}

#[test]
fn a_canary_decides_for_a_stable_share_of_callers() {
    let bench = Bench::with(&automatic());
    let chosen = |percent| {
        bench.plugins.set_mode("p", Mode::Canary(percent)).unwrap();
        let decided_by_canary =
            |caller: &u32| bench.put(from(format!("user{caller}")), NOW) == Ok(Verdict::Automatic);
        (0..1000).filter(decided_by_canary).collect::<Vec<_>>()
    };
    let (few, more) = (chosen(10), chosen(50));
    assert!((70..130).contains(&few.len()) && (450..550).contains(&more.len()));
    assert!(few.iter().all(|caller| more.contains(caller)));
    assert_eq!(chosen(10), few);
    assert_eq!((chosen(0).len(), chosen(100).len()), (0, 1000));
}

#[test]
fn the_configured_mode_changes_without_a_restart() {
    let bench = Bench::new(options_for("p", |plugin| plugin.mode = Mode::Shadow));
    bench.plugins.load("p", &automatic()).unwrap();
    bench.plugins.reconfigure(options_for("p", |_| {})).unwrap();
    assert_eq!(bench.ask(), Verdict::Automatic);
}

#[test]
fn a_version_that_keeps_failing_gives_way_to_the_previous_one() {
    let bench = Bench::with(&automatic());
    bench.plugins.load("p", &trapping()).unwrap();
    let (sender, events) = channel();
    bench.plugins.on_event(move |event| sender.send(event.to_string()).unwrap());

    (0..5).for_each(|call| assert_eq!(bench.put(from(call % 3), NOW), Ok(Verdict::Manual)));
    assert_eq!(bench.ask(), Verdict::Automatic);
    let line = events.try_recv().unwrap();
    assert!(
        line.contains(
            "is set aside after 5 or more failures in a row, for 3 or more callers; the previous version"
        ),
        "{line}"
    );
    assert_eq!(bench.plugins.status()[0].state, PluginState::Fallback);

    // The failing version is not what a later one falls back on.
    bench.plugins.load("p", &Fixture::rejecting("third").build()).unwrap();
    bench.plugins.roll_back("p").unwrap();
    assert_eq!(bench.ask(), Verdict::Automatic);
}

#[test]
fn a_failing_plugin_with_no_previous_version_rests_and_is_tried_again() {
    let bench = Bench::with(&trapping());
    (0..20).for_each(|caller| assert_eq!(bench.put(from(caller), NOW), Ok(Verdict::Manual)));
    let asked = || bench.plugins.status()[0].hooks[0].1.asked;
    assert_eq!((asked(), bench.plugins.status()[0].state), (5, PluginState::SetAside));
    bench.put(Question::default(), NOW + 30).unwrap();
    assert_eq!(asked(), 6);
}

#[test]
fn no_caller_or_pair_of_them_gets_a_plugin_set_aside_or_keeps_it_so() {
    let bench = Bench::with(&trapping());
    let status = || bench.plugins.status().remove(0);
    let fail_for = |callers: &[&str], now| {
        (0..30).for_each(|call| drop(bench.put(from(callers[call % callers.len()]), now)))
    };
    fail_for(&["ann", "bob"], NOW);
    assert_eq!((status().state, status().failed_on), (PluginState::Serving, Some(from("bob").into())));
    fail_for(&["cat"], NOW);
    assert_eq!((status().state, status().failed_on), (PluginState::SetAside, Some(from("cat").into())));
    fail_for(&["cat"], NOW + 30);
    assert_eq!(status().state, PluginState::Serving);
}
