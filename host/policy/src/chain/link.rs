//! One plugin's place in a chain: whether it is asked, which version, and what its failures lead to.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::host::Environment;
use crate::plugins::{PluginEvent, Record, Subscribers};
use crate::version::{AskContext, Version};
use crate::wasm::Run;
use crate::{Facts, Limits, Mode, OnFailure, Outcome, Question, STOCK, Step};

pub(crate) struct Link {
    pub name: Arc<str>,
    pub current: Arc<Version>,
    pub previous: Option<Arc<Version>>,
    pub mode: Mode,
    pub on_failure: OnFailure,
    pub limits: Limits,
    pub environment: Arc<Environment>,
    pub record: Arc<Record>,
}

impl Link {
    /// The newest version in good standing, or else the newest.
    #[inline(always)]
    pub fn serving(&self) -> &Arc<Version> {
        // A stand-in that lacks a hook would let that hook's questions through.
        let guards_as_much =
            |previous: &Version| self.current.hooks().iter().all(|hook| previous.hooks().contains(hook));
        let stand_in = self.previous.as_ref().filter(|previous| {
            self.current.is_set_aside()
                && !previous.is_set_aside()
                && (!self.fails_closed() || guards_as_much(previous))
        });
        stand_in.unwrap_or(&self.current)
    }

    /// Whether a question is put to this plugin at all.
    #[inline(always)]
    pub(super) fn takes(&self, question: &Question) -> bool {
        self.serving().hooks().contains(&question.hook())
            && self.covers(&question.invitation().caller.address)
    }

    pub(super) fn is_settled_by(&self, step: &Step, question: &Question) -> bool {
        match step.outcome {
            Outcome::Verdict(_) => !step.shadow,
            Outcome::Passed => false,
            Outcome::Failed(_) => self.fails_closed() && !question.invitation().crisis,
        }
    }

    pub fn fails_closed(&self) -> bool {
        self.on_failure == OnFailure::Reject && self.mode != Mode::Shadow
    }

    /// Runs the serving version to its end.
    pub(super) fn ask(
        &self,
        question: &Question,
        facts: &Arc<dyn Facts>,
        now: u64,
        run: Run<'_>,
        subscribers: &Subscribers,
    ) -> Step {
        let version = self.serving();
        if let Some(step) = self.if_resting(version, now) {
            return step;
        }
        let mut step = version.ask(question, &self.context(facts, now, subscribers), run, Vec::new());
        self.conclude(version, question, &mut step, now, subscribers);
        step
    }

    pub(super) fn context<'a>(
        &'a self,
        facts: &'a Arc<dyn Facts>,
        now: u64,
        subscribers: &Subscribers,
    ) -> AskContext<'a> {
        let (name, limits, environment) = (&self.name, &self.limits, &self.environment);
        AskContext { name, limits, environment, facts, now, record_lookups: subscribers.wants_lookups() }
    }

    /// The step of a version that is set aside, and so is not run.
    #[inline(always)]
    pub(super) fn if_resting(&self, version: &Version, now: u64) -> Option<Step> {
        version.rests_at(now).then(|| self.failure(version, "it is set aside after failing repeatedly"))
    }

    /// The step of a version that gave no answer.
    pub(super) fn failure(&self, version: &Version, cause: &str) -> Step {
        let step = Step::new(&self.name, &version.sha256, Outcome::Failed(cause.to_owned()));
        Step { shadow: self.mode == Mode::Shadow, ..step }
    }

    /// Counts and logs a step.
    #[inline(always)]
    pub(super) fn note(&self, question: &Question, step: &Step) {
        let (name, hook) = (&self.name, question.hook());
        self.record.note(question, step);
        if let Outcome::Failed(cause) = &step.outcome {
            tracing::warn!(reason = ?step.reason, output = ?step.output, "plugin {name} failed on {hook}: {cause}");
        } else if !step.output.is_empty() {
            tracing::info!("plugin {name} printed {:?}", step.output.trim_end());
        }
    }

    /// Takes note of what a version has said, and sets it aside if it keeps failing.
    #[inline(always)]
    pub(super) fn conclude(
        &self,
        version: &Version,
        question: &Question,
        step: &mut Step,
        now: u64,
        subscribers: &Subscribers,
    ) {
        step.shadow = self.mode == Mode::Shadow;
        self.note(question, step);
        let failed = matches!(step.outcome, Outcome::Failed(_));
        if &*self.name != STOCK && version.tally(question, failed, now) {
            let stand_in = Some(self.serving()).filter(|serving| !serving.is_set_aside());
            subscribers.tell(PluginEvent::SetAside {
                name: self.name.to_string(),
                sha256: version.sha256.to_string(),
                stand_in: stand_in.map(|serving| serving.sha256.to_string()),
            });
        }
    }

    /// A caller falls in the same percentile on every node, and after every restart.
    fn covers(&self, caller: &str) -> bool {
        let Mode::Canary(percent) = self.mode else { return true };
        let digest =
            Sha256::new().chain_update(&*self.name).chain_update([0]).chain_update(caller).finalize();
        u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]]) % 100 < percent.into()
    }
}
