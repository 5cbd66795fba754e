//! A compiled plugin, and its instances.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;
use wasmtime::component::{ComponentExportIndex, InstancePre};
use wasmtime::{AsContextMut, Store};

use super::code::Code;
use super::sandbox::{CpuLimit, Sandbox};
use super::{Description, Failure, LoadError, compile, engine, imports, last_words, one_line};
use crate::hook::Exports;
use crate::{Hook, Host, Limits, Question, Verdict};

/// The fuel for an attempt on a thread that must not wait: a few tenths of a millisecond.
const SLICE: u64 = 500_000;
/// Starting an instance may take this many decisions' worth of fuel and time.
const START_ALLOWANCE: u32 = 4;
/// What the runtime's own part in starting an instance counts as, in fuel.
const START_COST: u64 = 500_000;
const MAX_SPARE_INSTANCES: usize = 4;

/// The answer, and the fuel that it took.
type Answer = (Result<Option<Verdict>, Failure>, u64);

/// Where a decision is run to its end.
#[derive(Clone, Copy)]
pub(crate) enum Run<'a> {
    /// In the plugin's main instance.
    Whole,
    /// In a spare instance, beside any number of others. Only its own CPU time counts against its limit,
    /// and it stops once it is no longer wanted.
    Apart(Option<&'a Arc<AtomicBool>>),
}

pub(crate) struct WasmPlugin {
    pub description: Description,
    /// While it is held, other plugins can share its modules.
    code: Code,
    linked: InstancePre<Sandbox>,
    decide: Vec<(Hook, ComponentExportIndex)>,
    /// What the plugin's own start-up costs, in fuel.
    start_work: u64,
    main: Mutex<Option<WarmInstance>>,
    spare: Mutex<Vec<WarmInstance>>,
}

struct WarmInstance {
    store: Store<Sandbox>,
    exports: Exports,
    limits: Limits,
    /// Past this much memory the instance is replaced, so that a leak never reaches the limit.
    memory_mark: usize,
}

impl WasmPlugin {
    pub fn load(
        bytes: &[u8],
        sha256: &str,
        limits: &Limits,
        cache: Option<&Path>,
    ) -> Result<Self, LoadError> {
        let code = compile::code(bytes, cache)?;
        let (description, decide) = compile::describe(&code, sha256)?;
        let linked = imports::link(&code, &description)?;
        let mut plugin = Self {
            description,
            code,
            linked,
            decide,
            start_work: 0,
            main: Mutex::default(),
            spare: Mutex::default(),
        };
        let instance = plugin.start(limits, Run::Whole)?;
        plugin.start_work = instance.fuel_used(start_fuel(limits)) + instance.store.data().host_work;
        *plugin.main.get_mut() = Some(instance);
        Ok(plugin)
    }

    /// The same code, with instances of its own.
    pub fn twin(&self) -> Self {
        let (description, linked, decide) =
            (self.description.clone(), self.linked.clone(), self.decide.clone());
        Self {
            description,
            linked,
            decide,
            code: self.code.clone(),
            start_work: self.start_work,
            main: Mutex::default(),
            spare: Mutex::default(),
        }
    }

    fn start(&self, limits: &Limits, run: Run<'_>) -> Result<WarmInstance, LoadError> {
        let failed = |error: wasmtime::Error| LoadError::Start(error.into());
        let mut store = Store::new(self.linked.engine(), Sandbox::new(limits));
        store.limiter(|sandbox| sandbox);
        store.epoch_deadline_callback(|store| store.data().on_deadline());
        store.set_hostcall_fuel(limits.verdict_bytes);
        store.set_fuel(start_fuel(limits)).map_err(failed)?;
        let _running = limit_time(&mut store, limits.time.saturating_mul(START_ALLOWANCE), run);
        let instance = self.linked.instantiate(&mut store).map_err(|error| {
            let printed = last_words(&store.data().host.errors, "");
            LoadError::Start(match (error.into(), printed) {
                (Failure::Trap(_), Some(printed)) => Failure::Trap(printed),
                (other, Some(printed)) => Failure::Trap(format!("{printed}; then {other}")),
                (failure, None) => failure,
            })
        })?;
        store.data_mut().host = Host::default();
        let mut exports = Exports::default();
        for (hook, decide) in &self.decide {
            let mismatch = |error: wasmtime::Error| {
                LoadError::Mismatch(hook.name().into(), one_line(&format!("{error:#}")))
            };
            exports.bind(*hook, &instance, &mut store, decide).map_err(mismatch)?;
        }
        let memory_mark = store.data().memory_bytes.midpoint(limits.memory_bytes);
        Ok(WarmInstance { store, exports, limits: *limits, memory_mark })
    }

    /// An instance for these limits: the one in `slot`, or else a new one.
    #[inline(always)]
    fn ready<'a>(
        &self,
        slot: &'a mut Option<WarmInstance>,
        limits: &Limits,
        run: Run<'_>,
    ) -> Result<&'a mut WarmInstance, Failure> {
        slot.take_if(|instance| instance.limits != *limits);
        match slot {
            Some(instance) => Ok(instance),
            None => match self.start(limits, run) {
                Ok(instance) => Ok(slot.insert(instance)),
                Err(LoadError::Start(failure)) => Err(failure),
                Err(other) => Err(Failure::Trap(other.to_string())),
            },
        }
    }

    pub fn decide(&self, question: &Question, host: &mut Host, limits: &Limits, run: Run<'_>) -> Answer {
        let mut decide_in = |slot: &mut Option<WarmInstance>| {
            let answer = match self.ready(slot, limits, run) {
                Ok(instance) => instance.call(question, host, None, run),
                Err(failure) => (Err(failure), 0),
            };
            slot.take_if(|instance| instance.is_spent(&answer));
            answer
        };
        if matches!(run, Run::Whole) {
            return decide_in(&mut self.main.lock());
        }
        let mut slot = self.spare.lock().pop();
        let answer = decide_in(&mut slot);
        if let Some(instance) = slot {
            let was_quick = answer.1 + instance.store.data().host_work <= SLICE;
            self.keep(instance, was_quick);
        }
        answer
    }

    /// An instance that has proved quick becomes the main one, if there is none. A new one might never be quick,
    /// since a plugin may be slow to start, or may set itself up in its first decision.
    fn keep(&self, instance: WarmInstance, was_quick: bool) {
        if was_quick && let Some(mut main) = self.main.try_lock().filter(|main| main.is_none()) {
            *main = Some(instance);
            return;
        }
        let mut spare = self.spare.lock();
        if spare.len() < MAX_SPARE_INSTANCES {
            spare.push(instance);
        }
    }

    /// Decides in the main instance, if a slice of fuel is enough and nothing must be waited for. What that
    /// cost is taken from `allowance`.
    #[inline(always)]
    pub fn decide_within(
        &self,
        question: &Question,
        host: &mut Host,
        limits: &Limits,
        allowance: &mut u64,
    ) -> Option<Answer> {
        let mut slot = self.main.try_lock()?;
        if slot.as_ref().is_none_or(|instance| instance.limits != *limits) {
            if self.start_work > SLICE {
                // For `keep` to fill.
                *slot = None;
                return None;
            }
            *allowance = allowance.saturating_sub(START_COST + self.start_work);
        }
        let instance = match self.ready(&mut slot, limits, Run::Whole) {
            Ok(instance) => instance,
            Err(failure) => return Some((Err(failure), 0)),
        };
        let answer = instance.call(question, host, Some(SLICE), Run::Whole);
        let host_work = instance.store.data().host_work;
        *allowance = allowance.saturating_sub(answer.1 + host_work);
        slot.take_if(|instance| instance.is_spent(&answer));
        let needs_more = answer.0 == Err(Failure::Fuel) && (SLICE < limits.fuel || host_work > SLICE);
        (!needs_more).then_some(answer)
    }
}

fn start_fuel(limits: &Limits) -> u64 {
    limits.fuel.saturating_mul(START_ALLOWANCE.into())
}

#[inline(always)]
fn limit_time(store: &mut Store<Sandbox>, time: Duration, run: Run<'_>) -> engine::Running {
    let (cpu_limit, until_first_look) = match run {
        Run::Whole => (None, time),
        Run::Apart(is_wanted) => (Some(CpuLimit::from_now(time, is_wanted.cloned())), Duration::ZERO),
    };
    store.data_mut().cpu_limit = cpu_limit;
    engine::allow(store, until_first_look)
}

impl WarmInstance {
    #[inline(always)]
    fn call(&mut self, question: &Question, host: &mut Host, slice: Option<u64>, run: Run<'_>) -> Answer {
        let (store, fuel) = (&mut self.store, slice.unwrap_or(u64::MAX).min(self.limits.fuel));
        let sandbox = store.data_mut();
        (sandbox.host_work, sandbox.most_host_work) = (0, slice.unwrap_or(u64::MAX));
        std::mem::swap(&mut sandbox.host, host);
        let running = limit_time(store, self.limits.time, run);
        let answer = store.set_fuel(fuel).and_then(|()| self.exports.call(store.as_context_mut(), question));
        drop(running);
        std::mem::swap(&mut store.data_mut().host, host);
        (answer.map_err(Failure::from), self.fuel_used(fuel))
    }

    fn fuel_used(&self, given: u64) -> u64 {
        given - self.store.get_fuel().unwrap_or(0)
    }

    /// A trap poisons an instance.
    fn is_spent(&self, (answer, _): &Answer) -> bool {
        answer.is_err() || self.store.data().memory_bytes > self.memory_mark
    }
}
