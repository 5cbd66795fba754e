//! Deciding on a thread that must not wait.
//!
//! Each plugin gets a slice of fuel there. Where that is not enough the decision is suspended, and that one
//! plugin is run again as a [`Job`], on any thread and with an instance of its own. Shadows always run apart.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{Chain, Undecided, shadow};
use crate::host::Counted;
use crate::version::Version;
use crate::wasm::Run;
use crate::{Decision, Facts, Hook, Mode, Question, STOCK, Step, Verdict};

/// Which plugins have overrun their slice in one call, and for which hook. They get no other in that call.
#[derive(Default)]
pub struct SlowPlugins(Vec<(usize, Hook)>);

/// What may be done on the asking thread.
pub struct Allowance<'a> {
    /// No slice begins once this is spent. The stock policy and native policies need none.
    pub fuel: &'a mut u64,
    pub slow: &'a mut SlowPlugins,
}

pub enum Progress {
    Decided(Result<Verdict, Undecided>),
    Suspended(Box<Suspended>),
}

/// A question on its way through the chain.
struct Walk {
    question: Question,
    now: u64,
    steps: Vec<Step>,
    /// The link whose turn it is.
    position: usize,
    /// The shadow links that it has passed.
    shadows: Vec<usize>,
}

/// A decision that waits for one plugin. Dropping it stops that plugin's job within 25 ms of its CPU time.
pub struct Suspended {
    chain: Arc<Chain>,
    facts: Arc<dyn Facts>,
    walk: Walk,
    version: Arc<Version>,
    counted: Vec<Counted>,
    interest: Interest,
}

struct Interest(Arc<AtomicBool>);

impl Drop for Interest {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

/// One plugin's part in a suspended decision.
pub struct Job {
    chain: Arc<Chain>,
    position: usize,
    version: Arc<Version>,
    question: Question,
    facts: Arc<dyn Facts>,
    now: u64,
    counted: Vec<Counted>,
    is_wanted: Arc<AtomicBool>,
}

impl Chain {
    /// Like [`Chain::decide`], as far as the allowance goes.
    #[doc(hidden)]
    pub fn begin(
        self: &Arc<Self>,
        question: Question,
        facts: &Arc<dyn Facts>,
        now: u64,
        allowance: Allowance<'_>,
    ) -> Progress {
        let steps = Vec::with_capacity(1);
        Walk { question, now, steps, position: 0, shadows: Vec::new() }.go_on(self, facts, allowance)
    }
}

// A quick decision takes about a microsecond. Copying its question and its step from one function to the next
// would add a fifth to that, so the functions on its way are inlined.
impl Walk {
    #[inline(always)]
    fn go_on(mut self, chain: &Arc<Chain>, facts: &Arc<dyn Facts>, mut allowance: Allowance<'_>) -> Progress {
        while let Some(link) = chain.links.get(self.position) {
            if !link.takes(&self.question) {
                self.position += 1;
            } else if link.mode == Mode::Shadow {
                self.shadows.push(self.position);
                self.position += 1;
            } else {
                let version = link.serving();
                if let Err(counted) = self.try_here(chain, facts, version, &mut allowance) {
                    return Progress::Suspended(Box::new(Suspended {
                        chain: chain.clone(),
                        facts: facts.clone(),
                        walk: self,
                        version: version.clone(),
                        counted,
                        interest: Interest(Arc::new(true.into())),
                    }));
                }
                self.move_on(chain);
            }
        }
        let decision = Decision::new(self.question, facts.as_ref(), self.now, self.steps);
        let result = decision.result();
        if self.shadows.is_empty() {
            chain.publish(decision);
        } else {
            shadow::ask_then_publish(chain, &self.shadows, decision, facts.clone());
        }
        Progress::Decided(result)
    }

    /// Adds the step of the link whose turn it is. The error holds what a plugin that did not finish has counted.
    #[inline(always)]
    fn try_here(
        &mut self,
        chain: &Chain,
        facts: &Arc<dyn Facts>,
        version: &Version,
        allowance: &mut Allowance<'_>,
    ) -> Result<(), Vec<Counted>> {
        let link = &chain.links[self.position];
        if let Some(step) = link.if_resting(version, self.now) {
            self.steps.push(step);
            return Ok(());
        }
        let (context, place) =
            (link.context(facts, self.now, &chain.subscribers), (self.position, self.question.hook()));
        let step = if &*link.name == STOCK || !version.is_wasm() {
            self.steps.push_mut(version.ask(&self.question, &context, Run::Whole, Vec::new()))
        } else if *allowance.fuel == 0 || allowance.slow.0.contains(&place) {
            return Err(Vec::new());
        } else {
            version
                .ask_within(&self.question, &context, allowance.fuel, &mut self.steps)
                .inspect_err(|_| allowance.slow.0.push(place))?
        };
        link.conclude(version, &self.question, step, self.now, &chain.subscribers);
        Ok(())
    }

    /// Turns to the next link, unless the last step has settled the question.
    #[inline(always)]
    fn move_on(&mut self, chain: &Chain) {
        let link = &chain.links[self.position];
        let is_settled = self.steps.last().is_some_and(|step| link.is_settled_by(step, &self.question));
        self.position = if is_settled { chain.links.len() } else { self.position + 1 };
    }
}

impl Suspended {
    pub fn question(&self) -> &Question {
        &self.walk.question
    }

    pub fn job(&self) -> Job {
        let Walk { question, now, position, .. } = &self.walk;
        Job {
            chain: self.chain.clone(),
            position: *position,
            version: self.version.clone(),
            question: question.clone(),
            facts: self.facts.clone(),
            now: *now,
            counted: self.counted.clone(),
            is_wanted: self.interest.0.clone(),
        }
    }

    /// Goes on from what the job gave.
    pub fn resume(self, mut step: Step, allowance: Allowance<'_>) -> Progress {
        let Self { chain, walk, version, .. } = &self;
        chain.links[walk.position].conclude(version, &walk.question, &mut step, walk.now, &chain.subscribers);
        self.go_on_from(step, allowance)
    }

    /// Goes on as if the plugin had failed. Others may have caused the wait, so this sets no version aside.
    pub fn give_up(self, cause: &str, allowance: Allowance<'_>) -> Progress {
        let link = &self.chain.links[self.walk.position];
        let step = link.failure(&self.version, cause);
        link.note(&self.walk.question, &step);
        self.go_on_from(step, allowance)
    }

    fn go_on_from(self, step: Step, allowance: Allowance<'_>) -> Progress {
        let Self { chain, facts, mut walk, .. } = self;
        walk.steps.push(step);
        walk.move_on(&chain);
        walk.go_on(&chain, &facts, allowance)
    }
}

impl Job {
    /// Blocks for as long as the plugin's limits allow.
    pub fn run(self) -> Step {
        let context = self.chain.links[self.position].context(&self.facts, self.now, &self.chain.subscribers);
        self.version.ask(&self.question, &context, Run::Apart(Some(&self.is_wanted)), self.counted)
    }
}

impl std::fmt::Debug for Job {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Job({} by {})", self.question.hook(), self.chain.links[self.position].name)
    }
}

/// Has the kernel prefer signalling and media to the calling thread, by so many steps of `nice`.
/// Only Linux can do that for a single thread.
pub fn lower_thread_priority(steps: i32) {
    if cfg!(target_os = "linux") {
        let _ = rustix::process::nice(steps);
    }
}
