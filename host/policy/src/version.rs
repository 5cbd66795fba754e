//! One build of one plugin, and whether it can be trusted with the next question.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Instant;

use crate::host::Environment;
use crate::wasm::{Description, Failure, LoadError, WasmPlugin};
use crate::{Facts, Hook, Host, Limits, Outcome, PluginOptions, Policy, Question, Step, bounds};

/// A version is set aside when one of its hooks has failed this often in a row.
pub(crate) const FAILURES_IN_A_ROW: u32 = 5;

pub(crate) enum Body {
    Wasm(Box<WasmPlugin>),
    Native(Box<dyn Policy>),
}

pub(crate) struct Version {
    pub body: Body,
    pub sha256: Arc<str>,
    failures: [AtomicU32; Hook::ALL.len()],
    /// When it was set aside, in seconds since the Unix epoch; 0 if it is in good standing.
    pub set_aside_at: AtomicU64,
}

/// Everything about one asking but the question.
pub(crate) struct AskContext<'a> {
    pub name: &'a Arc<str>,
    pub limits: &'a Limits,
    pub environment: &'a Arc<Environment>,
    pub facts: &'a Arc<dyn Facts>,
    pub now: u64,
    pub record_lookups: bool,
}

impl Version {
    pub fn new(body: Body, sha256: &str) -> Self {
        Self { body, sha256: sha256.into(), failures: Default::default(), set_aside_at: AtomicU64::new(0) }
    }

    pub fn hooks(&self) -> &[Hook] {
        match &self.body {
            Body::Wasm(plugin) => &plugin.description.hooks,
            Body::Native(_) => Hook::ALL,
        }
    }

    pub fn is_set_aside(&self) -> bool {
        self.set_aside_at.load(Relaxed) != 0
    }

    /// Takes note of how a hook did. Returns whether it has now failed too often.
    pub fn tally(&self, hook: Hook, failed: bool) -> bool {
        let failures = &self.failures[hook as usize];
        let in_a_row = if failed { failures.load(Relaxed).saturating_add(1) } else { 0 };
        failures.store(in_a_row, Relaxed);
        in_a_row >= FAILURES_IN_A_ROW
    }

    pub fn ask(&self, question: &Question, context: &AskContext<'_>) -> Step {
        let started = Instant::now();
        let mut host = Host::new(
            context.facts.clone(),
            context.environment.clone(),
            context.now,
            context.record_lookups,
        );
        let (answer, fuel) = match &self.body {
            Body::Wasm(plugin) => plugin.decide(question, &mut host, context.limits),
            Body::Native(policy) => {
                let answer = catch_unwind(AssertUnwindSafe(|| question.put_to(policy.as_ref(), &mut host)));
                (answer.map_err(|_| Failure::Trap("it panicked".into())), 0)
            }
        };
        let outcome = match answer {
            Ok(None) => Outcome::Passed,
            Ok(Some(verdict)) => match bounds::check(question, &verdict, context.facts.as_ref()) {
                Ok(()) => Outcome::Verdict(verdict),
                Err(why) => Outcome::Failed(format!(
                    "the verdict {:.120} is out of bounds: {why}",
                    verdict.to_string()
                )),
            },
            Err(failure) => Outcome::Failed(failure.to_string()),
        };
        let Host { reason, output, lookups, .. } = host;
        let (plugin, sha256) = (context.name.clone(), self.sha256.clone());
        Step {
            plugin,
            sha256,
            shadow: false,
            outcome,
            reason,
            output,
            lookups,
            fuel,
            time: started.elapsed(),
        }
    }
}

/// A plugin on its own, outside any chain: for checks, tests and replay.
#[doc(hidden)]
pub struct Candidate {
    name: Arc<str>,
    version: Version,
    description: Description,
    limits: Limits,
    environment: Arc<Environment>,
}

impl Candidate {
    /// Compiles a plugin, and makes a trial instance.
    pub fn load(
        name: &str,
        bytes: &[u8],
        options: &PluginOptions,
        cache: Option<&std::path::Path>,
    ) -> Result<Self, LoadError> {
        let plugin = WasmPlugin::load(bytes, &crate::wasm::sha256(bytes), &options.limits, cache)?;
        let description = plugin.description.clone();
        let version = Version::new(Body::Wasm(Box::new(plugin)), &description.sha256);
        let environment = Environment {
            settings: options.settings.clone(),
            log_bytes: options.limits.log_bytes,
            ..Environment::default()
        };
        Ok(Self {
            name: name.into(),
            version,
            description,
            limits: options.limits,
            environment: Arc::new(environment),
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn description(&self) -> &Description {
        &self.description
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn settings(&self) -> &std::collections::BTreeMap<String, String> {
        &self.environment.settings
    }

    /// Replaces the settings. What `host.count` has counted stays.
    pub fn set_settings(&mut self, settings: std::collections::BTreeMap<String, String>) {
        self.environment = Arc::new(Environment {
            settings,
            counters: self.environment.counters.clone(),
            log_bytes: self.limits.log_bytes,
        });
    }

    pub fn ask(&self, question: &Question, facts: &Arc<dyn Facts>, now: u64) -> Step {
        let (name, limits, environment) = (&self.name, &self.limits, &self.environment);
        self.version
            .ask(question, &AskContext { name, limits, environment, facts, now, record_lookups: true })
    }
}
