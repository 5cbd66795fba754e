//! One generation of plugins, and how a question travels through it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use sha2::{Digest, Sha256};

use crate::host::Environment;
use crate::plugins::{PluginEvent, Record, Subscribers};
use crate::version::{AskContext, Version};
use crate::{Ask, Decision, Facts, Limits, Mode, OnFailure, Outcome, Question, STOCK, Step, Verdict};

/// A plugin that was set aside with nothing to take its place gets another chance after this long.
const REST_SECONDS: u64 = 30;

/// A plugin with `on_failure = "reject"` failed, so the request must be refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the plugin {plugin} failed")]
#[non_exhaustive]
pub struct Undecided {
    /// The plugin's name.
    pub plugin: Arc<str>,
}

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

/// The plugins as they were at one moment. Hold one for the whole set-up of a call, and a reload in
/// the middle cannot split its decisions between two policies.
pub struct Chain {
    pub(crate) links: Vec<Link>,
    pub(crate) subscribers: Arc<Subscribers>,
}

impl Chain {
    /// Asks each plugin in turn. `now` is in seconds since the Unix epoch.
    pub fn decide<Q: Ask>(
        &self,
        question: Q,
        facts: &Arc<dyn Facts>,
        now: u64,
    ) -> Result<Q::Verdict, Undecided> {
        let undecided = || Undecided { plugin: STOCK.into() };
        self.decide_any(question.into(), facts, now)?.try_into().map_err(|_| undecided())
    }

    fn decide_any(&self, question: Question, facts: &Arc<dyn Facts>, now: u64) -> Result<Verdict, Undecided> {
        let mut steps = Vec::with_capacity(1);
        let record_lookups = self.subscribers.wants_lookups();
        for link in &self.links {
            let Some(step) = link.ask(&question, facts, now, record_lookups, &self.subscribers) else {
                continue;
            };
            let settles = match step.outcome {
                _ if step.shadow => false,
                Outcome::Verdict(_) => true,
                Outcome::Passed => false,
                Outcome::Failed(_) => link.on_failure == OnFailure::Reject && !question.invitation().crisis,
            };
            steps.push(step);
            if settles {
                break;
            }
        }
        let (call, group) = (facts.call_id().to_owned(), facts.group().map(str::to_owned));
        let decision = Decision { call, group, now, question, steps };
        self.report_disagreements(&decision);
        let plugin = || decision.decider().map_or_else(|| STOCK.into(), |step| step.plugin.clone());
        let verdict = decision.verdict().cloned().ok_or_else(|| Undecided { plugin: plugin() });
        tracing::debug!(call = ?decision.call, "{decision}");
        self.subscribers.tell_decision(decision);
        verdict
    }

    fn report_disagreements(&self, decision: &Decision) {
        for step in decision.disagreements() {
            let Some(link) = self.links.iter().find(|link| link.name == step.plugin) else { continue };
            link.record.hooks[decision.question.hook() as usize].disagreements.fetch_add(1, Relaxed);
            tracing::info!("shadow plugin {} disagrees with {} to {decision}", step.plugin, step.outcome);
        }
    }
}

impl Link {
    /// The newest version in good standing, or else the newest.
    pub fn serving(&self) -> &Arc<Version> {
        let stand_in =
            self.previous.as_ref().filter(|previous| self.current.is_set_aside() && !previous.is_set_aside());
        stand_in.unwrap_or(&self.current)
    }

    fn ask(
        &self,
        question: &Question,
        facts: &Arc<dyn Facts>,
        now: u64,
        record_lookups: bool,
        subscribers: &Subscribers,
    ) -> Option<Step> {
        let (hook, version) = (question.hook(), self.serving());
        if !version.hooks().contains(&hook) || !self.covers(&question.invitation().caller.address) {
            return None;
        }
        let set_aside_at = version.set_aside_at.load(Relaxed);
        // A shadow plugin's failures cost calls time too, so it rests like any other.
        if set_aside_at != 0 && now.abs_diff(set_aside_at) < REST_SECONDS {
            return Some(self.resting(version));
        }
        let (name, limits, environment) = (&self.name, &self.limits, &self.environment);
        let mut step =
            version.ask(question, &AskContext { name, limits, environment, facts, now, record_lookups });
        step.shadow = self.mode == Mode::Shadow;
        self.record.note(hook, &step);
        if let Outcome::Failed(cause) = &step.outcome {
            tracing::warn!(reason = ?step.reason, output = ?step.output, "plugin {name} failed on {hook}: {cause}");
        } else if !step.output.is_empty() {
            tracing::info!("plugin {name} printed {:?}", step.output.trim_end());
        }
        if version.tally(hook, matches!(step.outcome, Outcome::Failed(_))) && &**name != STOCK {
            version.set_aside_at.store(now.max(1), Relaxed);
            let stand_in = Some(self.serving())
                .filter(|serving| !serving.is_set_aside())
                .map(|serving| serving.sha256.to_string());
            subscribers.tell(PluginEvent::SetAside {
                name: name.to_string(),
                sha256: version.sha256.to_string(),
                stand_in,
            });
        } else if set_aside_at != 0 {
            version.set_aside_at.store(0, Relaxed);
        }
        Some(step)
    }

    fn resting(&self, version: &Version) -> Step {
        Step {
            plugin: self.name.clone(),
            sha256: version.sha256.clone(),
            shadow: self.mode == Mode::Shadow,
            outcome: Outcome::Failed("it is set aside after failing repeatedly".into()),
            reason: String::new(),
            output: String::new(),
            lookups: Vec::new(),
            fuel: 0,
            time: std::time::Duration::ZERO,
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
