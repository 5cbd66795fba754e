//! A plugin with `on_failure = "reject"` refuses for as long as the options say so, whatever has become of it.

use std::fs;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use talkburst_policy::fixtures::Fixture;
use talkburst_policy::wit::answer_mode::{Question, Verdict};
use talkburst_policy::wit::media_path;
use talkburst_policy::{Facts, Hook, LoadError, Mode, OnFailure, PluginState, PolicyError, PolicyOptions};

use crate::{Bench, NOW, automatic, from, options_for, trapping};

fn required() -> PolicyOptions {
    options_for("p", |plugin| plugin.on_failure = OnFailure::Reject)
}

fn is_refusing(bench: &Bench) -> bool {
    let refuses = bench.put(Question::default(), NOW).is_err();
    assert_eq!(bench.plugins.status()[0].is_refusing, refuses);
    refuses
}

#[test]
fn it_stays_closed_whatever_takes_it_away() {
    type Removal = fn(&Bench, &std::path::Path, PolicyOptions);
    let removals: [Removal; 5] = [
        |_, dir, _| fs::remove_file(dir.join("p.wasm")).unwrap(),
        |_, dir, _| fs::remove_dir_all(dir).unwrap(),
        |bench, dir, _| {
            bench.plugins.remove("p").unwrap();
            fs::remove_file(dir.join("p.wasm")).unwrap();
        },
        |bench, _, mut options| {
            options.require_pins = true;
            bench.plugins.reconfigure(options).unwrap();
        },
        |bench, _, _| bench.plugins.reconfigure(required()).unwrap(),
    ];
    for (way, remove) in removals.into_iter().enumerate() {
        let (dir, mut options) = (tempfile::tempdir().unwrap(), required());
        options.dir = Some(dir.path().into());
        fs::write(dir.path().join("p.wasm"), automatic()).unwrap();
        let bench = Bench::new(options.clone());
        assert!(!is_refusing(&bench));

        remove(&bench, dir.path(), options.clone());
        bench.plugins.rescan().unwrap();
        assert!(is_refusing(&bench), "way {way}");
        assert_eq!(bench.plugins.status()[0].state, PluginState::NotLoaded);
        let mut crisis = Question::default();
        crisis.invitation.crisis = true;
        assert_eq!(bench.put(crisis, NOW), Ok(Verdict::Manual));
        let facts: Arc<dyn Facts> = Arc::new(());
        assert!(
            bench.plugins.chain().decide(media_path::Question::default(), &facts, NOW).is_ok(),
            "it never had this hook"
        );

        fs::create_dir_all(dir.path()).unwrap();
        fs::write(dir.path().join("p.wasm"), automatic()).unwrap();
        bench.plugins.reconfigure(options).unwrap();
        assert_eq!((is_refusing(&bench), bench.ask()), (false, Verdict::Automatic), "way {way}");
    }
}

#[test]
fn only_the_options_open_it_again_and_a_shadow_never_closes() {
    let bench = Bench::new(PolicyOptions::default());
    bench.plugins.reconfigure(required()).unwrap();
    assert!(is_refusing(&bench), "it has never loaded");
    bench.plugins.set_mode("p", Mode::Shadow).unwrap();
    assert!(!is_refusing(&bench));
    bench.plugins.set_mode("p", Mode::Enforce).unwrap();
    assert!(bench.plugins.remove("p").is_err() && is_refusing(&bench));
    bench.plugins.reconfigure(PolicyOptions::default()).unwrap();
    assert_eq!((is_refusing(&bench), bench.plugins.status().len()), (false, 1));
}

#[test]
fn one_that_is_set_aside_says_that_it_refuses_until_it_is_due_another_try() {
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    for (set_aside_at, is_refusing) in [(now, true), (now - 60, false)] {
        let bench = Bench::new(required());
        bench.plugins.load("p", &trapping()).unwrap();
        (0..5).for_each(|caller| assert!(bench.put(from(caller), set_aside_at).is_err()));
        let status = bench.plugins.status().remove(0);
        assert_eq!((status.state, status.is_refusing), (PluginState::SetAside, is_refusing));
    }
}

#[test]
fn no_version_that_lacks_its_hook_takes_its_place() {
    let (bench, other) = (Bench::new(required()), Fixture::new(Hook::MediaPath).build());
    bench.plugins.load("p", &automatic()).unwrap();
    let error = bench.plugins.load("p", &other).unwrap_err();
    assert!(matches!(error, PolicyError::Load(_, LoadError::DropsHook(Hook::AnswerMode))), "{error}");
    assert_eq!(bench.ask(), Verdict::Automatic);

    // The previous version is from before the plugin had to fail closed.
    let bench = Bench::with(&other);
    bench.plugins.load("p", &trapping()).unwrap();
    bench.plugins.reconfigure(required()).unwrap();
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    (0..6).for_each(|caller| assert!(bench.put(from(caller), now).is_err()));
    assert!(bench.plugins.status()[0].is_refusing);
}
