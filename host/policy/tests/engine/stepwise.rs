//! Deciding on a thread that must not wait: slices, jobs and shadows.

use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use talkburst_policy::fixtures::{AUTOMATIC, Fixture};
use talkburst_policy::stepwise::{Allowance, Progress, SlowPlugins, Suspended};
use talkburst_policy::wit::answer_mode::{Question, Verdict};
use talkburst_policy::{Facts, Hook, Host, Mode, OnFailure, Outcome, PluginState, Policy};

use crate::{Bench, NOW, automatic, from, options_for};

const SLOW: u64 = 2_000_000;
const FOR_EVER: &str = "(loop $again (br $again))";
const PATIENCE: Duration = Duration::from_secs(60);

/// One call's side of things.
struct Call<'a> {
    bench: &'a Bench,
    fuel: u64,
    slow: SlowPlugins,
}

impl<'a> Call<'a> {
    fn new(bench: &'a Bench) -> Self {
        Self { bench, fuel: u64::MAX, slow: SlowPlugins::default() }
    }

    fn allowance(&mut self) -> Allowance<'_> {
        Allowance { fuel: &mut self.fuel, slow: &mut self.slow }
    }

    fn begin(&mut self, question: Question) -> Progress {
        self.bench.plugins.chain().begin(
            question.into(),
            &(Arc::new(()) as Arc<dyn Facts>),
            NOW,
            self.allowance(),
        )
    }

    fn suspended(&mut self) -> Box<Suspended> {
        match self.begin(Question::default()) {
            Progress::Suspended(suspended) => suspended,
            Progress::Decided(verdict) => panic!("it was decided at once: {verdict:?}"),
        }
    }

    fn through_a_job(&mut self) -> Option<Verdict> {
        let suspended = self.suspended();
        let step = suspended.job().run();
        decided(suspended.resume(step, self.allowance()))
    }

    fn at_once(&mut self) -> Option<Verdict> {
        decided(self.begin(Question::default()))
    }
}

/// `None` if the request is refused.
fn decided(progress: Progress) -> Option<Verdict> {
    let Progress::Decided(verdict) = progress else { panic!("it is suspended") };
    verdict.ok().map(|verdict| verdict.try_into().unwrap())
}

#[test]
fn a_quick_plugin_is_asked_at_once_while_the_allowance_lasts() {
    let bench = Bench::with(&automatic());
    let mut call = Call { fuel: 1, ..Call::new(&bench) };
    assert_eq!((call.at_once(), call.fuel), (Some(Verdict::Automatic), 0));
    assert_eq!(call.through_a_job(), Some(Verdict::Automatic));
}

#[test]
fn a_slow_plugin_costs_a_call_one_slice_and_each_decision_counts_once() {
    let bench = Bench::with(&Fixture::counting("calls").burning(SLOW).build());
    let mut call = Call::new(&bench);
    assert_eq!(call.through_a_job(), Some(Verdict::Automatic), "the count is 1");
    let left = call.fuel;
    assert_eq!(call.through_a_job(), Some(Verdict::Manual), "the count is 2");
    assert_eq!(call.fuel, left);
    let (_, counts) = bench.plugins.status()[0].hooks[0];
    assert_eq!((counts.asked, counts.failures, bench.decisions.lock().unwrap().len()), (2, 0, 2));
    assert!(bench.last().steps[0].fuel > SLOW / 2);
}

#[test]
fn time_that_burns_no_fuel_is_not_spent_on_the_asking_thread_either() {
    let many_host_calls = (0..1500)
        .fold(Fixture::answer_mode(AUTOMATIC).asking("explain", "x"), |plugin, _| {
            plugin.running("(call $explain (i32.const 256) (i32.const 1))")
        });
    let bulk_memory = Fixture::answer_mode(AUTOMATIC).running("(drop (memory.grow (i32.const 1000))) (memory.fill (i32.const 262144) (i32.const 1) (i32.const 60000000))");
    for plugin in [many_host_calls, bulk_memory] {
        assert_eq!(Call::new(&Bench::with(&plugin.build())).through_a_job(), Some(Verdict::Automatic));
    }
}

#[test]
fn a_plugin_that_is_slow_to_start_is_started_by_a_job_and_is_then_quick_again() {
    let start = "(func $start (local $left i32) (local.set $left (i32.const 500000)) \
        (loop (br_if 0 (local.tee $left (i32.sub (local.get $left) (i32.const 1)))))) (start $start)";
    let bench = Bench::with(&Fixture::answer_mode(AUTOMATIC).with_items(start).build());
    assert_eq!(Call::new(&bench).at_once(), Some(Verdict::Automatic));
    // New limits take a new instance, as a trap does.
    bench.plugins.reconfigure(options_for("p", |plugin| plugin.limits.fuel += 1)).unwrap();
    assert_eq!(Call::new(&bench).through_a_job(), Some(Verdict::Automatic));
    assert_eq!(Call::new(&bench).at_once(), Some(Verdict::Automatic));
}

#[test]
fn a_plugin_that_is_slow_only_in_its_first_decision_comes_to_be_asked_at_once() {
    let once = Fixture::answer_mode(AUTOMATIC)
        .with_items("(global $ready (mut i32) (i32.const 0))")
        .running("(if (i32.eqz (global.get $ready)) (then")
        .burning(SLOW)
        .running("(global.set $ready (i32.const 1))))");
    let bench = Bench::with(&once.build());
    (0..2).for_each(|_| assert_eq!(Call::new(&bench).through_a_job(), Some(Verdict::Automatic)));
    assert_eq!(Call::new(&bench).at_once(), Some(Verdict::Automatic));
}

#[test]
fn a_job_ends_at_its_limit_or_once_nobody_waits_for_it() {
    for (time, is_dropped) in [(Duration::from_millis(50), false), (Duration::MAX, true)] {
        let bench = Bench::new(options_for("p", |plugin| {
            (plugin.limits.fuel, plugin.limits.time) = (u64::MAX, time)
        }));
        bench.plugins.load("p", &Fixture::answer_mode(AUTOMATIC).running(FOR_EVER).build()).unwrap();
        let mut suspended = Some(Call::new(&bench).suspended());
        let job = suspended.as_ref().unwrap().job();
        suspended.take_if(|_| is_dropped);
        assert_eq!(job.run().outcome, Outcome::Failed("it ran out of time".into()));
    }
}

#[test]
fn giving_up_is_a_failure_that_sets_no_version_aside() {
    for (on_failure, expected) in [(OnFailure::Next, Some(Verdict::Automatic)), (OnFailure::Reject, None)] {
        let bench = Bench::new(options_for("p", |plugin| plugin.on_failure = on_failure));
        bench.plugins.load("p", &Fixture::new(Hook::AnswerMode).burning(SLOW).build()).unwrap();
        bench.plugins.load("q", &automatic()).unwrap();
        for caller in 0..10 {
            let mut call = Call::new(&bench);
            let Progress::Suspended(suspended) = call.begin(from(caller)) else { panic!() };
            assert_eq!(decided(suspended.give_up("too late", call.allowance())), expected);
        }
        let status = bench.plugins.status().remove(0);
        assert_eq!(
            (bench.failure().as_str(), status.state, status.hooks[0].1.failures),
            ("too late", PluginState::Serving, 10)
        );
    }
}

/// Answers only when it is let.
struct Stuck(Mutex<Receiver<()>>);

impl Policy for Stuck {
    fn answer_mode(&self, _: &Question, _: &mut Host) -> Option<Verdict> {
        let _ = self.0.lock().unwrap().recv();
        Some(Verdict::Automatic)
    }
}

#[test]
fn a_shadow_delays_nothing_and_is_skipped_and_counted_when_it_falls_behind() {
    const CALLS: u64 = 5000;
    let (bench, (release, stuck)) =
        (Bench::new(options_for("p", |plugin| plugin.mode = Mode::Shadow)), channel());
    bench.plugins.add_native("p", Stuck(stuck.into())).unwrap();
    (0..CALLS).for_each(|_| assert_eq!(Call::new(&bench).at_once(), Some(Verdict::Manual)));
    drop(release);
    bench.plugins.wait_for_shadows(PATIENCE);

    let (_, counts) = bench.plugins.status()[0].hooks[Hook::AnswerMode as usize];
    assert!(counts.skipped > 0 && counts.asked > 0, "{counts:?}");
    assert_eq!((counts.asked + counts.skipped, counts.disagreements), (CALLS, counts.asked));
    let decisions = bench.decisions.lock().unwrap();
    let shadowed: Vec<_> =
        decisions.iter().filter(|decision| decision.disagreements().count() == 1).collect();
    assert_eq!((decisions.len() as u64, shadowed.len() as u64), (CALLS, counts.asked));
    assert!(shadowed[0].steps.iter().map(|step| &*step.plugin).eq(["p", "stock"]));
}
