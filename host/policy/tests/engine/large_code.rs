//! Plugins with so much code that it is compiled and cached apart from their data, as an interpreter is.

use std::collections::BTreeSet;
use std::fs;

use talkburst_policy::LoadError;
use talkburst_policy::fixtures::MANUAL;

use super::*;

/// `seed` makes its code differ from that of other tests, which run in the same process.
fn large(fixture: Fixture, seed: u32) -> Fixture {
    fixture.with_items(&format!("(func (drop (i32.const {seed})) {})", "nop ".repeat(140_000)))
}

#[test]
fn an_edit_to_the_data_counts_and_compiles_nothing_again() {
    let cache = tempfile::tempdir().unwrap();
    let files = || fs::read_dir(&cache).unwrap().map(|file| file.unwrap().path()).collect::<BTreeSet<_>>();
    let mut options = PolicyOptions::default();
    options.cache = Some(cache.path().into());
    let bench = Bench::new(options);
    bench.plugins.load("p", &large(Fixture::answer_mode(AUTOMATIC), 1).build()).unwrap();
    let first = files();
    assert_eq!((bench.ask(), first.len()), (Verdict::Automatic, 1));

    bench.plugins.load("p", &large(Fixture::rejecting("edited"), 1).build()).unwrap();
    assert_eq!((bench.ask(), files()), (Verdict::Reject("edited".into()), first.clone()));
    bench.plugins.roll_back("p").unwrap();
    assert_eq!(bench.ask(), Verdict::Automatic, "the versions share their data");

    fs::remove_file(first.first().unwrap()).unwrap();
    bench.plugins.load("q", &large(Fixture::rejecting("edited"), 1).build()).unwrap();
    assert_eq!(files(), first, "code that was in memory is not cached for the next start");
    bench.plugins.load("q", &large(Fixture::rejecting("edited"), 2).build()).unwrap();
    assert_eq!(files().len(), 2, "other code was taken for the same");
}

#[test]
fn a_decision_takes_the_same_fuel_as_in_a_plugin_that_is_compiled_whole() {
    let busy = || {
        let copying = "(drop (memory.grow (i32.const 1))) (memory.copy (i32.const 200000) (i32.const 0) (i32.const 5000))";
        Fixture::counting("key").burning(10_000).running(copying)
    };
    let [whole, parted] = [busy(), large(busy(), 3)].map(|fixture| {
        let bench = Bench::with(&fixture.build());
        [(); 2].map(|()| (bench.ask(), bench.last().steps[0].fuel))
    });
    assert!(whole == parted && whole[0].1 > 15_000, "{whole:?} {parted:?}");
}

#[test]
fn its_limits_hold_and_its_start_function_sees_its_data() {
    let growing =
        Fixture::answer_mode(AUTOMATIC).running("(loop (drop (memory.grow (i32.const 100))) (br 0))");
    let bench = Bench::with(&large(growing, 4).build());
    bench.ask();
    assert_eq!(bench.failure(), "it went over its memory limit");

    let starting =
        "(func $start (i32.store8 (i32.const 20) (i32.eqz (i32.load8_u (i32.const 20))))) (start $start)";
    assert_eq!(
        Bench::with(&large(Fixture::answer_mode(MANUAL).with_items(starting), 5).build()).ask(),
        Verdict::Automatic
    );
}

#[test]
fn code_that_refers_to_its_data_segments_still_loads() {
    let copied = Fixture::answer_mode(MANUAL)
        .with_items(r#"(data $case "\00")"#)
        .running("(memory.init $case (i32.const 20) (i32.const 0) (i32.const 1))");
    let dropped = Fixture::answer_mode(AUTOMATIC).running("(data.drop 0)");
    for fixture in [copied, dropped] {
        assert_eq!(Bench::with(&large(fixture, 6).build()).ask(), Verdict::Automatic);
    }
}

#[test]
fn a_file_that_is_cut_short_is_refused() {
    let wasm = large(Fixture::answer_mode(AUTOMATIC), 7).build();
    let outcome = Bench::new(PolicyOptions::default()).plugins.load("p", &wasm[..100_000]);
    assert!(
        matches!(outcome, Err(talkburst_policy::PolicyError::Load(_, LoadError::Damaged(_)))),
        "{outcome:?}"
    );
}
