//! The policy engine, with plugins made from WebAssembly text.
#![allow(clippy::unwrap_used)]

mod bounds;
mod chain;
mod facts;
mod failing_closed;
mod large_code;
mod log;
mod reload;
mod rollout;
mod sandbox;
mod stepwise;
mod tables;

use std::sync::{Arc, Mutex};

use talkburst_policy::fixtures::{AUTOMATIC, Fixture};
use talkburst_policy::wit::answer_mode::{Question, Verdict};
use talkburst_policy::{Decision, Facts, Outcome, PluginOptions, Plugins, PolicyOptions, Undecided};

const NOW: u64 = 1_800_000_000;

fn automatic() -> Vec<u8> {
    Fixture::answer_mode(AUTOMATIC).build()
}

fn trapping() -> Vec<u8> {
    Fixture::answer_mode(AUTOMATIC).running("unreachable").build()
}

fn options_for(name: &str, edit: impl FnOnce(&mut PluginOptions)) -> PolicyOptions {
    let mut options = PolicyOptions::default();
    edit(options.plugins.entry(name.into()).or_default());
    options
}

fn from(caller: impl std::fmt::Display) -> Question {
    let mut question = Question::default();
    question.invitation.caller.address = format!("sip:{caller}@x");
    question
}

/// Plugins, and every decision that they have made. The stock policy answers `manual` to `ask`.
struct Bench {
    plugins: Plugins,
    decisions: Arc<Mutex<Vec<Arc<Decision>>>>,
}

impl Bench {
    fn new(options: PolicyOptions) -> Self {
        let plugins = Plugins::start(options).unwrap();
        let decisions = Arc::<Mutex<Vec<_>>>::default();
        let seen = decisions.clone();
        plugins.on_decision(move |decision| seen.lock().unwrap().push(decision.clone()));
        Self { plugins, decisions }
    }

    fn with(wasm: &[u8]) -> Self {
        let bench = Self::new(PolicyOptions::default());
        bench.plugins.load("p", wasm).unwrap();
        bench
    }

    fn ask(&self) -> Verdict {
        self.put(Question::default(), NOW).unwrap()
    }

    fn put(&self, question: Question, now: u64) -> Result<Verdict, Undecided> {
        let facts: Arc<dyn Facts> = Arc::new(());
        self.plugins.chain().decide(question, &facts, now)
    }

    fn last(&self) -> Arc<Decision> {
        self.decisions.lock().unwrap().last().unwrap().clone()
    }

    /// Why the first plugin failed in the last decision.
    fn failure(&self) -> String {
        match &self.last().steps[0].outcome {
            Outcome::Failed(cause) => cause.clone(),
            other => panic!("the plugin did not fail: {other}"),
        }
    }
}
